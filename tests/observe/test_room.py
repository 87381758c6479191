"""Which pods the nodes have room for, and what released pods count as while they have no node."""

import random
from datetime import timedelta

import pytest

from cics_engine.model.hours import rfc3339
from tests.support.objects import HOUR, NOW, look, shaping_spec
from tests.support.pooled import batch_pod, look_at_pool, node, reasons, started
from tests.support.pools import GPU, MIG, on_pool

MINUTE = timedelta(minutes=1)
NO_NODES = "no nodes available to schedule pods"


def backlog(count, prefix="p", **options):
    return [batch_pod(f"{prefix}{number}", **options) for number in range(count)]


def running_amount(seen):
    return seen.snapshot.running.amount.sum()


@pytest.mark.parametrize(("headroom", "count"), [(0.0, 10 + 1), (0.05, 9), (0.31, 6)])
def test_headroom_covers_memory_and_without_it_one_pod_is_left_pending(headroom, count):
    seen = look_at_pool([node("n", cpu="100", memory="100Gi")], backlog(20, memory="10Gi"), headroom=headroom)
    assert len(started(seen)) == count


def test_a_class_that_is_refused_gets_no_more_and_an_easier_one_goes_on():
    nodes = [node("n", cpu="100", memory="100Gi"), node("m", cpu="100", memory="25Gi")]
    busy = batch_pod("busy", on="n", memory="75Gi")
    pending = batch_pod("pending", memory="30Gi", refused="2 Insufficient memory")
    waiting = [*backlog(3, "same", memory="30Gi"), batch_pod("harder", memory="31Gi"), batch_pod("easy", memory="1Gi")]
    assert started(look_at_pool(nodes, [busy, pending, *waiting], headroom=0)) == ["easy"]


def test_due_work_starts_without_room():
    nodes, pods = [node("n", cpu="4", memory="1Gi")], backlog(6, memory="1Gi")
    seen = look_at_pool(nodes, pods)
    assert started(seen) == []
    for hours in range(1, 24):
        seen = look_at_pool(nodes, pods, now=NOW + hours * HOUR, previous=seen)
    assert len(started(seen)) == 6


def test_taints_and_the_number_of_pods_bound_the_room():
    taint = {"key": "gpu", "effect": "NoSchedule"}
    nodes = [node("tainted", cpu="100", taints=[taint]), node("small", cpu="100", pods="3")]
    assert len(started(look_at_pool(nodes, backlog(20)))) == 3 + 1
    tolerating = backlog(20, spec={"tolerations": [{"key": "gpu", "operator": "Exists"}]})
    assert len(started(look_at_pool(nodes, tolerating))) == 20


def test_an_autoscaler_is_shown_more_pods_as_its_nodes_take_them():
    assert len(started(look_at_pool([], backlog(200), capacity=1000))) == 10
    later = NOW + 3 * MINUTE
    taken = backlog(30, "taken", on="new")
    for made, shown in ((later, 60), (NOW - HOUR, 10)):
        seen = look_at_pool([node("new", cpu="30", at=made)], [*taken, *backlog(200)], capacity=1000, now=later)
        assert len(started(seen)) == shown


def test_a_pod_that_waits_for_a_node_counts_for_half_an_hour_and_then_only_stops_its_own_class():
    pods = [batch_pod("first", cpu="8", refused=NO_NODES), batch_pod("same", cpu="8"), batch_pod("other", cpu="2")]
    seen = look_at_pool([], pods, capacity=32)
    assert (running_amount(seen), started(seen, budget=8)) == (8, [])
    seen = look_at_pool([], pods, capacity=32, now=NOW + 31 * MINUTE, previous=seen)
    assert (running_amount(seen), started(seen, budget=8), reasons(seen)) == (0, ["other"], {"Unschedulable"})


def test_a_pod_counts_again_as_soon_as_its_node_comes_however_late():
    pods = [batch_pod("first", cpu="8", refused=NO_NODES, at=NOW - HOUR), batch_pod("same", cpu="8")]
    seen = look_at_pool([], pods, capacity=32)
    assert (running_amount(seen), started(seen, budget=8)) == (0, [])
    seen = look_at_pool([node("n", cpu="32")], pods, capacity=32, now=NOW + HOUR, previous=seen)
    assert (running_amount(seen), started(seen, budget=8)) == (8, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": "nowhere"}, "1 node(s) didn't match Pod's node affinity/selector"),
        ({"memory": "1Ti"}, "1 Insufficient memory"),
        ({"memory": "60Gi"}, "1 Insufficient memory"),
        (
            {"spec": {"volumes": [{"persistentVolumeClaim": {"claimName": "data"}}]}},
            'persistentvolumeclaim "data" not found',
        ),
    ],
    ids=["no such node", "larger than any node", "larger than services leave", "no volume"],
)
def test_a_pod_that_can_never_run_takes_no_budget(options, message):
    service = batch_pod("web", on="n", memory="50Gi", spec={"restartPolicy": "Always"})
    stuck = batch_pod("stuck", cpu="8", refused=message, **options)
    seen = look_at_pool([node("n", cpu="16", memory="100Gi")], [service, stuck, batch_pod("next", cpu="8")])
    assert (running_amount(seen), started(seen, budget=8), reasons(seen)) == (0, ["next"], {"Unschedulable"})


