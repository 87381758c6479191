"""How much a Job waits for, and since when, in the cases that a control plane cannot be made to hold still."""

import random
from datetime import timedelta

import pytest

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.nodes import Node
from cics_operator.cluster.pods import owner_of, parse_pod, request
from cics_operator.cluster.workloads import parse_job
from cics_operator.integrations.origin import origin_of_pod
from tests.support.kube import job, pod
from tests.support.objects import (
    HOUR,
    NOW,
    OUR_REFUSAL,
    created,
    delay_of,
    look,
    pod_of_job,
    quota,
    refusal,
    shaping_spec,
    stored,
)

SECOND = timedelta(seconds=1)


def reasons(seen):
    return [finding.reason for finding in seen.findings]


@pytest.mark.parametrize(
    ("spec", "status", "missing"),
    [
        ({"parallelism": 4, "completions": 10}, {}, 4),
        ({"parallelism": 4, "completions": 10}, {"succeeded": 8, "active": 1}, 1),
        ({"parallelism": 4, "completions": 5}, {"succeeded": 2, "uncountedTerminatedPods": {"succeeded": ["x"]}}, 2),
        ({"parallelism": 4, "completions": None}, {"active": 1}, 3),
        ({"parallelism": 4, "completions": None}, {"active": 1, "succeeded": 1}, 0),
        ({"parallelism": 6, "completions": 6}, {"failedIndexes": "0,2-4"}, 2),
        ({"podReplacementPolicy": "Failed"}, {"terminating": 1}, 0),
        ({"podReplacementPolicy": "TerminatingOrFailed"}, {"terminating": 1}, 1),
        ({"suspend": True}, {}, 0),
        ({"managedBy": "kueue.x-k8s.io/multikueue"}, {}, None),
        ({}, {"conditions": [{"type": "FailureTarget", "status": "True"}]}, None),
    ],
)
def test_missing_pods_are_counted_as_the_job_controller_counts_them(spec, status, missing):
    parsed = parse_job(created(job("a", "team", **spec), NOW, **status))
    assert (parsed and parsed.missing) == missing


def test_a_later_wave_waits_from_when_it_was_first_wanted_and_that_outlives_a_restart():
    waves, began = job("a", "team", parallelism=1, completions=99), NOW - 72 * HOUR
    busy = look(NOW, [created(waves, began, succeeded=50, active=1)], [pod_of_job("one", NOW - HOUR)], limit=None)
    short = [created(waves, began, succeeded=51)]
    held = look(NOW + HOUR, short, previous=busy)
    assert held.snapshot.waiting.submitted_s.tolist() == [(NOW + HOUR).timestamp()]
    assert held.snapshot.finished.ended_s.tolist() == [(NOW + HOUR).timestamp()]

    restarted = look(NOW + 5 * HOUR, short, previous=stored(held))
    admitted = look(NOW + 6 * HOUR, short, [pod_of_job("two", NOW + 6 * HOUR)], previous=restarted).snapshot
    assert (len(admitted.waiting), len(admitted.finished)) == (0, 0)
    assert (admitted.running.started_s - admitted.running.submitted_s).tolist() == [5 * 3600]


def test_a_wait_is_kept_for_a_pod_that_is_seen_after_its_job_has_counted_it():
    single, let_in = job("a", "team"), NOW + 6 * HOUR
    held = look(let_in, [created(single, NOW)], previous=look(NOW, [created(single, NOW)]))
    active = [created(single, NOW, active=1)]
    between = look(let_in, active, previous=held)
    assert len(between.snapshot.waiting) == 0

    seen = look(let_in, active, [pod_of_job("one", let_in)], previous=between)
    assert (seen.snapshot.running.started_s - seen.snapshot.running.submitted_s).tolist() == [6 * 3600]


def test_a_wait_is_kept_while_a_pod_that_its_job_counts_as_finished_is_still_seen():
    pair, first, later = job("a", "team", pods=2), [pod_of_job("one", NOW)], NOW + 6 * HOUR
    held = look(NOW, [created(pair, NOW, active=1)], first)
    held = look(later, [created(pair, NOW, active=1)], first, previous=held)
    half_done = [created(pair, NOW, succeeded=1)]
    between = look(later, half_done, first, previous=held)
    assert look(later, half_done, previous=between).snapshot.waiting.submitted_s.tolist() == [NOW.timestamp()]


