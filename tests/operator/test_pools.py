"""Pools, autoscalers, memory and devices on the real scheduler, under the chart's own accounts."""

import csv
import json
import time

import pytest

from tests.support.autoscalers import install_node_pool_crd, stand_in_autoscaler
from tests.support.chart import NAMESPACE, install_rights
from tests.support.commands import cics
from tests.support.control_plane import ControlPlane
from tests.support.kube import condition, config_map, eventually, is_gated, pod, unique
from tests.support.kueue import QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue
from tests.support.policies import needs_mutating_policies
from tests.support.pools import (
    CLAIMED,
    GPU,
    MIG,
    POOL,
    claim_template,
    device_class,
    needs_extended_resources_through_claims,
    on_pool,
    pool_job,
    resource_claim,
    resource_slice,
)
from tests.support.pools_day import MACHINES, shape_a_day
from tests.support.rig import PAUSE, Rig
from tests.support.stage import Stage

pytestmark = [pytest.mark.cluster, pytest.mark.long]
GATES = {"enforcement": "SchedulingGate", "passSmallest": 0}
# 32 GPUs at the default 60 to 400 W, of which 8 may be busy.
CAPPED = {"resource": GPU, "capacity": "32", "power": {"capWatts": 32 * 60 + 8 * 340 + 10}}
# Long enough for the passes that follow a release, and the scheduler's answer to it.
SETTLING_S = 2


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ControlPlane() as plane, running_kueue(plane):
        needs_mutating_policies(plane.kube)
        install_node_pool_crd(plane.kube)
        install_rights(plane, {"schedulingGates": {"enabled": True}})
        with Rig(plane, tmp_path_factory.mktemp("cics"), NAMESPACE, is_chart_installed=True) as running:
            running.operator.wait_until_leading()
            yield running


@pytest.fixture
def stage(rig):
    rig.next_hour()
    with Stage(rig.kube, rig.operator, rig.plane) as stage:
        yield stage
    rig.kube.request("DELETE", "/api/v1/nodes")
    assert "Traceback" not in rig.operator.output()


def add_node(stage, pool="main", cpu="10", labels=None, **resources):
    name = unique(pool)
    labels = {POOL: pool, "kubernetes.io/hostname": name} | (labels or {})
    stage.kube.add_node(name, cpu, labels=labels, extended=resources)
    return name


def released(stage, namespace, count):
    """The pods without a gate, once there are this many and no more follow."""

    def found():
        return [each for each in stage.kube.list("Pod", namespace) if not is_gated(each)]

    eventually(lambda: len(found()) >= count)
    time.sleep(SETTLING_S)
    assert len(found()) == count
    return found()


def held(stage, amount, name=None):
    eventually(lambda: stage.status(name)["load"]["held"] == pytest.approx(amount))


def finding(stage, words, kind="WorkloadsAtRisk", name=None):
    eventually(lambda: words in stage.condition(kind, name)["message"])


def test_three_pools_are_shaped_through_a_day(stage):
    with stand_in_autoscaler(stage.plane, MACHINES):
        shape_a_day(stage)


@pytest.mark.parametrize("enforcement", ["SchedulingGate", "Quota"])
def test_work_for_a_pool_without_nodes_keeps_to_the_cap_through_a_restart(stage, rig, enforcement):
    teams = stage.namespace(), stage.namespace()
    stage.shape(**CAPPED, **GATES | {"enforcement": enforcement})
    for team in teams:
        stage.gating(team, extended={GPU: "1"}) if enforcement != "Quota" else eventually(
            lambda t=team: stage.quota(t)["status"]["hard"]
        )
    jobs = [stage.kube.create(pool_job(f"job-{n}", teams[n % 2], extended={GPU: "4"})) for n in range(10)]
    held(stage, 40)
    stage.jump_to_clean_hour()

    def started():
        for each in jobs:
            stage.kube.wake(each)
        time.sleep(0.5)
        return sum(not is_gated(each) for team in teams for each in stage.kube.list("Pod", team))

    eventually(lambda: started() == 2 and stage.status()["load"]["flexible"] == 8)
    rig.restart()
    stage.jump_to(stage.later(60)())
    assert [started() for _ in range(4)] == [2] * 4
    for _ in range(4):
        add_node(stage, **{GPU: "8"})
    eventually(lambda: len(stage.kube.list("Pod", fields="status.phase=Running")) == 2)
    assert [started() for _ in range(4)] == [2] * 4


