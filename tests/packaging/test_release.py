"""What the release workflow publishes, other than the image."""

import os
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.support.binaries import ROOT, binary
from tests.support.chart import rendered

REPOSITORY = "example.test/team/cics"


def package(tag, repository, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), str(binary("helm").parent), os.environ["PATH"]])
    command = [ROOT / "tools" / "package.sh", tag, repository, folder]
    return subprocess.run(command, env=os.environ | {"PATH": path}, text=True, capture_output=True)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    done = package(f"v{version('cics')}", REPOSITORY, folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_published_chart_is_the_folders_with_the_published_image(release):
    published = rendered(chart=next(release.glob("*.tgz")))
    assert published == rendered({"image": {"repository": REPOSITORY}})
    assert f"{REPOSITORY}:{version('cics')}" in str(published)


def test_a_tag_of_another_version_publishes_nothing(tmp_path):
    done = package("v9.9.9", REPOSITORY, tmp_path)
    assert done.returncode and "v9.9.9" in done.stderr and not any(tmp_path.iterdir())


def test_the_wheel_holds_every_file_of_both_packages_and_nothing_else(release):
    with zipfile.ZipFile(next(release.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())

    source = {
        path.relative_to(package.parent).as_posix()
        for package in (ROOT / "cics_engine", ROOT / "operator" / "cics_operator")
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in names if ".dist-info/" not in name} == source
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
