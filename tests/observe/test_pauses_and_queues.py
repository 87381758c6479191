"""What may be paused or held, on plain objects, where a mistake would lose work or delay it twice."""

import asyncio
from dataclasses import replace
from functools import partial

import pytest

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.fleet.plan import Member
from cics_engine.model.hours import rfc3339
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.owners import Owners
from cics_operator.cluster.workloads import parse_job
from cics_operator.controller.observation import Peer, observe
from cics_operator.enforcers.kueue import objects as kueue
from cics_operator.enforcers.multikueue.choose import Candidate, choose
from cics_operator.enforcers.multikueue.objects import CLUSTERS, CONFIGS, DISPATCHER, SENT_TO, WAITING_SINCE
from cics_operator.enforcers.multikueue.work import Worker
from cics_operator.enforcers.wanted import limits_of
from cics_operator.observe.delays import Delay, Delays
from tests.support.kube import annotated, job
from tests.support.kueue import cluster_queue
from tests.support.objects import HOUR, SPEC, created, look, pod_of_job, shaping_spec
from tests.support.snapshots import MIDNIGHT, dirty_mornings, snapshot

BEGAN, GPU = MIDNIGHT - HOUR, "nvidia.com/gpu"
AWAITS_CLUSTER = {"admission": {"clusterQueue": "q"}, "admissionChecks": [{"name": "mk", "state": "Pending"}]}


def is_paused(batch, pods=1, others=(), finish_by=None, **options):
    """Whether a pausable Job of six hours a pod, which began an hour before a dirty morning, is paused."""
    marks = {"finish_by": rfc3339(finish_by)} if finish_by else {}
    batch = created(annotated(batch, pausable="true", expected_duration="6h", **marks), BEGAN, active=pods)
    seen = look(MIDNIGHT, [batch, *others], [pod_of_job(f"a-{n}", BEGAN) for n in range(pods)], **options)
    load = replace(seen.snapshot, carbon=dirty_mornings())
    return bool(limits_of("batch", SPEC, load, seen.work, decide(SPEC, State(), load, MIDNIGHT), MIDNIGHT).pause)


def test_a_work_queue_is_not_paused_since_that_could_complete_it():
    batch = job("a", "team", pods=3)
    assert is_paused(batch, 3)
    del batch["spec"]["completions"]
    assert not is_paused(batch, 3)


def test_a_pause_leaves_time_for_every_wave_before_finish_by():
    assert is_paused(job("a", "team"), finish_by=BEGAN + 24.25 * HOUR)
    assert not is_paused(job("a", "team", parallelism=1, completions=4), finish_by=BEGAN + 24.25 * HOUR)


def test_of_two_shapings_only_one_pauses_a_job():
    batch = job("a", "team", extended={GPU: 1})
    assert is_paused(batch, peers=[Peer("gpus", shaping_spec(resource=GPU, mode="Observe"), older=False)])
    assert not is_paused(batch, peers=[Peer("gpus", shaping_spec(resource=GPU), older=False)])


def test_a_job_is_not_paused_where_other_work_would_take_its_teams_quota():
    behind = [created(job("b", "team", pods=2), MIDNIGHT - HOUR / 2)]
    assert is_paused(job("a", "team", pods=2), 2, behind, team_limit=4)
    assert not is_paused(job("a", "team", pods=2), 2, behind, team_limit=3)


def workload(name="w", at=BEGAN, marks=(), status=(), *, owner=None, labels=(), restart="Never"):
    template = job("a", "team")["spec"]["template"] | {"metadata": {"labels": dict(labels)}}
    template["spec"]["restartPolicy"] = restart
    metadata = {"name": name, "namespace": "team", "resourceVersion": "1", "annotations": dict(marks)}
    if owner:
        metadata["ownerReferences"] = [
            {"apiVersion": "x/v1", "kind": owner, "name": "a", "uid": "a", "controller": True}
        ]
    spec = {"active": kueue.HELD_BY not in marks, "queueName": "main", "podSets": [{"name": "m", "template": template}]}
    item = {"apiVersion": "kueue.x-k8s.io/v1beta2", "metadata": metadata, "spec": spec}
    return kueue.parse_workload(created(item, at, **dict(status)))


@pytest.mark.parametrize(
    ("owner", "restart", "service"),
    [
        ("RayService", "Always", True),
        ("AppWrapper", "Always", True),
        ("AppWrapper", "Never", False),
        ("RayJob", "Always", False),
    ],
)
def test_a_queued_service_is_known_by_its_owner(owner, restart, service):
    assert workload(owner=owner, restart=restart).service == service


def step(name, at, run="monday", admitted=None):
    """The Workload of a DAG's task, created so many hours on. We hold it, unless it has been admitted."""
    marks, status = {kueue.HELD_BY: "batch"}, {}
    if admitted is not None:
        condition = {"type": "Admitted", "status": "True", "lastTransitionTime": rfc3339(BEGAN + admitted * HOUR)}
        admission = {"clusterQueue": "q", "podSetAssignments": [{"name": "m", "resourceUsage": {"cpu": "1"}}]}
        marks, status = {}, {"admission": admission, "conditions": [condition]}
    return workload(name, BEGAN + at * HOUR, marks, status, labels={"dag_id": "etl", "run_id": run})


