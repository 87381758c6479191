"""A ClusterShaping that asks for gates where nothing gates a pod."""

from datetime import timedelta

import pytest

from tests.support.chart import NAMESPACE, install_rights, rendered
from tests.support.control_plane import ControlPlane
from tests.support.kube import condition, eventually, job
from tests.support.policies import needs_mutating_policies
from tests.support.power import power_limit
from tests.support.rig import Rig
from tests.support.stage import Stage

pytestmark = pytest.mark.cluster
GATE_POLICY = "MutatingAdmissionPolicy", "cics-gate"


def test_it_is_not_ready_until_the_chart_is_told_of_another_policy_and_holds_gated_pods_meanwhile(tmp_path):
    with ControlPlane(policies=False) as plane:
        install_rights(plane, {"schedulingGates": {"enabled": True}})
        with Rig(plane, tmp_path, NAMESPACE, is_chart_installed=True) as rig, Stage(rig.kube, rig.operator) as stage:
            rig.operator.wait_until_leading()
            team = stage.namespace()
            stage.shape(enforcement="SchedulingGate", mode="Observe", phase="Observing")
            assert stage.condition("Ready")["status"] == "True"
            assert stage.condition("WorkloadsAtRisk")["reason"] == "NoGatePolicy"

            stage.add(stage.manifest(enforcement="SchedulingGate", mode="Enforce"))
            eventually(lambda: (stage.status()["phase"], stage.status()["reason"]) == ("Unshaped", "NoGatePolicy"))
            ready = stage.condition("Ready")
            assert (ready["status"], stage.condition("Applied")["status"]) == ("False", "False")
            assert all(advice in ready["message"] for advice in ("Kyverno", "policy=External", "enforcement: Quota"))
            now = stage.clock()
            stage.add(power_limit("evening", now, now + timedelta(hours=1), 10_000, shaping=stage.name))
            eventually(lambda: "NoGatePolicy" in condition(rig.kube.get("PowerLimit", "evening"), "Ready")["message"])

            gated_by_others = job("patient", team)
            gated_by_others["spec"]["template"]["spec"]["schedulingGates"] = [{"name": "cics.dev/carbon"}]
            rig.kube.create(gated_by_others)
            eventually(lambda: condition(rig.kube.pods_of(gated_by_others)[0], "cics.dev/Held")["status"] == "True")
            eventually(lambda: stage.status()["phase"] == "Shaping")
            assert stage.condition("Ready")["status"] == "False"

            install_rights(plane, {"schedulingGates": {"enabled": True, "policy": "External"}})
            eventually(lambda: stage.condition("Ready")["status"] == "True")
            assert "NoGatePolicy" not in str(stage.status())


def test_it_is_not_ready_while_the_chart_has_gates_off_or_its_policy_does_not_run(tmp_path):
    with ControlPlane() as plane:
        needs_mutating_policies(plane.kube)
        install_rights(plane, {})
        with Rig(plane, tmp_path, NAMESPACE, is_chart_installed=True) as rig, Stage(rig.kube, rig.operator) as stage:
            stage.namespace()
            stage.add(stage.manifest(enforcement="SchedulingGate"))
            eventually(lambda: stage.condition("Ready")["reason"] == "NoGatePolicy")
            assert "schedulingGates.enabled=true" in stage.condition("Ready")["message"]

            chart = rendered({"schedulingGates": {"enabled": True}}, kube=rig.kube)
            (policy,) = (each for each in chart if (each["kind"], each["metadata"]["name"]) == GATE_POLICY)
            rig.operator.stop()
            install_rights(plane, {"schedulingGates": {"enabled": True}})
            rig.kube.delete(*GATE_POLICY)
            rig.restart()
            eventually(lambda: (stage.status()["phase"], stage.status()["reason"]) == ("Unshaped", "GatePolicyInert"))

            rig.kube.apply(policy)
            eventually(lambda: stage.condition("Ready")["status"] == "True")
            assert rig.kube.list("ResourceQuota") == []
