"""Ready-made programs from conda-forge, kept in the user's cache folder."""

import subprocess

from tests.support.binaries import cache_folder, installed


def conda_programs(package, version):
    """The folder that has the programs of this version of a package."""
    prefix = cache_folder() / f"conda-{package}-{version}"
    finished = prefix / "finished"
    if not finished.exists():
        command = [installed("micromamba", "micromamba"), "create", "--quiet", "--yes", f"--prefix={prefix}"]
        subprocess.run([*command, "--channel=conda-forge", f"{package}={version}"], check=True)
        finished.touch()
    return prefix / "bin"
