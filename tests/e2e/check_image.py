"""Builds the Dockerfile with no container engine and no registry, and runs the result: `make image-test`."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

from tests.support.binaries import ROOT
from tests.support.chart import answers
from tests.support.images import IMAGE, Buildah
from tests.support.kube import unique
from tests.support.pins import pinned_versions
from tests.support.processes import Process, free_port
from tests.support.smoke import hold_a_job, shape

pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def buildah():
    buildah = Buildah()
    buildah.build()
    buildah("rm", "--all")
    buildah("from", "--pull-never", "--name=cics", IMAGE)
    yield buildah
    buildah("rm", "--all")


def running(buildah, *options):
    """The start of a command line that runs something in the image, as its own user."""
    return [*buildah.command, "run", "--isolation=chroot", *options, "cics", "--"]


def shell(buildah, script):
    return subprocess.check_output([*running(buildah), "sh", "-ec", script], text=True).strip()


def test_it_starts_cics_as_a_user_who_can_write_only_to_temporary_folders(buildah):
    config = buildah.inspect(IMAGE)["config"]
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


def test_a_change_of_our_code_changes_only_the_last_layer(buildah, tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".venv", ".git", "out"))
    with (source / "cics_engine" / "errors.py").open("a") as module:
        module.write("# Changed.\n")
    buildah.build("localhost/changed", source)
    (*shared, ours), (*theirs, changed) = (
        buildah.inspect(each)["rootfs"]["diff_ids"] for each in (IMAGE, "localhost/changed")
    )
    buildah("rmi", "localhost/changed")
    assert len(shared) == 2 and shared == theirs and ours != changed


def test_the_demo_runs_inside(buildah):
    assert int(shell(buildah, "cics demo --out /tmp/demo >&2; grep -c '<svg' /tmp/demo/report.html")) > 0


def test_the_operator_inside_holds_a_job(buildah, control_plane, kube, tmp_path):
    home, name, address = kube.add_namespace(unique("cics")), unique("team"), f"127.0.0.1:{free_port()}"
    kubeconfig = Path(shutil.copy(control_plane.kubeconfig, tmp_path))
    os.chown(kubeconfig, 65532, 65532)
    inside = running(buildah, f"--volume={kubeconfig}:/kubeconfig:ro", "--env=KUBECONFIG=/kubeconfig")
    command = [*inside, "cics", "run", f"--namespace={home}", f"--listen={address}"]
    with Process(command, tmp_path / "operator.log") as operator:
        operator.wait_until(lambda: answers(f"http://{address}/readyz"))
        shape(kube, name, home)
        hold_a_job(kube, name)
        operator.stop(grace_seconds=30)
