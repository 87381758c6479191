"""Container images, built with no container engine and no registry on a Debian that is bootstrapped here."""

import json
import os
import shutil
import ssl
import subprocess
from pathlib import Path

from tests.support.binaries import ROOT, cache_folder, installed, unavailable

IMAGE, _BASE = "localhost/cics:test", "localhost/base"


def bootstrapped_debian(name, suite, packages):
    """The root of a minimal Debian with these packages, which is kept in the cache under that name."""
    root = cache_folder() / name
    if not root.exists():
        unfinished = root.with_suffix(".partial")
        shutil.rmtree(unfinished, ignore_errors=True)
        include = f"--include={','.join(packages)}"
        subprocess.run(
            [installed("debootstrap", "debootstrap"), "--variant=minbase", include, suite, unfinished], check=True
        )
        for download in [*unfinished.glob("var/cache/apt/archives/*.deb"), *unfinished.glob("var/lib/apt/lists/*_*")]:
            download.unlink()
        unfinished.rename(root)
    return root


class Buildah:
    """Runs buildah on a store in the cache, so that the layers of one build serve the next."""

    def __init__(self):
        if os.geteuid() != 0:
            unavailable("debootstrap and chroot need root")
        program, storage = installed("buildah", "buildah"), cache_folder() / "images"
        self.command = [program, f"--root={storage}/root", f"--runroot={storage}/run", "--storage-driver=vfs"]

    def __call__(self, *arguments):
        return subprocess.check_output([*self.command, *arguments], text=True).strip()

    def has(self, image):
        return subprocess.run([*self.command, "inspect", "--type=image", image], capture_output=True).returncode == 0

    def inspect(self, image):
        """The image's configuration, in the OCI's format."""
        return json.loads(self("inspect", "--type=image", image))["OCIv1"]

    def assemble(self, image, files, *configuration):
        """Makes an image of nothing but these files and folders, given by where they go, unless it is there."""
        if self.has(image):
            return
        container = self("from", "scratch")
        for destination, source in files.items():
            self("add", "--quiet", container, source, destination)
        self("config", *configuration, container)
        self("commit", "--quiet", "--rm", container, image)

    def build(self, image=IMAGE, source=ROOT):
        """Builds the project's Dockerfile, and returns the image's id."""
        debian = bootstrapped_debian("debian-base", "bookworm", ["python3", "python3-venv", "ca-certificates"])
        # pip in the build reaches its index as this machine does.
        files = {"/": debian, "/etc/ssl/certs/ca-certificates.crt": ssl.get_default_verify_paths().cafile}
        self.assemble(_BASE, files, "--env=PATH=/usr/local/bin:/usr/bin:/bin")
        pip = ["--secret=id=pip,src=/etc/pip.conf"] if Path("/etc/pip.conf").exists() else []
        options = ["--isolation=chroot", "--pull-never", "--layers", f"--build-arg=BASE_IMAGE={_BASE}", *pip]
        print(self("build", *options, f"--tag={image}", source), flush=True)
        return self("inspect", "--type=image", "--format={{.FromImageID}}", image)
