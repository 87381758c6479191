import pytest

from tests.support.rig import Rig
from tests.support.stage import Stage


@pytest.fixture(scope="module")
def rig(control_plane, tmp_path_factory):
    """One for each file. An operator acts on every ClusterShaping of a cluster, so only one may run at a time."""
    if not control_plane.kube.list("Node"):
        control_plane.kube.add_node("large", "10000", extended={"nvidia.com/gpu": "64"})
    with Rig(control_plane, tmp_path_factory.mktemp("cics")) as running:
        running.operator.wait_until_leading()
        yield running


@pytest.fixture
def stage(rig):
    """A leading operator with no fault, at the start of an hour."""
    rig.proxy.fault, rig.proxy.clock = None, rig.clock
    rig.clock.reset()
    rig.next_hour()
    if not rig.operator.running:
        rig.restart()
    logged = len(rig.operator.output())
    with Stage(rig.kube, rig.operator) as stage:
        yield stage
    print(rig.operator.output()[logged:])


@pytest.fixture
def teams(stage):
    return stage.namespace(), stage.namespace()


@pytest.fixture
def curve(stage, rig, teams):
    """The teams' plan for a day that has just begun. Its hours are shut and open in turn, starting with a shut one."""
    ahead = (1 - stage.clock().hour + 12) % 24 - 12
    carbon = {"typicalDay": [80, 600] * 12}
    stage.shape_day_ahead(timeZone=f"Etc/GMT{-ahead:+d}", carbon=carbon)
    curve = rig.settled(stage.name)["curve"]
    assert [hour["flexible"] > 0 for hour in curve[:12]] == [False, True] * 6
    return curve
