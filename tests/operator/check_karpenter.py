"""examples/pools.yaml under the real Karpenter. Run it with `make karpenter-test`."""

from tests.support.autoscalers import running_karpenter
from tests.support.chart import NAMESPACE, install_rights
from tests.support.control_plane import ControlPlane
from tests.support.pools_day import MACHINES, shape_a_day
from tests.support.rig import Rig
from tests.support.stage import Stage


def test_three_pools_are_shaped_through_a_day(tmp_path):
    with ControlPlane() as plane, running_karpenter(plane, MACHINES):
        install_rights(plane, {"schedulingGates": {"enabled": True}})
        with Rig(plane, tmp_path, NAMESPACE, is_chart_installed=True) as rig:
            rig.operator.wait_until_leading()
            rig.next_hour()
            with Stage(plane.kube, rig.operator, plane) as stage:
                shape_a_day(stage)
            assert "Traceback" not in rig.operator.output()