def test_a_pod_in_line_counts_for_as_long_as_it_takes_but_only_for_what_its_nodes_have_free():
    nodes = [node("a", "a100", cpu="9", **{GPU: "8"}), node("b", "l4", cpu="9", **{GPU: "8"})]
    busy = batch_pod("busy", "a100", on="a", extended={GPU: "6"})
    pending = batch_pod("pending", "a100", extended={GPU: "8"}, refused=f"1 Insufficient {GPU}", at=NOW - 5 * HOUR)
    seen = look_at_pool(
        nodes, [busy, pending, batch_pod("small", "l4", extended={GPU: "8"})], resource=GPU, capacity=16
    )
    assert (running_amount(seen), started(seen, budget=16)) == (6 + 2, ["small"])


def test_a_gang_that_does_not_fit_takes_nothing():
    gang = backlog(3, "gang", memory="40Gi")
    for each in gang:
        each["metadata"]["labels"] = {"scheduling.x-k8s.io/pod-group": "g"}
    pods = [batch_pod("busy", on="n"), *gang, *backlog(2, memory="45Gi")]
    assert started(look_at_pool([node("n", cpu="100", memory="100Gi")], pods)) == ["p0", "p1"]


@pytest.mark.parametrize("seed", range(20))
def test_what_starts_keeps_the_headroom_and_leaves_nothing_that_surely_fits(seed):
    draw = random.Random(seed)
    sizes = [draw.choice([16, 32, 64]) for _ in range(draw.randint(1, 6))]
    nodes = [node(f"n{number}", cpu="1000", memory=str(size)) for number, size in enumerate(sizes)]
    memory = {f"p{number}": draw.choice([1, 3, 8, 15]) for number in range(draw.randint(1, 80))}
    names = started(look_at_pool(nodes, [batch_pod(name, memory=str(each)) for name, each in memory.items()]))
    spare = 0.95 * sum(sizes) - sum(memory[name] for name in names)
    assert spare >= 0
    assert spare < 1 or all(name in names for name, each in memory.items() if each == 1)


def test_a_quota_leaves_a_namespace_unshaped_whose_work_spans_pools_and_says_what_it_cannot_hold():
    spec = shaping_spec(resource=GPU, equivalents={MIG: 0.143}, **on_pool("a"))
    own, sliced = batch_pod("own", "a", on="n", extended={GPU: "1"}), batch_pod("s", "a", on="n", extended={MIG: "1"})
    seen = look(NOW, pods=[own, sliced], spec=spec)
    assert seen.scope.tenants == ("team",) and "EquivalentsNotHeld" in reasons(seen)
    seen = look(NOW, pods=[own, batch_pod("other", "b", on="m", extended={GPU: "1"})], spec=spec)
    assert seen.scope.tenants == () and "QuotaSpansPools" in reasons(seen)


def with_volume(name):
    return {"volumes": [{"persistentVolumeClaim": {"claimName": name}}]}


def test_a_restart_counts_a_pod_from_its_release_and_not_from_its_creation():
    pending = batch_pod("first", cpu="8", refused=NO_NODES, at=NOW - 5 * HOUR)
    release = {"type": "cics.dev/Held", "status": "False", "lastTransitionTime": rfc3339(NOW - MINUTE)}
    pending["status"]["conditions"].append(release)
    assert started(look_at_pool([], [pending, batch_pod("other", cpu="4")], capacity=32), budget=8) == []


@pytest.mark.parametrize(
    "message",
    ["pod has unbound immediate PersistentVolumeClaims", "1 Insufficient cpu, 1 had volume node affinity conflict"],
)
def test_a_refused_pod_that_seems_to_fit_counts_for_half_an_hour(message):
    nodes = [node("n", cpu="32")]
    pods = [batch_pod("first", cpu="8", refused=message, spec=with_volume("a")), batch_pod("next", cpu="8")]
    seen = look_at_pool(nodes, pods)
    assert started(seen, budget=8) == []
    assert started(look_at_pool(nodes, pods, now=NOW + 31 * MINUTE, previous=seen), budget=8) == ["next"]


def test_a_pod_that_has_long_been_in_line_still_counts_as_its_turn_comes():
    nodes, pending = [node("n", cpu="8")], batch_pod("pending", cpu="8", refused="1 Insufficient cpu", at=NOW - HOUR)
    seen = look_at_pool(nodes, [batch_pod("busy", cpu="8", on="n"), pending])
    assert running_amount(look_at_pool(nodes, [pending], now=NOW + MINUTE, previous=seen)) == 8