def test_where_memory_fills_first_the_backlog_stays_gated_and_a_service_finds_room(stage):
    team, web = stage.namespace(), stage.namespace(flexible=False)
    for _ in range(10):
        add_node(stage, memory="40Gi")
    stage.shape(**GATES)
    stage.gating(team)
    stage.kube.create(pool_job("large", team, memory="12Gi", pods=60))
    held(stage, 60)
    stage.jump_to_clean_hour()
    running = [each for each in released(stage, team, 31) if each["spec"].get("nodeName")]
    assert len(running) == 30

    service = pod("web", web)
    service["spec"]["containers"][0]["resources"]["requests"]["memory"] = "4Gi"
    stage.kube.create(service)
    eventually(lambda: stage.kube.get("Pod", "web", web)["status"]["phase"] == "Running")
    waiting = next(filter(is_gated, stage.kube.list("Pod", team)))["metadata"]["name"]
    eventually(lambda: condition(stage.kube.get("Pod", waiting, team), "cics.dev/Held")["reason"] == "NoRoom")
    answer = stage.why(f"pod/{waiting}", team)
    assert answer["plannedStart"] is None and answer["latestStart"]

    for each in running[:10]:
        stage.plane.kubelet.finish(each)
    eventually(lambda: len(stage.kube.list("Pod", team, fields="status.phase=Running")) == 30)


def test_a_quota_lets_in_no_more_of_a_held_job_than_memory_holds(stage):
    team = stage.namespace()
    for _ in range(10):
        add_node(stage, memory="40Gi")
    stage.shape()
    stage.enforced(team)
    batch = stage.kube.create(pool_job("large", team, memory="12Gi", pods=60))
    held(stage, 60)
    stage.jump_to_clean_hour()
    stage.admitted(batch, pods=30)
    for _ in range(4):
        stage.kube.wake(batch)
        time.sleep(0.7)
    assert len(stage.kube.pods_of(batch)) <= 32


def test_a_backlog_that_only_the_scheduler_can_judge_goes_a_few_at_a_time(stage):
    team = stage.namespace()
    for _ in range(5):
        add_node(stage, cpu="20")
    stage.shape(**GATES)
    stage.gating(team)
    batch = pool_job("one-to-a-node", team, pods=40)
    batch["spec"]["template"]["spec"]["containers"][0]["ports"] = [{"containerPort": 80, "hostPort": 80}]
    stage.kube.create(batch)
    held(stage, 40)
    stage.jump_to_clean_hour()
    eventually(lambda: len(stage.kube.list("Pod", team, fields="status.phase=Running")) == 5)
    time.sleep(SETTLING_S)
    assert sum(not is_gated(each) for each in stage.kube.list("Pod", team)) <= 9


def test_a_full_pool_keeps_no_work_off_an_idle_one(stage):
    team = stage.namespace()
    for pool in ("a100", "l4"):
        add_node(stage, pool, **{GPU: "8"})
    stage.shape(resource=GPU, capacity=None, capacityFrom="Nodes", **GATES)
    stage.jump_to_clean_hour()
    stage.gating(team, extended={GPU: "1"})
    stage.running(stage.kube.create(pool_job("busy", team, "a100", extended={GPU: "8"})))
    pending = stage.kube.create(pool_job("pending", team, "a100", extended={GPU: "8"}))
    eventually(lambda: condition(stage.kube.pods_of(pending)[0], "PodScheduled")["reason"] == "Unschedulable")
    stage.running(stage.kube.create(pool_job("small", team, "l4", extended={GPU: "4"})), seconds=15)