def test_a_job_whose_pods_never_match_its_status_does_not_wait_for_ever():
    busy, seen = job("a", "team", parallelism=2, completions=9999), look(NOW, [created(job("a", "team"), NOW)])
    for minute in range(5):
        now = NOW + HOUR + timedelta(minutes=minute)
        seen = look(now, [created(busy, NOW, succeeded=99, active=2)], [pod_of_job(f"p{minute}", now)], previous=seen)
    assert len(seen.snapshot.waiting) == 0
    assert (seen.snapshot.running.started_s - seen.snapshot.running.submitted_s).tolist() == [3600]


@pytest.mark.parametrize("error_h", [30, 24 * 400, -30, -24 * 400])
def test_a_pod_first_seen_under_a_wrong_clock_is_not_late_or_long_running_once_the_clock_is_right(error_h):
    single, let_in = [created(job("a", "team"), NOW)], NOW + HOUR
    held = look(let_in + error_h * HOUR, single, previous=look(NOW, single))
    active, pods = [created(job("a", "team"), NOW, active=1)], [pod_of_job("one", let_in)]
    wrong = look(let_in + error_h * HOUR, active, pods, previous=held)

    right = look(let_in + timedelta(minutes=1), active, pods, previous=wrong).snapshot
    assert right.running.started_s.tolist() == [let_in.timestamp()]
    assert 0 <= let_in.timestamp() - right.running.submitted_s[0] <= 75 * 60
    assert len(right.finished) == 0


def test_a_running_pod_keeps_its_times_through_a_clock_that_is_set_back_for_a_while():
    active, pods = [created(job("a", "team"), NOW, active=1)], [pod_of_job("one", NOW + HOUR)]
    seen = first = look(NOW + HOUR, active, pods)
    for now in (NOW - 30 * HOUR, NOW + 2 * HOUR):
        seen = look(now, active, pods, previous=seen)
    assert seen.work.load.running == first.work.load.running


def test_a_service_pod_that_no_node_takes_leaves_the_budget_alone():
    stuck, placed = (created(pod(name, "web", cpu="30"), NOW) for name in ("stuck", "placed"))
    placed["spec"]["nodeName"] = "node"
    assert look(NOW, pods=[stuck, placed]).snapshot.inflexible_reserved == 30


@pytest.mark.parametrize(("asked", "reason", "counted"), [("1", None, 2), ("4", "Deferred", 4), ("4", "Infeasible", 2)])
def test_a_pod_being_resized_counts_at_the_larger_size_unless_that_is_infeasible(asked, reason, counted):
    holds = [{"name": "work", "resources": {"requests": {"cpu": "2"}}}]
    conditions = [{"type": "PodResizePending", "status": "True", "reason": reason}] if reason else []
    resized = created(pod("a", "team", cpu=asked), NOW, containerStatuses=holds, conditions=conditions)
    assert request(parse_pod(resized).shape, "cpu") == counted


def owner_named(name, **metadata):
    return owner_of(origin_of_pod({"namespace": "team", "name": name} | metadata, {}))


def test_runs_of_one_thing_share_an_owner():
    assert owner_named("report-20260301") == owner_named("report-20260302") != owner_named("train-20260301")
    assert owner_named("a", labels={"cics.dev/owner": "ada"}) == owner_named("b", labels={"cics.dev/owner": "ada"})


@pytest.mark.parametrize(
    ("alphabet", "sizes", "least_share"),
    [
        ("0123456789abcdef", [7], 1),
        ("0123456789abcdef", [5], 1),
        ("0123456789abcdef", [40], 1),
        ("0123456789abcdef", [8, 4, 4, 4, 12], 1),
        ("0123456789abcdef", [8, 6], 1),
        ("bcdfghjklmnpqrstvwxz2456789", [10], 0.99),
        ("bcdfghjklmnpqrstvwxz2456789", [5], 1),
        # A tail of letters alone cannot be told from a word.
        ("abcdefghijklmnopqrstuvwxyz0123456789", [8], 0.85),
    ],
)
def test_a_generated_suffix_makes_no_new_owner(alphabet, sizes, least_share):
    draw = random.Random(1)
    names = ["-".join(["nightly-etl", *("".join(draw.choices(alphabet, k=n)) for n in sizes)]) for _ in range(300)]
    plain, other = (owner_named(name) for name in ("nightly-etl", "nightly-train"))
    assert sum(owner_named(name) == plain for name in names) >= least_share * len(names)
    assert plain != other