def look_at_queue(hours, previous, *steps, restart=False, jobs=()):
    spec, queue = shaping_spec(kueue={"clusterQueues": ["q"]}), cluster_queue("q", 10)
    queue["metadata"]["generation"] = 1
    records = {
        Inventory.namespaces: {"team": Namespace("", {}, False)},
        Inventory.jobs: {key_of(each): parse_job(each) for each in jobs},
        kueue.CLUSTER_QUEUES: {"q": kueue.ClusterQueue.parse(queue)},
        kueue.LOCAL_QUEUES: {"team/main": kueue.LocalQueue("team", "main", "q")},
        kueue.WORKLOADS: {f"team/{each.reference.name}": each for each in steps},
    }
    before = {"delays": previous.work.delays} if restart and previous else {"previous": previous}
    return observe("batch", spec, Inventory(records), BEGAN + hours * HOUR, own_namespace="cics", **before)


def lost_hours(seen):
    return ((seen.work.delays.at_s - seen.snapshot.waiting.submitted_s) / 3600).tolist()


@pytest.mark.parametrize("restart", [False, True])
def test_the_queued_steps_of_a_dag_run_share_one_delay(restart):
    seen = partial(look_at_queue, restart=restart)
    between = seen(10, seen(9.75, seen(0, None, step("first", 0)), step("first", 0)))
    assert lost_hours(seen(15, between, step("second", 15), step("other", 15, "tuesday"))) == pytest.approx([10, 0])


def test_a_job_keeps_its_delay_while_its_user_has_its_workload_deactivated():
    seen, held = partial(look_at_queue, jobs=[created(job("a", "team"), BEGAN)]), {kueue.HELD_BY: "batch"}
    waited = seen(10, seen(0, None, workload(marks=held, owner="Job")), workload(marks=held, owner="Job"))
    assert lost_hours(seen(15, seen(10, waited), workload(owner="Job"))) == pytest.approx([10])


def test_a_restart_does_not_charge_us_with_a_wait_for_kueues_own_quota():
    checks = [{"name": kueue.check_name("batch"), "state": "Pending"}]
    reserved = workload(status={"admission": {"clusterQueue": "q"}, "admissionChecks": checks})
    restarted = look_at_queue(20.1, look_at_queue(20, None, workload()), reserved, restart=True)
    assert lost_hours(restarted) == pytest.approx([0.1])


def test_a_step_that_waited_for_the_release_job_counts_towards_its_runs_delay():
    returned = look_at_queue(3, look_at_queue(0, None), step("first", 0.25, admitted=0.5), restart=True)
    assert lost_hours(look_at_queue(4, returned, step("second", 4))) == pytest.approx([0.25])


@pytest.mark.parametrize(("error_h", "is_held_again"), [(0, True), (-0.01, True), (-2, False), (-30, False)])
def test_a_run_whose_step_was_let_in_under_a_clock_that_went_back_is_not_held_again(error_h, is_held_again):
    held = look_at_queue(5, look_at_queue(0, None, step("first", 0)), step("first", 0))
    later = look_at_queue(7, look_at_queue(5 + error_h, held, step("first", 0, admitted=5)), step("second", 7))
    assert (later.snapshot.waiting.due_s > later.work.delays.at_s).tolist() == [is_held_again]


@pytest.mark.parametrize(("hours", "started_h"), [((29, 30, 6), 6), ((0, 5, -30, 6), 5)])
def test_a_workloads_start_is_not_left_where_a_wrong_clock_put_it(hours, started_h):
    seen = look_at_queue(hours[0], None, step("first", 0))
    for hour in hours[1:]:
        seen = look_at_queue(hour, seen, step("first", 0, admitted=5))
    assert seen.snapshot.running.started_s.tolist() == [(BEGAN + started_h * HOUR).timestamp()]


def hub_with(waiting):
    checks = {"mk": kueue.AdmissionCheck(False, {}, True, False, "fleet")}
    records = {kueue.WORKLOADS: {"team/w": waiting}, kueue.ADMISSION_CHECKS: checks}
    records |= {CONFIGS: {"fleet": ("a", "b")}, CLUSTERS: {"a": True, "b": True}}
    return Inventory(records | {Inventory.namespaces: {"team": Namespace("", {}, False)}})


def told(waiting):
    return choose([], hub_with(waiting), {}, MIDNIGHT, unadmitted={"team/w"}).to_all