def test_each_pool_holds_only_its_own_work_and_overlaps_are_found(stage):
    team, first, second = stage.namespace(), unique("a"), unique("b")
    for pool in ("a", "b"):
        add_node(stage, pool, labels={"zone": "one"})
    for name, pool in ((first, "a"), (second, "b")):
        stage.shape(name, capacity="10", **on_pool(pool), **GATES)
    stage.gating(team)
    in_a, in_b, anywhere = (stage.kube.create(pool_job(f"on-{pool}".lower(), team, pool)) for pool in ("a", "b", None))
    stage.running(anywhere)
    for name in (first, second):
        held(stage, 1, name)
    eventually(lambda: sum(stage.status(name)["load"]["inflexible"] for name in (first, second)) == 1)
    eventually(
        lambda: any(stage.condition("WorkloadsAtRisk", name).get("reason") == "NotConfined" for name in (first, second))
    )
    assert not stage.condition("Overlapping", first)

    stage.annotate(PAUSE, "2999-01-01T00:00:00Z", first)
    stage.running(in_a)
    assert is_gated(stage.kube.pods_of(in_b)[0])

    stage.add(stage.manifest(third := unique("c"), nodeSelector={"matchLabels": {"zone": "one"}}, **GATES))
    finding(stage, "some of the same nodes", "Overlapping", second)
    eventually(lambda: stage.status(third)["reason"] == "YieldsToOlder")


def test_the_ceiling_is_read_from_the_cluster_autoscalers_status(stage):
    stage.namespace()
    stage.kube.add_node("node", "8", labels={"eks.amazonaws.com/nodegroup": "workers"})
    health = {"maxSize": 6, "nodeCounts": {"registered": {"total": 1}}}
    status = json.dumps({"nodeGroups": [{"name": "eks-workers-a2c1d3e4", "health": health}]})
    stage.kube.create(config_map("cluster-autoscaler-status", "kube-system", {"status": status}))
    try:
        stage.shape(capacity=None)
        eventually(lambda: stage.status()["load"]["capacitySource"] == "ClusterAutoscaler")
        assert stage.status()["load"]["capacity"] == 48
    finally:
        stage.kube.delete("ConfigMap", "cluster-autoscaler-status", "kube-system")


def add_devices(stage, team, serves=None):
    """Eight GPUs under DRA on one node, and seven slices on another."""
    stage.add(device_class(serves=serves))
    stage.add(resource_slice(add_node(stage), 8))
    add_node(stage, **{MIG: "7"})
    stage.kube.create(claim_template("four", team, 4))


def test_claims_and_slices_are_a_finding_until_they_are_counted_and_then_are_held_and_exported(
    stage, tmp_path, monkeypatch
):
    team = stage.namespace()
    add_devices(stage, team)
    stage.shape(resource=GPU, **GATES)
    stage.gating(team, extended={GPU: "1"})
    stage.running(uncounted := stage.kube.create(pool_job("uncounted", team, claims=["four"])))
    finding(stage, f"asks for {CLAIMED}")
    stage.plane.kubelet.finish(stage.kube.pods_of(uncounted)[0])

    counting = {"resource": GPU, "capacity": None, "capacityFrom": "Nodes", "equivalents": {CLAIMED: 1, MIG: 0.143}}
    stage.shape(**counting, **GATES)
    stage.gating(team, extended={MIG: "1"})
    stage.kube.create(resource_claim("shared", team, 2))
    claimed = stage.kube.create(pool_job("claimed", team, claims=["four"]))
    sliced = stage.kube.create(pool_job("sliced", team, extended={MIG: "3"}))
    sharing = stage.kube.create(pool_job("sharing", team, claims=[{"resourceClaimName": "shared"}], pods=2))
    held(stage, 6.429)
    status = stage.status()
    assert (status["load"]["capacity"], status["power"]["gpuModels"]) == (9.001, "H100")
    stage.jump_to_clean_hour()
    pods = [*stage.running(claimed), *stage.running(sliced), *stage.running(sharing, pods=2)]
    eventually(lambda: stage.status()["load"]["flexible"] == 6.429)

    for each in pods:
        stage.plane.kubelet.finish(each)
    monkeypatch.setenv("KUBECONFIG", str(stage.plane.kubeconfig))
    (tmp_path / "shaping.yaml").write_text(json.dumps(stage.manifest(**counting, **GATES)))
    result = cics("export", "-f", tmp_path / "shaping.yaml", "--out", tmp_path / "out")
    rows = csv.DictReader((tmp_path / "out/jobs.csv").read_text().splitlines())
    assert sorted(float(row["gpu"]) for row in rows) == [0.429, 1, 1, 4, 4] and "--capacity 9.001" in result.out
    (tmp_path / "shaping.yaml").write_text(json.dumps(stage.manifest(resource=GPU, **GATES)))
    assert (
        f"{CLAIMED}, {MIG}, which nothing counts"
        in cics("export", "-f", tmp_path / "shaping.yaml", "--out", tmp_path).err
    )


