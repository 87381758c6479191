"""What may be paused or held, on plain objects, where a mistake would lose work or delay it twice."""

from dataclasses import replace
from functools import partial

import pytest

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.model.hours import rfc3339
from cics_operator.cluster.pods import parse_pod
from cics_operator.controller.memory import Memory
from cics_operator.controller.subject import Peer
from cics_operator.enforcers.kueue import objects as kueue
from cics_operator.integrations.origin import RunId
from cics_operator.observe.delays import Delay, Delays
from cics_operator.observe.delays import key_of as key_of_run
from tests.support.kube import annotated, job
from tests.support.objects import HOUR, SPEC, controller, created, delay_of, look, pod_of_job, shaping_spec, wanted
from tests.support.pooled import batch_pod, reasons
from tests.support.queued import BEGAN, look_at_queue, lost_hours, step, workload
from tests.support.snapshots import MIDNIGHT, dirty_mornings

GPU = "nvidia.com/gpu"


def is_paused(batch, pods=1, others=(), finish_by=None, **options):
    """Whether a pausable Job of six hours a pod, which began an hour before a dirty morning, is paused."""
    marks = {"finish_by": rfc3339(finish_by)} if finish_by else {}
    batch = created(annotated(batch, pausable="true", expected_duration="6h", **marks), BEGAN, active=pods)
    seen = look(MIDNIGHT, [batch, *others], [pod_of_job(f"a-{n}", BEGAN) for n in range(pods)], **options)
    load = replace(seen.snapshot, carbon=dirty_mornings())
    return bool(wanted(seen, load, decide(SPEC, State(), load, MIDNIGHT), MIDNIGHT)[1].pause)


def test_a_work_queue_is_not_paused_since_that_could_complete_it():
    batch = job("a", "team", pods=3)
    assert is_paused(batch, 3)
    del batch["spec"]["completions"]
    assert not is_paused(batch, 3)


def started(at, *, restarts=0):
    """A pod that its node took an hour before midnight, and whose container last started then."""
    container = {"name": "work", "restartCount": restarts, "state": {"running": {"startedAt": rfc3339(at)}}}
    return pod_of_job("a-0", BEGAN) | {"status": {"startTime": rfc3339(BEGAN), "containerStatuses": [container]}}


@pytest.mark.parametrize(("restarts", "ran_hours"), [(0, 0.1), (2, 1.0)])
def test_the_time_before_a_containers_first_start_is_not_work_done(restarts, ran_hours):
    batch = created(annotated(job("a", "team"), pausable="true"), BEGAN, active=1)
    pods = [started(MIDNIGHT - HOUR / 10, restarts=restarts)]
    (row,) = look(MIDNIGHT, [batch], pods).work.load.pausable
    assert row.done_s == pytest.approx(ran_hours * 3600)

    admitted = step("first", 0, admitted=0)._replace(owned_by=workload(owner="Job").owned_by)
    (row,) = look_at_queue(1, None, admitted, jobs=[batch], pods=pods).work.load.pausable
    assert row.done_s == pytest.approx(ran_hours * 3600)


def test_an_init_containers_time_counts_toward_the_length_that_is_learned():
    pod = started(MIDNIGHT)
    download = {"name": "download", "state": {"terminated": {"startedAt": rfc3339(BEGAN + HOUR / 4)}}}
    pod["status"]["initContainerStatuses"] = [download]
    assert parse_pod(pod).started_s == (BEGAN + HOUR / 4).timestamp()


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


@pytest.mark.parametrize("restart", [False, True])
def test_the_queued_steps_of_a_dag_run_share_one_delay(restart):
    seen = partial(look_at_queue, restart=restart)
    between = seen(10, seen(9.75, seen(0, None, step("first", 0)), step("first", 0)))
    assert lost_hours(seen(15, between, step("second", 15), step("other", 15, "tuesday"))) == pytest.approx([10, 0])


def test_a_job_keeps_its_delay_while_its_user_has_its_workload_deactivated():
    seen, held = partial(look_at_queue, jobs=[created(job("a", "team"), BEGAN)]), {kueue.HELD_BY: "batch"}
    waited = seen(10, seen(0, None, workload(marks=held, owner="Job")), workload(marks=held, owner="Job"))
    assert lost_hours(seen(15, seen(10, waited), workload(owner="Job"))) == pytest.approx([10])


@pytest.mark.parametrize(
    ("refusal", "lost_h"), [("", 1), ("couldn't assign flavors: insufficient unused quota for cpu", 0)]
)
def test_a_new_workload_may_have_been_held_since_it_came_unless_kueue_had_no_room(refusal, lost_h):
    new = workload(status={"conditions": [{"type": "QuotaReserved", "status": "False", "message": refusal}]})
    unheard_of = look_at_queue(1, look_at_queue(0, None, new), new)
    held = look_at_queue(1.001, unheard_of, workload(marks={kueue.HELD_BY: "batch"}))
    assert lost_hours(held) == pytest.approx([lost_h], abs=0.01)


def test_a_restart_does_not_charge_us_with_a_wait_for_kueues_own_quota():
    checks = [{"name": kueue.check_name("batch"), "state": "Pending"}]
    reserved = workload(status={"admission": {"clusterQueue": "q"}, "admissionChecks": checks})
    restarted = look_at_queue(20.1, look_at_queue(20, None, workload()), reserved, restart=True)
    assert lost_hours(restarted) == pytest.approx([0.1])