@pytest.mark.parametrize(("dated_h", "is_held"), [(-1, True), (0.01, True), (30, False)])
def test_a_workload_whose_wait_a_wrong_clock_dated_ahead_is_not_held(dated_h, is_held):
    spec, load = shaping_spec(multiKueue={"cluster": "a"}), snapshot(carbon=dirty_mornings())
    hub = hub_with(workload(marks={WAITING_SINCE: rfc3339(MIDNIGHT + dated_h * HOUR)}, status=AWAITS_CLUSTER))
    member = Member("a", spec, decide(spec, State(), load, MIDNIGHT).state, load)
    orders = choose([Candidate("batch", Worker.of(spec, hub, "cics"), member, False)], hub, {}, MIDNIGHT)
    assert (bool(orders.hold), bool(orders.send or orders.to_all)) == (is_held, not is_held)


def test_a_nomination_that_was_cut_short_is_finished():
    half_done = workload(marks={SENT_TO: "b"}, status=AWAITS_CLUSTER | {"nominatedClusterNames": ["a"]})
    assert told(half_done) == {"team/w": ("a", "b")}


def test_a_held_workload_that_has_left_multikueue_is_woken():
    assert told(workload(marks={kueue.HELD_BY: DISPATCHER})) == {"team/w": ()}


@pytest.mark.parametrize(("status", "is_known"), [(429, False), (500, False), (503, False), (403, True)])
def test_work_goes_nowhere_while_the_api_server_fails_to_give_its_owner(status, is_known):
    class Failing:
        async def get(self, _):
            raise ApiError(status, "injected")

    owners = Owners(Failing(), lambda: None)
    asyncio.run(owners.load([Reference("batch/v1", "Job", "team", "a", "a")]))
    assert ("a" in owners.records) == is_known
    assert told(workload(status=AWAITS_CLUSTER, owner="Job")) == {}


def three_waves(owners=(), **status):
    batch = created(job("a", "team", parallelism=1, completions=3), BEGAN - 20 * HOUR, **status)
    batch["metadata"]["ownerReferences"] = list(owners)
    return batch


def look_at_wave(now, number, created_at, *, gated, owners=(), **memory):
    """A look at a Job of three waves under gates."""
    batch = three_waves(owners, active=1, succeeded=number - 1)
    wave = pod_of_job(f"a-{number}", created_at, node="" if gated else "node")
    wave["spec"]["schedulingGates"] = [{"name": "cics.dev/carbon"}] * gated
    return look(now, [batch], [wave], spec=shaping_spec(enforcement="SchedulingGate"), **memory)


def test_a_job_between_whose_gated_waves_the_record_was_lost_is_not_held_again():
    seen = look_at_wave(MIDNIGHT, 2, MIDNIGHT, gated=True, previous=look_at_wave(BEGAN, 1, BEGAN, gated=False))
    assert seen.snapshot.waiting.due_s.tolist() == [MIDNIGHT.timestamp()]


def test_a_job_whose_gate_came_off_under_a_clock_that_went_back_is_not_held_again():
    held = look_at_wave(BEGAN, 1, BEGAN - 5 * HOUR, gated=True, delays=Delays(BEGAN.timestamp()))
    wrong = look_at_wave(BEGAN - 30 * HOUR, 1, BEGAN - 5 * HOUR, gated=False, previous=held)
    seen = look_at_wave(MIDNIGHT, 2, MIDNIGHT, gated=True, previous=wrong)
    assert seen.snapshot.waiting.due_s.tolist() == [MIDNIGHT.timestamp()]


@pytest.mark.parametrize(("before_h", "after_h"), [(0, 0.25), (22.9, 23), (23.9, 23.9)])
def test_a_gated_wave_that_only_the_release_job_saw_can_make_a_job_due_but_not_late(before_h, after_h):
    stored = Delays(BEGAN.timestamp(), {"a": Delay(before_h * 3600)})
    returned = look_at_wave(BEGAN + HOUR / 4, 2, BEGAN + HOUR / 60, gated=False, delays=stored)
    assert lost_hours(look_at_wave(MIDNIGHT, 3, MIDNIGHT, gated=True, previous=returned)) == pytest.approx([after_h])


def test_a_hold_that_was_lifted_while_no_pass_could_be_made_does_not_count_until_the_next():
    held = look_at_wave(BEGAN, 1, BEGAN, gated=True, delays=Delays(BEGAN.timestamp()))
    recovered = look_at_wave(BEGAN + 20 * HOUR, 1, BEGAN, gated=False, previous=held)
    assert recovered.work.delays.runs["a"].total_s(0) == 75 * 60


def test_a_workflows_job_keeps_its_delay_when_the_enforcer_is_changed():
    owners = [{"apiVersion": "x/v1", "kind": "Workflow", "name": "w", "uid": "w", "controller": True}]
    refused = look(BEGAN - 10 * HOUR, [three_waves(owners)])
    gated = look_at_wave(BEGAN, 1, BEGAN, gated=True, owners=owners, previous=refused)
    assert lost_hours(gated) == pytest.approx([20])
    assert lost_hours(look(MIDNIGHT, [three_waves(owners, succeeded=1)], previous=gated)) == pytest.approx([21])