def test_a_class_that_serves_the_resource_is_counted_as_kubernetes_counts_it(stage):
    team = stage.namespace()
    needs_extended_resources_through_claims(stage.kube)
    add_devices(stage, team, serves=GPU)
    hard = {"hard": {f"requests.{GPU}": "100"}}
    stage.kube.create(
        {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "own", "namespace": team}, "spec": hard}
    )
    stage.shape(resource=GPU, capacity=None, capacityFrom="Nodes", **GATES)
    stage.gating(team, extended={GPU: "1"})
    jobs = pool_job("claimed", team, claims=["four"]), pool_job("by-name", team, extended={GPU: "2"})
    for each in jobs:
        stage.kube.create(each)
    held(stage, 6)
    stage.jump_to_clean_hour()
    for each in jobs:
        stage.running(each)
    eventually(lambda: stage.status()["load"]["flexible"] == 6 and stage.status()["load"]["capacity"] == 8)
    eventually(lambda: stage.kube.get("ResourceQuota", "own", team)["status"]["used"][f"requests.{GPU}"] == "6")


def test_kueue_holds_slices_and_claims_for_the_pool_of_its_flavor(stage):
    team, queue, flavor = stage.namespace(), unique("queue"), unique("flavor")
    add_devices(stage, team)
    stage.add(resource_flavor(flavor) | {"spec": {"nodeLabels": {POOL: "main"}}})
    manifest = cluster_queue(queue, 100, flavor=flavor)
    (group,) = manifest["spec"]["resourceGroups"]
    group["coveredResources"].append(MIG)
    group["flavors"][0]["resources"].append({"name": MIG, "nominalQuota": "7"})
    stage.add(manifest)
    stage.kube.create(local_queue("main", team, queue))
    counting = {"resource": GPU, "capacity": "9", "equivalents": {CLAIMED: 1, MIG: 0.143}, "passSmallest": 0}
    stage.shape(kueue={"clusterQueues": [queue]}, **counting, **on_pool("main"))
    eventually(lambda: condition(stage.kube.get("ClusterQueue", queue), "Active")["status"] == "True")
    eventually(lambda: stage.kube.get("ClusterQueue", queue)["spec"]["admissionChecksStrategy"])
    queued = {"labels": {QUEUE_LABEL: "main"}, "suspend": True}
    jobs = pool_job("claimed", team, claims=["four"], **queued), pool_job("sliced", team, extended={MIG: "3"}, **queued)
    for each in jobs:
        stage.kube.create(each)
    held(stage, 4.429)
    assert not stage.kube.list("Pod", team)
    stage.jump_to_clean_hour()
    for each in jobs:
        stage.running(each)
    eventually(lambda: (stage.status()["load"]["flexible"], stage.status()["load"]["inflexible"]) == (4.429, 0))
