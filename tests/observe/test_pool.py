"""A pool's work, capacity, devices and watts."""

import itertools
import json
import random

import pytest

from cics_operator.cluster.autoscalers import NODE_GROUPS, NODE_POOLS
from cics_operator.cluster.devices import CLAIM_TEMPLATES, DEVICE_CLASSES, SLICES
from cics_operator.cluster.inventory import ALWAYS_READ, Inventory
from cics_operator.cluster.node_table import node_table_of
from cics_operator.cluster.nodes import parse_node
from cics_operator.cluster.placement import Rule, implies, is_possible, matches
from cics_operator.cluster.pods import parse_pod
from cics_operator.controller.subject import Peer
from cics_operator.export.objects import rows_of_objects
from cics_operator.observe.reach import NODES, Reach
from tests.support.gated import fate
from tests.support.kube import config_map
from tests.support.objects import shaping_spec, stored
from tests.support.pooled import batch_pod, look_at_pool, node, reasons
from tests.support.pools import (
    CLAIMED,
    GPU,
    MIG,
    POOL,
    PRODUCT,
    claim_template,
    device_class,
    node_pool,
    on_pool,
    resource_claim,
    resource_slice,
)

GROUP = "eks.amazonaws.com/nodegroup"


def requiring(*terms):
    required = {"nodeSelectorTerms": [{"matchExpressions": [each]} for each in terms]}
    return {"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}}}


def among(key, *values):
    return {"key": key, "operator": "In", "values": list(values)}


@pytest.mark.parametrize("seed", range(10))
def test_what_terms_imply_and_allow_agrees_with_trying_every_node(seed):
    draw = random.Random(seed)
    nodes = [
        {k: v for k, v in zip("xy", each, strict=True) if v} for each in itertools.product([None, *"abc"], repeat=2)
    ]

    def rule():
        operator = draw.choice(["In", "NotIn", "Exists", "DoesNotExist"])
        values = draw.sample("ab", draw.randint(1, 2)) if "In" in operator else ()
        return Rule(draw.choice("xy"), operator, frozenset(values))

    for _ in range(200):
        one, other = (frozenset(rule() for _ in range(draw.randint(0, 3))) for _ in range(2))
        matching = [labels for labels in nodes if matches(one, labels)]
        assert is_possible(one) == bool(matching)
        assert not matching or implies(one, other) == all(matches(other, labels) for labels in matching)


@pytest.mark.parametrize(
    ("spec", "is_held"),
    [
        ({"nodeSelector": {POOL: "a"}}, True),
        (requiring(among(POOL, "a")), True),
        ({"nodeSelector": {"disk": "fast"}}, True),
        ({"nodeSelector": {POOL: "b"}}, False),
        (requiring(among(POOL, "a", "b")), False),
        (requiring(among(POOL, "a"), among(POOL, "b")), False),
        ({}, False),
    ],
)
def test_a_pod_is_held_only_if_it_can_run_nowhere_else(spec, is_held):
    nodes, pod = [node("n", "a", cpu="8", labels={"disk": "fast"}), node("m", "b", cpu="8")], batch_pod("p", spec=spec)
    assert (fate(look_at_pool(nodes, [pod], **on_pool("a")), pod) != "NotLimited") == is_held


def test_a_pool_counts_only_its_own_nodes_and_what_runs_on_them():
    nodes = [node("n", "a", cpu="8"), node("m", "b", cpu="64")]
    pods = [batch_pod("own", "a", on="n"), batch_pod("loose", on="n", cpu="2"), batch_pod("theirs", "b", on="m")]
    snapshot = look_at_pool(nodes, pods, **on_pool("a")).snapshot
    assert (snapshot.capacity, snapshot.running.amount.sum(), snapshot.inflexible_reserved) == (8, 1, 2)


@pytest.mark.parametrize(
    ("theirs", "found"),
    [
        (on_pool("b"), set()),
        ({"nodeSelector": {"matchLabels": {"disk": "slow"}}}, set()),
        ({"nodeSelector": {"matchLabels": {"disk": "fast"}}}, {"SharesNodes", "YieldsToOlder"}),
        ({}, {"YieldsToOlder"}),
        ({"resource": GPU}, set()),
    ],
)
def test_pools_overlap_only_where_they_share_nodes_and_a_resource(theirs, found):
    nodes = [node("n", "a", cpu="8", labels={"disk": "fast"}), node("m", "b", cpu="8", labels={"disk": "slow"})]
    peer = Peer("other", shaping_spec(enforcement="SchedulingGate", **theirs), older=True)
    assert reasons(look_at_pool(nodes, peers=[peer], capacity=8, **on_pool("a"))) == found


def test_marks_carry_a_reach_and_mangled_ones_say_nothing():
    reach = Reach.of(shaping_spec(resource=GPU, equivalents={MIG: 0.143}, **on_pool("a")))
    assert Reach.of_marks(GPU, reach.marks) == reach
    assert all(Reach.of_marks(GPU, {NODES: text}) == Reach(GPU) for text in ("{", "[1]", '[["a", "In", 3]]', "7"))


def capacity(nodes, others, **spec):
    seen = look_at_pool(nodes, others=others, **spec)
    return seen.snapshot.capacity, str(seen.scope.capacity.source), seen.snapshot.autoscaled


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (on_pool("general"), (100, "Karpenter", False)),
        ({"resource": GPU}, (16 + 4, "Karpenter", False)),
        ({"resource": GPU} | on_pool("gpus"), (16, "Karpenter", False)),
        ({"resource": GPU, "nodeSelector": {"matchLabels": {PRODUCT: "NVIDIA-L4"}}}, (16, "Karpenter", False)),
        ({"resource": GPU} | on_pool("static"), (4, "Nodes", False)),
        ({}, (8 + 32, "Nodes", True)),
        ({"capacityFrom": "Nodes"} | on_pool("general"), (8, "Nodes", True)),
        ({"capacity": 50}, (50, "Spec", False)),
    ],
)
def test_karpenters_limits_are_the_ceiling_unless_a_usable_pool_has_none(spec, expected):
    nodes = [node("n", "general", cpu="8"), node("m", "static", cpu="32", **{GPU: "4"})]
    pools = [
        node_pool("general", {"cpu": "100"}),
        node_pool("gpus", {GPU: "16"}, labels={PRODUCT: "NVIDIA-L4"}),
        node_pool("static", replicas=1),
    ]
    assert capacity(nodes, {NODE_POOLS: pools}, **spec) == expected


