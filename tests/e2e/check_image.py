"""Builds the Dockerfile with no container engine and no registry, and runs the result: `make image-test`."""

import json
import os
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

from tests.support.binaries import ROOT, cache_folder, installed, unavailable
from tests.support.chart import answers
from tests.support.kube import unique
from tests.support.pins import pinned_versions
from tests.support.processes import Process, free_port
from tests.support.smoke import hold_a_job, shape

pytestmark = pytest.mark.timeout(1800)


def bootstrapped_debian():
    root = cache_folder() / "debian-bookworm"
    if not root.exists():
        unfinished = root.with_suffix(".partial")
        shutil.rmtree(unfinished, ignore_errors=True)
        packages = "--include=python3,python3-venv,ca-certificates"
        command = [installed("debootstrap", "debootstrap"), "--variant=minbase", packages, "bookworm", unfinished]
        subprocess.run(command, check=True)
        unfinished.rename(root)
    return root


class Buildah:
    def __init__(self, storage):
        program = installed("buildah", "buildah")
        self.command = [program, f"--root={storage}/root", f"--runroot={storage}/run", "--storage-driver=vfs"]

    def __call__(self, *arguments):
        return subprocess.check_output([*self.command, *arguments], text=True).strip()

    def running(self, *options):
        """The start of a command line that runs something in the image, as its own user."""
        return [*self.command, "run", "--isolation=chroot", *options, "cics", "--"]


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    if os.geteuid() != 0:
        unavailable("debootstrap and chroot need root")
    storage = tmp_path_factory.mktemp("storage")
    buildah = Buildah(storage)
    base = buildah("from", "scratch")
    buildah("add", "--quiet", base, bootstrapped_debian(), "/")
    # pip in the build reaches its index as this machine does.
    buildah("add", "--quiet", base, ssl.get_default_verify_paths().cafile, "/etc/ssl/certs/ca-certificates.crt")
    buildah("config", "--env=PATH=/usr/local/bin:/usr/bin:/bin", base)
    buildah("commit", "--quiet", "--rm", base, "localhost/base")
    pip = ["--secret=id=pip,src=/etc/pip.conf"] if Path("/etc/pip.conf").exists() else []
    options = ["--isolation=chroot", "--pull-never", "--build-arg=BASE_IMAGE=localhost/base", *pip]
    print(buildah("build", *options, "--tag=localhost/cics", ROOT))
    buildah("from", "--pull-never", "--name=cics", "localhost/cics")
    yield buildah
    shutil.rmtree(storage)


def shell(buildah, script):
    return subprocess.check_output([*buildah.running(), "sh", "-ec", script], text=True).strip()


def test_it_starts_cics_as_a_user_who_can_write_only_to_temporary_folders(buildah):
    config = json.loads(buildah("inspect", "--type=image", "localhost/cics"))["OCIv1"]["config"]
    assert config["Entrypoint"] == ["cics"]
    assert shell(buildah, "id -u") == "65532"
    assert shell(buildah, "find /opt /etc /usr -writable ! -type l 2>/dev/null || true") == ""
    assert shell(buildah, "cics --version").startswith("cics ")


def test_it_holds_the_pinned_versions_and_no_build_leftovers(buildah):
    script = "from importlib.metadata import distributions as d; print(*(f'{x.name}=={x.version}' for x in d()))"
    inside = {each for each in shell(buildah, f'python3 -c "{script}"').split() if not each.startswith("cics==")}
    assert inside
    python_version = shell(buildah, "python3 -c 'import sysconfig; print(sysconfig.get_python_version())'")
    pins = pinned_versions(python_version=python_version)
    for name, version in (each.split("==") for each in inside):
        assert version == pins.get(canonicalize_name(name)), name
    assert shell(buildah, "test ! -e /source; test ! -s /etc/pip.conf; echo clean") == "clean"


def test_the_demo_runs_inside(buildah):
    assert int(shell(buildah, "cics demo --out /tmp/demo >&2; grep -c '<svg' /tmp/demo/report.html")) > 0


def test_the_operator_inside_holds_a_job(buildah, control_plane, kube, tmp_path):
    home, name, address = kube.add_namespace(unique("cics")), unique("team"), f"127.0.0.1:{free_port()}"
    kubeconfig = Path(shutil.copy(control_plane.kubeconfig, tmp_path))
    os.chown(kubeconfig, 65532, 65532)
    inside = buildah.running(f"--volume={kubeconfig}:/kubeconfig:ro", "--env=KUBECONFIG=/kubeconfig")
    command = [*inside, "cics", "run", f"--namespace={home}", f"--listen={address}"]
    with Process(command, tmp_path / "operator.log") as operator:
        operator.wait_until(lambda: answers(f"http://{address}/readyz"))
        shape(kube, name, home)
        hold_a_job(kube, name)
        operator.stop(grace_seconds=30)