@pytest.mark.parametrize(("error_h", "lost_h"), [(0, 5), (-0.01, 5.01), (-2, 6.25), (-30, 6.25)])
def test_a_step_that_was_let_in_under_a_clock_that_went_back_adds_a_bounded_doubt(error_h, lost_h):
    held = look_at_queue(5, look_at_queue(0, None, step("first", 0)), step("first", 0))
    later = look_at_queue(7, look_at_queue(5 + error_h, held, step("first", 0, admitted=5)), step("second", 7))
    assert lost_hours(later) == pytest.approx([lost_h])


@pytest.mark.parametrize(("hours", "started_h"), [((29, 30, 6), 5), ((0, 5, -30, 6), 5)])
def test_a_workloads_start_is_not_left_where_a_wrong_clock_put_it(hours, started_h):
    seen = look_at_queue(hours[0], None, step("first", 0))
    for hour in hours[1:]:
        seen = look_at_queue(hour, seen, step("first", 0, admitted=5))
    assert seen.snapshot.running.started_s.tolist() == [(BEGAN + started_h * HOUR).timestamp()]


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
    batch = [three_waves(succeeded=1)]
    lost = look(BEGAN + 4 * HOUR, batch, spec=shaping_spec(enforcement="SchedulingGate"), previous=Memory(is_lost=True))
    seen = look_at_wave(BEGAN + 5 * HOUR, 2, BEGAN + 5 * HOUR, gated=True, previous=lost)
    assert (seen.snapshot.waiting.due_s <= seen.memory.delays.at_s).tolist() == [True]
    assert lost_hours(seen) == [0]


@pytest.mark.parametrize(("before_h", "after_h"), [(0, 0.25), (22.9, 23), (23.9, 23)])
def test_a_gated_wave_that_only_the_release_job_saw_can_make_a_job_due_but_not_late(before_h, after_h):
    kept = Memory(Delays(BEGAN.timestamp(), {key_of_run(RunId("team", "Job", "a")): Delay(before_h * 3600)}))
    returned = look_at_wave(BEGAN + HOUR / 4, 2, BEGAN + HOUR / 60, gated=False, previous=kept)
    assert lost_hours(look_at_wave(MIDNIGHT, 3, MIDNIGHT, gated=True, previous=returned)) == pytest.approx([after_h])


def test_a_hold_that_was_lifted_while_no_pass_could_be_made_does_not_count_until_the_next():
    held = look_at_wave(BEGAN, 1, BEGAN, gated=True, previous=Memory(Delays(BEGAN.timestamp())))
    recovered = look_at_wave(BEGAN + 20 * HOUR, 1, BEGAN, gated=False, previous=held)
    assert delay_of(recovered).total_s == 75 * 60


def test_a_workflows_job_keeps_its_delay_when_the_enforcer_is_changed():
    owners, first = [controller("argoproj.io/v1alpha1", "Workflow", "w")], BEGAN - 20 * HOUR
    refused = look(BEGAN, [three_waves(owners)], previous=look(first, limit=None))
    gated = look_at_wave(BEGAN, 1, BEGAN, gated=True, owners=owners, previous=refused)
    assert lost_hours(gated) == pytest.approx([20])
    assert lost_hours(look(MIDNIGHT, [three_waves(owners, succeeded=1)], previous=gated)) == pytest.approx([21])


def test_a_paused_job_resumes_when_it_is_due_though_its_teams_quota_has_no_room():
    paused = annotated(job("a", "team", pods=2, suspend=True), pausable="true", expected_duration="6h")
    paused["metadata"]["annotations"] |= {"pause.cics.dev/by": "batch", "pause.cics.dev/ran": "3600s at 0"}
    jobs = [created(paused, BEGAN), created(job("b", "team", pods=2), BEGAN, active=2)]
    seen = look(MIDNIGHT, jobs, [pod_of_job(f"b-{n}", BEGAN, "b") for n in range(2)], team_limit=3)
    load = replace(seen.snapshot, carbon=dirty_mornings())
    _, orders = wanted(seen, load, decide(SPEC, State(), load, MIDNIGHT), MIDNIGHT)
    assert {member.key: reason for member, reason in orders.start.items()} == {"team/a": "Due"}


@pytest.mark.parametrize(("owner", "job_name"), [("Job", "a"), ("JobSet", "a-0"), ("PyTorchJob", None)])
def test_an_admitted_workload_whose_pod_fits_no_node_takes_no_budget(owner, job_name):
    condition = {"type": "Admitted", "status": "True", "lastTransitionTime": rfc3339(BEGAN)}
    admission = {"clusterQueue": "q", "podSetAssignments": [{"name": "m", "resourceUsage": {"cpu": "8"}}]}
    admitted = workload(status={"admission": admission, "conditions": [condition]}, owner=owner)
    jobs = [created(job(job_name, "team"), BEGAN, active=1)] if job_name else []
    if owner == "JobSet":
        jobs[0]["metadata"]["ownerReferences"] = [controller("x/v1", owner, "a")]
    pod = batch_pod("p", cpu="8", refused="1 Insufficient memory", at=BEGAN)
    made_by = controller("batch/v1", "Job", job_name) if job_name else controller("x/v1", owner, "a")
    pod["metadata"]["ownerReferences"] = [made_by]
    seen = look_at_queue(5, None, admitted, jobs=jobs, pods=[pod])
    assert seen.snapshot.running.amount.sum() == 0 and "Unschedulable" in reasons(seen)
