import os
from pathlib import Path

import pytest

from tests.support.control_plane import ControlPlane, existing_cluster


def pytest_configure(config):
    config.addinivalue_line("markers", "portable: also runs with real pods, under `make e2e` and `make node-test`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"control_plane", "cluster"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.cluster)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """On real nodes a test that would be skipped fails, since nothing else would tell that it has not run."""
    report = yield
    if report.skipped and os.environ.get("CICS_TEST_CONTEXT"):
        report.outcome, report.longrepr = "failed", f"A test may not be skipped on real nodes. {report.longrepr[2]}"
    return report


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
    """For scenarios that also run with real pods: the cluster named by CICS_TEST_CONTEXT, or `control_plane`."""
    if context := os.environ.get("CICS_TEST_CONTEXT"):
        return existing_cluster(context, tmp_path_factory.mktemp("cluster"))
    return request.getfixturevalue("control_plane")
