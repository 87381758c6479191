"""Gates through the real Kyverno, on a cluster without MutatingAdmissionPolicy. `make version-test` runs it."""

import pytest

from tests.support.chart import TIMEOUT, WAIT, ChartKubelet, helm, operator_pods
from tests.support.commands import cics
from tests.support.control_plane import ControlPlane, minor_version
from tests.support.creators import CASES
from tests.support.kube import annotated, condition, eventually, is_gated, job, pod, unique
from tests.support.kyverno import running_kyverno
from tests.support.smoke import shape
from tests.support.workloads import cron_job, deployment
from tools.manifests import CHART, NAMESPACE

pytestmark = pytest.mark.cluster
GATES = {"schedulingGates": {"enabled": True}, "operator": {"replicas": 1}}


def ready(kube, name):
    found = condition(kube.get("ClusterShaping", name), "Ready")
    return found["status"], found["reason"]


def test_once_kyverno_is_installed_an_upgrade_gates_just_what_kubernetes_own_policy_would(monkeypatch):
    if minor_version() < 30:
        pytest.skip("this Kubernetes refuses Kyverno's CRDs")
    with ControlPlane(crds=False, kubelet=False, policies=False) as plane, ChartKubelet(plane):
        kube, name = plane.kube, unique("team")
        kube.add_node("node")
        notes = helm("install", "cics", CHART, "--create-namespace", *WAIT, cluster=plane, values=GATES)
        assert "nothing can gate a pod here" in notes
        shape(kube, name, NAMESPACE, enforcement="SchedulingGate")
        eventually(lambda: ready(kube, name) == ("False", "NoGatePolicy"))

        with running_kyverno(plane) as kyverno:
            monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig))
            assert "enforcement: SchedulingGate" in cics("init", "--region", "uksouth").out
            assert "WARNING" not in helm("upgrade", "cics", CHART, *WAIT, cluster=plane, values=GATES)
            eventually(lambda: ready(kube, name) == ("True", "CurveInForce"))
            probe = annotated(pod("probe", name), may_wait="true")
            eventually(lambda: is_gated(kube.create(probe, dryRun="All")))
            gates_what_may_wait(kube, name)
            leaves_templates_and_other_gates_alone(kube, name)
            assert not is_gated(kube.create(annotated(pod("probe", "default"), may_wait="true"), dryRun="All"))

            patient = kube.create(job("patient", name, seconds=1))
            eventually(lambda: condition(kube.pods_of(patient)[0], "cics.dev/Held")["status"] == "True")
            kube.create(annotated(job("urgent", name, seconds=1), max_delay="now"))
            eventually(lambda: condition(kube.get("Job", "urgent", name), "Complete"))

            # A new operator asks the policy at once, where the old one would wait for some minutes.
            kyverno.stop()
            assert not is_gated(kube.create(probe, dryRun="All"))
            kube.delete("Pod", operator_pods(kube)[0]["metadata"]["name"], NAMESPACE)
            eventually(lambda: ready(kube, name) == ("False", "GatePolicyInert"))
            kyverno.start()
            eventually(lambda: ready(kube, name) == ("True", "CurveInForce"))
            eventually(lambda: is_gated(kube.create(probe, dryRun="All")))

            helm("uninstall", "cics", TIMEOUT, cluster=plane)
            eventually(lambda: condition(kube.get("Job", "patient", name), "Complete"))
            assert kube.list("MutatingPolicy") == []


def gates_what_may_wait(kube, namespace):
    def gates(case):
        resource = case.pod | {"metadata": case.pod["metadata"] | {"namespace": namespace}}
        return is_gated(kube.create(resource, dryRun="All"))

    expected = {name: not case.passes for name, case in CASES.items()}
    assert {name: gates(case) for name, case in CASES.items()} == expected


def leaves_templates_and_other_gates_alone(kube, namespace):
    for owner in (job("owner", namespace), cron_job("owner", namespace), deployment("owner", namespace)):
        assert "schedulingGates" not in str(kube.create(annotated(owner, may_wait="true"), dryRun="All"))
    theirs = annotated(pod("theirs", namespace), may_wait="true")
    theirs["spec"]["schedulingGates"] = [{"name": "example.com/quota"}]
    gates = kube.create(theirs, dryRun="All")["spec"]["schedulingGates"]
    assert sorted(gate["name"] for gate in gates) == ["cics.dev/carbon", "example.com/quota"]
