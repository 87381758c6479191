"""How much a Job waits for, and since when, in the cases that a control plane cannot be made to hold still."""

from datetime import UTC, datetime, timedelta

import pytest

from cics_engine.model.hours import rfc3339
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.pods import owner_of, parse_pod, request
from cics_operator.cluster.workloads import parse_job
from cics_operator.observe.observer import look_at
from tests.support.kube import job, pod

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)
SPEC = ShapingSpec.model_validate({"flexible": {"namespaceSelector": {}}, "carbon": {"neso": {}}, "capacity": 100})


def created(resource, at, **status):
    metadata = resource["metadata"] | {"uid": resource["metadata"]["name"], "creationTimestamp": rfc3339(at)}
    return resource | {"metadata": metadata, "status": status}


def pod_of_job(name, at):
    resource = created(pod(name, "team"), at)
    resource["metadata"]["ownerReferences"] = [{"kind": "Job", "name": "a", "uid": "a", "controller": True}]
    resource["spec"]["nodeName"] = "node"
    return resource


def look(now, jobs=(), pods=(), **options):
    inventory = Inventory(
        namespaces={"team": Namespace("", {}, False)},
        jobs={f"team/{each['metadata']['name']}": parse_job(each) for each in jobs},
        pods={f"team/{each['metadata']['name']}": parse_pod(each) for each in pods},
    )
    return look_at("batch", SPEC, inventory, now, own_namespace="cics", **options)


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
        ({"suspend": True}, {}, None),
        ({"managedBy": "kueue.x-k8s.io/multikueue"}, {}, None),
        ({}, {"conditions": [{"type": "FailureTarget", "status": "True"}]}, None),
    ],
)
def test_missing_pods_are_counted_as_the_job_controller_counts_them(spec, status, missing):
    parsed = parse_job(created(job("a", "team", **spec), NOW, **status))
    assert (parsed and parsed.missing) == missing


def test_a_later_wave_waits_from_when_it_was_first_wanted_and_that_outlives_a_restart():
    waves, began = job("a", "team", parallelism=1, completions=99), NOW - 72 * HOUR
    busy = look(NOW, [created(waves, began, succeeded=50, active=1)], [pod_of_job("one", NOW - HOUR)])
    short = [created(waves, began, succeeded=51)]
    held = look(NOW + HOUR, short, previous=busy)
    assert held.snapshot.waiting.submitted_s.tolist() == [(NOW + HOUR).timestamp()]
    assert held.snapshot.finished.ended_s.tolist() == [(NOW + HOUR).timestamp()]

    restarted = look(NOW + 5 * HOUR, short, short_since=held.work.short_since)
    admitted = look(NOW + 6 * HOUR, short, [pod_of_job("two", NOW + 6 * HOUR)], previous=restarted).snapshot
    assert (len(admitted.waiting), len(admitted.finished)) == (0, 0)
    assert (admitted.running.started_s - admitted.running.submitted_s).tolist() == [5 * 3600]


def test_a_wait_is_kept_for_a_pod_that_is_seen_after_its_job_has_counted_it():
    single, let_in = job("a", "team"), NOW + 6 * HOUR
    held = look(NOW, [created(single, NOW)])
    active = [created(single, NOW, active=1)]
    between = look(let_in, active, previous=held)
    assert len(between.snapshot.waiting) == 0

    seen = look(let_in, active, [pod_of_job("one", let_in)], previous=between)
    assert (seen.snapshot.running.started_s - seen.snapshot.running.submitted_s).tolist() == [6 * 3600]
    assert seen.work.short_since == {}


def test_a_wait_is_kept_while_a_pod_that_its_job_counts_as_finished_is_still_seen():
    pair, first, later = job("a", "team", pods=2), [pod_of_job("one", NOW)], NOW + 6 * HOUR
    held = look(NOW, [created(pair, NOW, active=1)], first)
    half_done = [created(pair, NOW, succeeded=1)]
    between = look(later, half_done, first, previous=held)
    assert look(later, half_done, previous=between).snapshot.waiting.submitted_s.tolist() == [NOW.timestamp()]


def test_a_job_whose_pods_never_match_its_status_does_not_wait_for_ever():
    busy, seen = job("a", "team", parallelism=2, completions=9999), look(NOW, [created(job("a", "team"), NOW)])
    for minute in range(5):
        now = NOW + HOUR + timedelta(minutes=minute)
        seen = look(now, [created(busy, NOW, succeeded=99, active=2)], [pod_of_job(f"p{minute}", now)], previous=seen)
    assert (seen.snapshot.running.started_s - seen.snapshot.running.submitted_s).tolist() == [0]


@pytest.mark.parametrize("error_h", [30, 24 * 400, -30, -24 * 400])
def test_a_pod_first_seen_under_a_wrong_clock_is_not_late_or_long_running_once_the_clock_is_right(error_h):
    single, let_in = [created(job("a", "team"), NOW)], NOW + HOUR
    held = look(let_in + error_h * HOUR, single, previous=look(NOW, single))
    active, pods = [created(job("a", "team"), NOW, active=1)], [pod_of_job("one", let_in)]
    wrong = look(let_in + error_h * HOUR, active, pods, previous=held)

    right = look(let_in + timedelta(minutes=1), active, pods, previous=wrong).snapshot
    assert right.running.started_s.tolist() == [let_in.timestamp()]
    assert NOW.timestamp() <= right.running.submitted_s[0] <= let_in.timestamp()
    assert len(right.finished) == 0


def test_a_running_pod_keeps_its_times_through_a_clock_that_is_set_back_for_a_while():
    active, pods = [created(job("a", "team"), NOW, active=1)], [pod_of_job("one", NOW + HOUR)]
    seen = first = look(NOW + HOUR, active, pods)
    for now in (NOW - 30 * HOUR, NOW + 2 * HOUR):
        seen = look(now, active, pods, previous=seen)
    assert seen.work.admitted == first.work.admitted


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


def test_runs_of_one_thing_share_an_owner():
    def owner(name, **more):
        return owner_of({"namespace": "team", "name": name} | more)

    assert owner("report-20260301") == owner("report-20260302") != owner("train-20260301")
    assert owner("a", labels={"cics.dev/owner": "ada"}) == owner("b", labels={"cics.dev/owner": "ada"})
