import os
from pathlib import Path

import pytest

from tests.support.control_plane import ControlPlane, existing_cluster


def pytest_configure(config):
    config.addinivalue_line("markers", "portable: also runs on kind, with real pods")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"control_plane", "cluster"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.cluster)


@pytest.fixture(scope="session")
def shared_data():
    """Third-party data sets, which the project may not redistribute."""
    folder = Path(os.environ.get("CICS_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("third-party data sets are absent: set CICS_DATA to the folder that holds data/ and scenarios/")
    return folder


@pytest.fixture(scope="session")
def control_plane():
    """One for each pytest-xdist worker. Tests share it, so they use unique names and delete what is cluster-wide."""
    with ControlPlane() as plane:
        yield plane


@pytest.fixture(scope="session")
def kube(control_plane):
    return control_plane.kube


@pytest.fixture(scope="session")
def cluster(request, tmp_path_factory):
    """For scenarios that also run with real pods: the kind cluster named by CICS_TEST_CONTEXT, or `control_plane`."""
    if context := os.environ.get("CICS_TEST_CONTEXT"):
        return existing_cluster(context, tmp_path_factory.mktemp("cluster"))
    return request.getfixturevalue("control_plane")
