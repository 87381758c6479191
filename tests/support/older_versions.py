"""Older Kubernetes and Helm from conda-forge, for `make version-test`.

`python -m tests.support.older_versions "1.34 1.29" COMMAND...` runs a command once with each of these versions.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support.binaries import PROGRAMS, location
from tests.support.conda import conda_programs


class Versions(NamedTuple):
    kubernetes: str
    helm: str


# The oldest Kubernetes that the chart claims goes with the oldest Helm that the manual does.
VERSIONS = {
    "1.34": Versions("1.34.3", "3.19.0"),
    "1.30": Versions("1.30.3", "3.17.1"),
    "1.29": Versions("1.29.4", "3.17.1"),
}


def gather(versions, folder):
    """Fills a folder for CICS_BINARIES. etcd, Kueue, Kyverno and kube-state-metrics stay the pinned ones."""
    built = [path for name in (*PROGRAMS, "kyverno") for path in location(name).parent.iterdir()]
    packages = {
        "kubernetes-server": versions.kubernetes,
        "kubernetes-client": versions.kubernetes,
        "kubernetes-helm": versions.helm,
    }
    older = [path for package in packages.items() for path in conda_programs(*package).iterdir()]
    for name, path in {path.name: path for path in (*built, *older)}.items():
        (folder / name).symlink_to(path)


def main():
    minors, command = sys.argv[1].split(), sys.argv[2:]
    if unknown := set(minors) - VERSIONS.keys():
        sys.exit(f"No pinned programs for Kubernetes {', '.join(unknown)}: choose from {', '.join(VERSIONS)}")
    failed = []
    for minor in minors:
        print("Kubernetes {} with Helm {}".format(*VERSIONS[minor]), flush=True)
        with tempfile.TemporaryDirectory() as folder:
            gather(VERSIONS[minor], Path(folder))
            if subprocess.run(command, env=os.environ | {"CICS_BINARIES": folder}).returncode:
                failed.append(minor)
    sys.exit(f"Failed on Kubernetes {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