def test_a_pod_that_preempts_and_one_whose_node_is_still_starting_count():
    nominated = batch_pod("first", cpu="8", refused="1 Insufficient cpu", at=NOW - HOUR)
    nominated["status"]["nominatedNodeName"] = "n"
    assert running_amount(look_at_pool([node("n", cpu="8")], [nominated])) == 8
    starting = node("n", cpu="8", taints=[{"key": "node.cilium.io/agent-not-ready", "effect": "NoSchedule"}])
    assert running_amount(look_at_pool([starting], [batch_pod("p", cpu="8", refused="1 had taint")], capacity=8)) == 8


def test_pods_with_a_volume_each_are_one_class_where_no_node_has_room():
    pods = [batch_pod(f"p{number}", spec=with_volume(str(number))) for number in range(20)]
    assert len(started(look_at_pool([node("n", cpu="8")], [batch_pod("busy", cpu="8", on="n"), *pods]))) == 1


@pytest.mark.parametrize(("stuck", "count"), [(1, 3), (4, 0)])
def test_pods_that_are_refused_for_no_reason_that_we_see_slow_only_their_own_namespace(stuck, count):
    refused = backlog(stuck, "stuck", refused="1 didn't satisfy existing pods anti-affinity rules", at=NOW - 48 * HOUR)
    seen = look_at_pool([node("n", cpu="100")], [*refused, *backlog(10)])
    assert len(started(seen)) == count
    room = seen.work.load.nodes
    assert room.may_try(room.fresh(), room.trial_of(seen.work.backlog.rows[0].pods[0][0], "another")) > 10


def test_a_gang_of_two_templates_with_a_volume_starts_whole():
    gang = backlog(12, spec=with_volume("data"))
    for number, each in enumerate(gang):
        each["metadata"]["labels"] = {"scheduling.x-k8s.io/pod-group": "g"}
        each["spec"]["containers"][0]["name"] = f"role-{number % 2}"
    assert len(started(look_at_pool([node("n", cpu="100")], gang))) == 12


def test_no_memory_is_kept_where_the_headroom_is_no_whole_gpu():
    whole = batch_pod("whole", memory="960Gi", extended={GPU: "8"})
    assert started(look_at_pool([node("n", cpu="9", memory="1000Gi", **{GPU: "8"})], [whole], resource=GPU)) == [
        "whole"
    ]


UNBOUND = "0/1 nodes are available: pod has unbound immediate PersistentVolumeClaims."


@pytest.mark.parametrize("message", [UNBOUND, NO_NODES])
def test_a_pod_whose_volume_may_be_at_fault_does_not_keep_its_class_from_an_autoscaler(message):
    stuck = batch_pod("stuck", refused=message, spec=with_volume("a"), at=NOW - HOUR)
    assert len(started(look_at_pool([], [stuck, *backlog(5)], capacity=16))) == 5


@pytest.mark.parametrize(
    ("beside_room", "without_room"),
    [(UNBOUND, UNBOUND), ("1 had volume node affinity conflict", "1 Insufficient cpu")],
)
def test_a_pod_that_stayed_refused_beside_room_does_not_count_again_when_other_work_takes_it(beside_room, without_room):
    def stuck(message):
        return batch_pod("stuck", cpu="8", refused=message, spec=with_volume("a"), at=NOW - 48 * HOUR)

    nodes, following = [node("n", cpu="8")], batch_pod("next", cpu="4")
    seen = look_at_pool(nodes, [stuck(beside_room), following])
    pods = [stuck(without_room), batch_pod("busy", on="n"), following]
    seen = look_at_pool(nodes, pods, now=NOW + MINUTE, previous=seen)
    assert (running_amount(seen), started(seen, budget=8), reasons(seen)) == (1, ["next"], {"Unschedulable"})
    assert running_amount(look_at_pool(nodes, [stuck(beside_room)], now=NOW + 2 * MINUTE, previous=seen)) == 0


def test_pods_with_a_volume_each_are_tried_a_few_at_a_time():
    pods = [batch_pod(f"p{number}", spec=with_volume(str(number))) for number in range(50)]
    assert len(started(look_at_pool([node("n", cpu="100")], pods))) == 4


@pytest.mark.parametrize(("capacity", "shown"), [(20, 1), (None, 10)])
def test_new_nodes_show_an_autoscaler_unless_the_pool_is_at_its_ceiling(capacity, shown):
    later = NOW + 3 * MINUTE
    pods = [batch_pod("taken", cpu="12", on="new"), *backlog(50, cpu="12")]
    seen = look_at_pool([node("new", cpu="20", at=later)], pods, capacity=capacity, now=later)
    assert len(started(seen)) == shown


@pytest.mark.parametrize("remedy", [{"enforcement": "SchedulingGate", **on_pool("a")}, {}])
def test_work_that_spanned_pools_keeps_a_namespace_unshaped_only_until_the_spec_is_mended(remedy):
    spec = shaping_spec(**on_pool("a"))
    seen = look(NOW, pods=[batch_pod("other", "b", on="m")], spec=spec)
    assert look(NOW + HOUR, spec=spec, previous=seen).scope.tenants == ()
    assert look(NOW + HOUR, spec=shaping_spec(**remedy), previous=seen).scope.tenants == ("team",)
