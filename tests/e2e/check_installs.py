"""A wheel and a git URL, each installed afresh and run outside the checkout. It downloads: `make install-test`."""

import os
import subprocess
import sys

import pytest

from tests.support.binaries import ROOT
from tests.support.kube import unique
from tests.support.processes import Process, free_port
from tests.support.smoke import hold_a_job, shape

pytestmark = pytest.mark.timeout(1800)


def wheel(folder):
    """Built by way of the source distribution, which is thus checked too."""
    subprocess.run([sys.executable, "-m", "build", f"--outdir={folder}", ROOT], check=True)
    return next(folder.glob("*.whl"))


def git_url(_):
    return f"git+{ROOT.as_uri()}"


@pytest.fixture(scope="module", params=[wheel, git_url])
def cics(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    # Without constraints.txt, as a user would.
    subprocess.run([folder / "venv/bin/pip", "install", "--no-compile", request.param(folder)], check=True, cwd=folder)
    return folder / "venv/bin/cics"


def test_the_demo_writes_its_report(cics, tmp_path):
    subprocess.run([cics, "demo", "--out", "demo"], check=True, cwd=tmp_path)
    assert "<svg" in (tmp_path / "demo/report.html").read_text()


def test_the_operator_holds_a_job(cics, control_plane, kube, tmp_path):
    home, name = kube.add_namespace(unique("cics")), unique("team")
    command = [cics, "run", f"--namespace={home}", f"--listen=127.0.0.1:{free_port()}"]
    environment = os.environ | {"KUBECONFIG": str(control_plane.kubeconfig)}
    with Process(command, tmp_path / "operator.log", env=environment, cwd=tmp_path) as operator:
        shape(kube, name, home)
        hold_a_job(kube, name)
        assert operator.stop(grace_seconds=30) == 0
    kube.delete("ClusterShaping", name)
