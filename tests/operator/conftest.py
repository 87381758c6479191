import pytest

from tests.support.control_plane import ControlPlane, project_crds
from tests.support.kube import unique
from tests.support.operator import Operator
from tests.support.stage import Stage, hour_start


@pytest.fixture(scope="module")
def operator(cluster, tmp_path_factory):
    """One for each file. An operator acts on every ClusterShaping of a cluster, so only one may run at a time."""
    kube = cluster.kube
    if not isinstance(cluster, ControlPlane):
        kube.add_crds(project_crds())
    if not kube.list("Node"):
        kube.add_node("large", "10000", extended={"nvidia.com/gpu": "64"})
    with Operator(cluster.kubeconfig, kube.add_namespace(unique("cics")), tmp_path_factory.mktemp("cics")) as running:
        running.wait_until_leading()
        yield running


@pytest.fixture
def stage(cluster, operator):
    """The clock starts at the next full hour: no hour ends in mid-test, and no object is from the future."""
    operator.clock.reset()
    operator.clock.set(hour_start(operator.clock()))
    operator.clock.advance(hours=1)
    logged = len(operator.output())
    with Stage(cluster.kube, operator, cluster) as stage:
        yield stage
    log = operator.output()[logged:]
    print(log)
    assert "Traceback" not in log
