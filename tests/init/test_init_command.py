"""`cics init` on a real control plane. Each test adds to the cluster of the one before."""

import pytest
import yaml

from tests.support.autoscalers import install_node_pool_crd
from tests.support.commands import cics
from tests.support.control_plane import ControlPlane
from tests.support.kube import job, pod
from tests.support.kueue import cluster_queue, install_kueue_crds, local_queue
from tests.support.pools import node_pool

pytestmark = pytest.mark.cluster
OHIO = {"topology.kubernetes.io/region": "us-east-2"}
GROUP = "eks.amazonaws.com/nodegroup"


@pytest.fixture(scope="module")
def plane():
    with ControlPlane(kubelet=False) as plane:
        plane.kube.add_node("general", labels=OHIO)
        yield plane


@pytest.fixture
def init(plane, monkeypatch):
    """By name the specs that it prints, which the API server must take, and its result."""
    monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig))

    def init(*flags):
        result = cics("init", *flags)
        manifests = list(yaml.safe_load_all(result.out))
        for manifest in manifests:
            plane.kube.apply(manifest, dryRun="All", fieldValidation="Strict")
        return {each["metadata"]["name"]: each["spec"] for each in manifests}, result

    return init


def best_without_kueue(plane):
    return "SchedulingGate" if plane.kube.serves("MutatingAdmissionPolicy") else "Quota"


def selected(spec):
    return spec["flexible"]["namespaceSelector"]["matchExpressions"][0]["values"]


def test_a_cluster_with_no_batch_work_gets_the_label_and_a_note(init, plane):
    specs, result = init()
    assert specs == {
        "batch": {
            "mode": "Observe",
            "flexible": {"namespaceSelector": {"matchLabels": {"cics.dev/flexible": "true"}}},
            "enforcement": best_without_kueue(plane),
            "carbon": {"eia": {"balancingAuthority": "PJM", "keySecret": {"name": "eia", "key": "key"}}},
            "timeZone": "America/New_York",
        }
    }
    assert init("--region", "norwayeast")[0]["batch"]["carbon"] == {"energyCharts": {"country": "no"}}
    assert "--batch-namespace" in result.err
    assert ("schedulingGates.enabled=true" in result.out) == (best_without_kueue(plane) == "SchedulingGate")
    assert plane.kube.list("ClusterShaping") == []


def test_only_namespaces_with_work_that_can_wait_are_selected(init, plane):
    kube = plane.kube
    for name in ("2026", "no", "flows", "web", "hooks", "cics-system"):
        kube.add_namespace(name)
    kube.add_namespace("labelled", {"cics.dev/flexible": "true"})
    for namespace in ("2026", "kube-system", "cics-system"):
        kube.create(job("train", namespace, suspend=True))
    template = {"spec": job("x", "no")["spec"]}
    nightly = {"schedule": "0 0 1 1 *", "suspend": True, "jobTemplate": template}
    kube.create(
        {"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": "n", "namespace": "no"}, "spec": nightly}
    )
    kube.create(pod("task", "flows", labels={"dag_id": "d", "task_id": "t", "run_id": "r", "airflow-worker": "1"}))
    kube.create(pod("notebook", "web"))
    hook = job("migrate", "hooks", suspend=True)
    hook["metadata"]["annotations"] = {"helm.sh/hook": "pre-install"}
    kube.create(hook)
    assert selected(init()[0]["batch"]) == ["2026", "flows", "labelled", "no"]
    specs, result = init("--batch-namespace", "web", "--batch-namespace", "later")
    assert selected(specs["batch"]) == ["later", "web"] and "no namespace later" in result.err


def test_each_pool_of_gpus_gets_its_own_and_a_single_one_needs_no_selector(init, plane):
    kube = plane.kube
    sliced = {"nvidia.com/gpu": "4", "nvidia.com/mig-2g.20gb": "3"}
    kube.add_node("a100", labels=OHIO | {GROUP: "A100_Large"}, extended=sliced)
    assert "nodeSelector" not in init()[0]["gpu-nvidia"]
    kube.add_node("mi300", labels=OHIO | {GROUP: "amd"}, extended={"amd.com/gpu": "8"})
    install_node_pool_crd(kube)
    kube.create(node_pool("gpu-l4", {"nvidia.com/gpu": "16"}))
    kube.create(node_pool("cores", {"cpu": "100"}))
    pools = {
        name: (spec.get("resource"), spec.get("nodeSelector"), spec.get("equivalents"))
        for name, spec in init()[0].items()
    }
    assert pools == {
        "batch": (None, None, None),
        "gpu-amd": ("amd.com/gpu", None, None),
        "gpu-a100-large": ("nvidia.com/gpu", {"matchLabels": {GROUP: "A100_Large"}}, {"nvidia.com/mig-2g.20gb": 0.286}),
        "gpu-l4": ("nvidia.com/gpu", {"matchLabels": {"karpenter.sh/nodepool": "gpu-l4"}}, None),
    }


def test_kueue_is_chosen_where_it_has_queues(init, plane):
    assert "no ClusterQueue" in init("--enforcer", "kueue")[1].err
    install_kueue_crds(plane.kube)
    plane.kube.create(cluster_queue("research", 10))
    plane.kube.create(local_queue("main", plane.kube.add_namespace("queued"), "research"))
    spec = init()[0]["batch"]
    assert (spec["kueue"], "queued" in selected(spec)) == ({"clusterQueues": ["research"]}, True)
    assert init()[0]["gpu-l4"]["enforcement"] == best_without_kueue(plane)
    assert init("--enforcer", "quota")[0]["batch"]["enforcement"] == "Quota"


def test_it_warns_of_a_clustershaping_that_applying_would_change(init, plane):
    plane.kube.create(next(yaml.safe_load_all(init()[1].out)))
    assert "would change the ClusterShaping batch" in init()[1].err


@pytest.mark.parametrize(
    "flags",
    [("--time-zone", "Mars"), ("--batch-namespace", "a,b"), ("--batch-namespace", "kube-system"), ("--region", "moon")],
)
def test_a_bad_flag_gets_one_line_and_no_manifest(init, flags):
    specs, result = init(*flags)
    assert (specs, result.code, result.err.count("\n")) == ({}, 2, 1)


def test_a_cluster_that_serves_no_policy_for_gates_gets_quotas(monkeypatch):
    with ControlPlane(crds=False, kubelet=False, policies=False) as plane:
        monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig))
        result = cics("init", "--region", "uksouth")
    assert yaml.safe_load(result.out)["spec"]["enforcement"] == "Quota" and "schedulingGates" not in result.out