def test_a_job_is_not_held_while_it_backs_off_and_then_gets_the_room_that_its_pod_had():
    flaky, seen = job("a", "team"), None
    for failed, back_off_s in ((1, 10), (2, 20), (3, 40)):
        now = NOW + failed * HOUR
        seen = look(now, [created(flaky, NOW, active=1, failed=failed - 1)], [pod_of_job("p", now)], previous=seen)
        for waited_s in (0, back_off_s - 1):
            seen = look(now + waited_s * SECOND, [created(flaky, NOW, failed=failed)], previous=seen)
            assert (len(seen.snapshot.waiting), seen.snapshot.floors.tolist()) == (0, [0])
            assert reasons(seen) == ["BackingOff"]
        seen = look(now + back_off_s * SECOND, [created(flaky, NOW, failed=failed)], previous=seen)
        assert (len(seen.snapshot.waiting), seen.snapshot.floors.tolist()) == (0, [1])

    # A neighbour keeps taking that room.
    seen = look(now + 71 * SECOND, [created(flaky, NOW, failed=failed)], previous=seen)
    assert seen.snapshot.waiting.due_s.tolist() == [(now + 70 * SECOND).timestamp()]


def test_only_the_time_after_another_refusal_ends_counts_as_our_delay():
    typo, fixed = [created(job("a", "team"), NOW)], NOW + 30 * HOUR
    absent = {"a": refusal('error looking up service account team/absent: serviceaccount "absent" not found', fixed)}
    refused = look(fixed, typo, refusals=absent, previous=look(NOW, typo, refusals=absent))
    assert (len(refused.snapshot.waiting), reasons(refused)) == (0, ["UnrelatedRefusal"])
    assert "Job team/a " in refused.findings[0].problem and "absent" in refused.findings[0].problem

    held = look(fixed + 60 * SECOND, typo, refusals={"a": refusal(OUR_REFUSAL, fixed + 60 * SECOND)}, previous=refused)
    assert (held.snapshot.waiting.submitted_s.tolist(), reasons(held)) == ([fixed.timestamp()], [])


def test_a_refusal_from_before_a_jobs_last_pod_does_not_hide_its_next_wait():
    waves, old = job("a", "team", completions=2), {"a": refusal("denied by a webhook", NOW)}
    busy = look(NOW + HOUR, [created(waves, NOW, active=1)], [pod_of_job("one", NOW + HOUR)], refusals=old, limit=None)
    assert len(look(NOW + 2 * HOUR, [created(waves, NOW, succeeded=1)], refusals=old, previous=busy).snapshot.waiting)


def test_work_is_ours_only_while_its_teams_own_quota_has_room_for_it():
    pair, first = job("a", "team", pods=2), [pod_of_job("one", NOW)]
    full = look(NOW, [created(pair, NOW, active=1)], first, team_limit=1)
    assert len(full.snapshot.waiting) == 0
    freed = look(NOW + HOUR, [created(pair, NOW, succeeded=1)], team_limit=1, previous=full)
    assert freed.snapshot.waiting.submitted_s.tolist() == [(NOW + HOUR).timestamp()]


def test_a_job_that_does_not_take_the_room_it_is_given_stops_being_ours():
    single, seen = [created(job("a", "team"), NOW)], None
    for seconds, limit, held in ((0, 0, 1), (10, 5, 1), (80, 5, 1), (110, 5, 0)):
        seen = look(NOW + seconds * SECOND, single, limit=limit, previous=seen)
        assert len(seen.snapshot.waiting) == held


def test_every_stuck_job_of_a_namespace_is_named():
    jobs = [created(job(name, "team"), NOW) for name in "abc"]
    (finding,) = look(NOW, jobs, refusals=dict.fromkeys("abc", refusal("no", NOW))).findings
    assert all(f"Job team/{name}" in finding.problem for name in "abc")