def autoscaler_status(groups, *, as_text=False):
    """`groups` have a name, a size and a largest size each."""
    lines = (f"  Name: {n}\n  Health: Healthy (ready=0 registered={s} (minSize=0, maxSize={m}))" for n, s, m in groups)
    health = [{"name": n, "health": {"maxSize": m, "nodeCounts": {"registered": {"total": s}}}} for n, s, m in groups]
    text = "\n".join(["Cluster-autoscaler status at 2026:", *lines]) if as_text else json.dumps({"nodeGroups": health})
    return {NODE_GROUPS: [config_map("cluster-autoscaler-status", "kube-system", {"status": text})]}


@pytest.mark.parametrize("as_text", [False, True])
def test_the_cluster_autoscalers_groups_are_sized_by_their_nodes(as_text):
    nodes = [node("n", cpu="8", labels={GROUP: "web"}), node("m", cpu="32", labels={GROUP: "web-large"})]
    groups = [("eks-web-1a", 1, 3), ("eks-web-1b", 0, 2), ("eks-web-large-77", 1, 2)]
    assert capacity(nodes, autoscaler_status(groups, as_text=as_text)) == (5 * 8 + 2 * 32, "ClusterAutoscaler", False)

    with_empty = autoscaler_status([*groups, ("eks-gpus-9", 0, 4)], as_text=as_text)
    (why,) = (f for f in look_at_pool(nodes, others=with_empty).findings if f.reason == "AutoscaledCapacity")
    assert "eks-gpus-9" in why.problem
    assert capacity(nodes, with_empty, nodeSelector={"matchLabels": {GROUP: "web"}})[:2] == (40, "ClusterAutoscaler")


def test_groups_that_no_label_names_are_sized_only_if_all_nodes_are_alike():
    status, first = autoscaler_status([("asg-1", 2, 10)]), node("n", cpu="8")
    assert capacity([first, node("m", cpu="8")], status) == (80, "ClusterAutoscaler", False)
    assert capacity([first, node("m", cpu="16")], status) == (24, "Nodes", True)


def test_a_claim_for_all_devices_counts_as_a_nodes_and_partitions_are_not_counted_twice():
    devices = resource_slice("n", 6)
    for number, each in enumerate(devices["spec"]["devices"]):
        memory = {"value": "10Gi" if number % 3 else "80Gi"}
        each["consumesCounters"] = [{"counterSet": f"gpu-{number // 3}", "counters": {"memory": memory}}]
    others = {
        DEVICE_CLASSES: [device_class()],
        SLICES: [devices],
        CLAIM_TEMPLATES: [claim_template("all", "team", allocationMode="All")],
    }
    pods = [batch_pod("p", claims=["all"])]
    snapshot = look_at_pool([node("n", cpu="8")], pods, others=others, resource=GPU, equivalents={CLAIMED: 1}).snapshot
    assert (snapshot.capacity, snapshot.waiting.amount.tolist()) == (2, [2])


def test_devices_are_a_finding_unless_some_spec_names_them():
    nodes, pods = [node("n", cpu="8", **{GPU: "1"})], [batch_pod("p", on="n", extended={MIG: "1"})]
    peer = Peer("slices", shaping_spec(resource=MIG), older=True)
    assert reasons(look_at_pool(nodes, pods, resource=GPU, capacity=1)) == {"UncountedDevices"}
    assert not reasons(look_at_pool(nodes, pods, resource=GPU, capacity=1, equivalents={MIG: 0}))
    assert not reasons(look_at_pool(nodes, pods, resource=GPU, capacity=1, peers=[peer]))


@pytest.mark.parametrize(
    ("labels", "watts"),
    [
        ({PRODUCT: "NVIDIA-H100-80GB-HBM3"}, 700),
        ({PRODUCT: "NVIDIA-H100-PCIe"}, 350),
        ({PRODUCT: "NVIDIA-L40S"}, 350),
        ({"cloud.google.com/gke-accelerator": "nvidia-tesla-t4"}, 70),
        ({"karpenter.k8s.aws/instance-gpu-name": "l4"}, 72),
        ({PRODUCT: "Tesla-T4-SHARED", "nvidia.com/gpu.replicas": "4"}, 17.5),
        ({PRODUCT: "NVIDIA-H100-80GB-HBM3-MIG-2g.20gb"}, 200),
        ({PRODUCT: "NVIDIA-Z9000"}, None),
    ],
)
def test_a_gpus_model_gives_its_default_watts(labels, watts):
    nodes = [node("n", labels=labels, **{GPU: "4"})]
    assert look_at_pool(nodes, resource=GPU).spec.power.busy_watts_per_unit == watts
    assert look_at_pool(nodes, resource=GPU, power={"busyWattsPerUnit": 5}).spec.power.busy_watts_per_unit == 5


def test_the_watts_outlive_the_last_node_and_a_restart():
    seen = look_at_pool([node("n", labels={PRODUCT: "NVIDIA-L4"}, **{GPU: "4"})], resource=GPU)
    assert look_at_pool([], resource=GPU, previous=stored(seen)).spec.power.busy_watts_per_unit == 72


def test_an_empty_group_with_a_longer_name_is_not_taken_for_another():
    status = autoscaler_status([("eks-gpu-1a2b", 1, 2), ("eks-gpu-large-3c4d", 0, 20)])
    assert capacity([node("n", cpu="4", labels={GROUP: "gpu"})], status) == (4, "Nodes", True)


@pytest.mark.parametrize(
    ("spec", "found"),
    [({"resource": GPU}, "AutoscaledCapacity"), ({"power": {"capWatts": 600}}, "CapBelowIdle")],
    ids=["no limit for the resource", "a cap that the idle ceiling uses up"],
)
def test_a_ceiling_that_will_not_do_is_a_finding(spec, found):
    others = {NODE_POOLS: [node_pool("a", {"cpu": "1000"})]}
    assert reasons(look_at_pool([], others=others, **spec, **on_pool("a"))) == {found}


def test_plain_pods_that_share_a_claim_split_it_in_a_saved_list():
    pods = [batch_pod(f"p{number}", on="n", claims=[{"resourceClaimName": "one"}]) for number in range(4)]
    items = [
        each | {"kind": "Pod", "status": {"phase": "Running", "startTime": "2026-03-02T12:00:00Z"}} for each in pods
    ]
    reach = Reach.of(shaping_spec(resource=GPU, equivalents={CLAIMED: 1}))
    rows = rows_of_objects([resource_claim("one", "team"), *items], reach, "pods.json")
    assert [row["gpu"] for row in rows] == [0.25] * 4


def test_the_table_of_nodes_is_kept_until_a_pod_or_a_node_changes():
    def table_of(records, former):
        inventory = Inventory(records)
        inventory.take_over(former)
        return node_table_of(inventory.occupancy, 0.0)

    records = {kind: {} for kind in ALWAYS_READ} | {Inventory.nodes: {"n": parse_node(node("n", cpu="8"))}}
    first = Inventory(records)
    assert table_of(records | {Inventory.namespaces: {}}, first) is node_table_of(first.occupancy, 0.0)
    busier = table_of(records | {Inventory.pods: {"team/p": parse_pod(batch_pod("p", cpu="3", on="n"))}}, first)
    assert busier.reserved[0, busier.resources.index("cpu")] == 3