def test_a_job_that_no_node_could_take_has_no_budget_and_is_let_through_when_its_time_is_up():
    options = {"nodes": {name: Node({"cpu": 16}, True, False) for name in "xy"}, "spec": shaping_spec(capacity=None)}
    huge = [created(job("a", "team", cpu="20"), NOW)]
    early = look(NOW, huge, **options)
    assert (len(early.snapshot.waiting), reasons(early), early.work.room("team").let_through) == (0, ["JobTooLarge"], 0)
    assert look(NOW + 23 * HOUR, huge, previous=early, **options).work.room("team").let_through == 20


@pytest.mark.parametrize(("policy", "held"), [("TerminatingOrFailed", 1), ("Failed", 0)])
def test_a_terminating_pod_is_not_its_jobs_and_leaves_the_load_when_quotas_stop_counting_it(policy, held):
    train, dying = job("a", "team", podReplacementPolicy=policy), pod_of_job("one", NOW)
    seen = look(NOW, [created(train, NOW, active=1)], [dying], limit=None)
    dying["metadata"] |= {"deletionTimestamp": rfc3339(NOW + 30 * SECOND), "deletionGracePeriodSeconds": 30}
    for seconds, running, ended in ((1, 1, 0), (61, 0, 1)):
        seen = look(NOW + seconds * SECOND, [created(train, NOW, terminating=1)], [dying], previous=seen)
        assert [len(rows) for rows in (seen.snapshot.running, seen.snapshot.finished)] == [running, ended]
        assert seen.snapshot.floors.tolist() == [held * (running + 1)]


@pytest.mark.parametrize(("used", "counted"), [(0, 0), (1, 1), (5, 1)])
def test_a_replacement_gets_room_at_once_beside_a_dead_pod_for_as_long_as_the_quota_counts_that(used, counted):
    train, dead = job("a", "team"), pod_of_job("one", NOW)
    seen = look(NOW, [created(train, NOW, active=1)], [dead], limit=1)
    dead["metadata"] |= {"deletionTimestamp": rfc3339(NOW), "deletionGracePeriodSeconds": 0}
    ours = quota("cics-batch", counted, used=used)
    seen = look(NOW + SECOND, [created(train, NOW, terminating=1)], [dead], quotas=[ours], previous=seen)
    assert seen.snapshot.floors.tolist() == [counted + 1]


def test_a_suspended_job_keeps_its_delay():
    held = look(NOW + 5 * HOUR, [created(job("a", "team"), NOW)], previous=look(NOW, [created(job("a", "team"), NOW)]))
    suspended = look(NOW + 5 * HOUR, [created(job("a", "team", suspend=True), NOW)], previous=held)
    resumed = look(NOW + 9 * HOUR, [created(job("a", "team"), NOW)], previous=suspended)
    assert resumed.snapshot.waiting.submitted_s.tolist() == [(NOW + 4 * HOUR).timestamp()]


def test_a_job_whose_earlier_holds_are_forgotten_is_not_held_again_and_is_not_late():
    later_wave = [created(job("a", "team", completions=9), NOW - 72 * HOUR, succeeded=3)]
    seen = look(NOW, later_wave)
    assert (seen.snapshot.floors.tolist(), delay_of(seen).reported_s(23 * 3600)) == ([1], 0)


def test_the_time_after_a_dead_operators_limits_were_lifted_is_no_delay():
    waves = job("a", "team", completions=99)
    kept, back = stored(look(NOW + HOUR, [created(waves, NOW)])), NOW + 50 * HOUR
    seen = look(back, [created(waves, NOW, succeeded=48, active=1)], [pod_of_job("p", back)], limit=None, previous=kept)
    assert 3600 <= delay_of(seen).total_s <= 3600 + 75 * 60


@pytest.mark.parametrize("flexible", [True, False])
def test_a_node_that_takes_no_pods_is_counted_together_with_those_that_it_has(flexible):
    nodes = {"closed": Node({"cpu": 64}, False, False), "open": Node({"cpu": 48}, True, False)}
    pods = [pod_of_job(node, NOW, cpu="30", node=node) for node in ("closed", "deleted")]
    for each in pods:
        each["metadata"]["namespace"] = "team" if flexible else "web"
    snapshot = look(NOW, pods=pods, nodes=nodes, spec=shaping_spec(capacity=None)).snapshot
    assert snapshot.capacity - snapshot.inflexible_reserved - snapshot.running.amount.sum() == 48
