"""Services, quotas and pods that come and go beside held Jobs."""

from datetime import timedelta

import pytest

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.nodes import parse_node
from cics_operator.enforcers.quota.refusals import REFUSALS
from tests.support.kube import job, pod
from tests.support.objects import (
    HOUR,
    NOW,
    OUR_REFUSAL,
    created,
    delay_of,
    look,
    memory_quota,
    pod_of_job,
    refusal,
    stored,
)
from tests.support.pooled import node

MINUTE = timedelta(minutes=1)
THEIRS = "exceeded quota: memory, requested: requests.memory=1Gi, used: requests.memory=4Gi, limited: x=4Gi"
HELD = [created(job("a", "team"), NOW)]


def database(**metadata):
    owner = {"kind": "Cluster", "name": "db", "uid": "db", "controller": True}
    resource = created(pod("db-1", "team"), NOW)
    resource["metadata"] |= {"ownerReferences": [owner]} | metadata
    resource["spec"] |= {"restartPolicy": "Always", "nodeName": "node"}
    return resource


def test_a_service_that_only_its_pod_shows_is_remembered_for_a_day_even_across_a_restart():
    terminating = look(NOW, pods=[database(deletionTimestamp=rfc3339(NOW + MINUTE))])
    gone = look(NOW + 23 * HOUR, previous=stored(terminating))
    assert (terminating.scope.tenants, gone.scope.tenants) == ((), ())
    assert look(NOW + 25 * HOUR, previous=gone).scope.tenants == ("team",)


def test_a_delay_outlasts_a_time_in_which_the_namespace_is_not_shaped():
    seen = look(NOW, HELD)
    for hours, pods in ((5, []), (5, [database()]), (20, []), (30, []), (31, [])):
        seen = look(NOW + hours * HOUR, HELD, pods, previous=seen)
    assert delay_of(seen).total_s == 6 * 3600


def test_a_job_that_came_after_the_last_look_counts_from_it_though_the_api_servers_clock_is_behind():
    late = [created(job("a", "team"), NOW - 5 * MINUTE)]
    assert delay_of(look(NOW + 10 * MINUTE, late, previous=look(NOW))).total_s == 600


def test_a_restart_does_not_move_the_time_since_which_a_job_is_held():
    first = look(NOW + timedelta(seconds=0.9), HELD)
    second = look(NOW + timedelta(seconds=61.2), HELD, previous=first)
    restarted = look(NOW + timedelta(seconds=70.6), HELD, previous=stored(second))
    assert restarted.snapshot.waiting.submitted_s.tolist() == second.snapshot.waiting.submitted_s.tolist()


def test_unobserved_time_counts_only_until_the_release_job_must_have_run():
    seen = look(NOW + 9 * HOUR, HELD, limit=None, previous=look(NOW, HELD))
    seen = look(NOW + 10 * HOUR, HELD, limit=None, previous=seen)
    assert delay_of(seen).total_s <= 75 * 60


def test_an_idle_spark_driver_gets_room_that_is_nobody_elses():
    driver = created(pod("driver", "team", labels={"spark-role": "driver"}), NOW)
    driver["spec"]["nodeName"] = "node"
    seen = look(NOW + 5 * HOUR, pods=[driver], previous=look(NOW, pods=[driver]))
    assert (len(seen.snapshot.waiting), seen.work.room("team").let_through) == (0, 64)


@pytest.mark.parametrize(
    ("message", "selector", "widened"), [("1 Insufficient cpu", {}, 0), ("1 didn't match selector", {"no": "such"}, 1)]
)
def test_a_limit_is_not_widened_for_pods_that_are_next_in_line(message, selector, widened):
    pending, busy = pod_of_job("one", NOW - HOUR, node=""), pod_of_job("busy", NOW, cpu="100")
    pending["spec"]["nodeSelector"] = selector
    pending["status"]["conditions"] = [{"type": "PodScheduled", "status": "False", "message": message}]
    nodes = {"node": parse_node(node("node", cpu="100"))}
    assert look(NOW, pods=[pending, busy], nodes=nodes).work.room("team").unbudgeted == widened


@pytest.mark.parametrize(("used", "held"), [("4Gi", 0), ("3Gi", 1)])
def test_a_job_that_two_quotas_refuse_in_turn_is_ours_only_once_the_other_has_room(used, held):
    latest = None
    for minutes, cause in enumerate((OUR_REFUSAL, THEIRS, OUR_REFUSAL, OUR_REFUSAL)):
        latest = REFUSALS.chosen(latest, {}, refusal(cause, NOW + minutes * MINUTE))
    seen = look(NOW + 5 * MINUTE, HELD, refusals={"a": latest}, quotas=[memory_quota(used)])
    assert len(seen.snapshot.waiting) == held


def test_room_that_is_kept_for_a_replacement_and_stands_free_lets_nobody_else_in():
    running = look(NOW, [created(job("a", "team"), NOW, active=1)], [pod_of_job("one", NOW)])
    lost = look(NOW + MINUTE, HELD, previous=running)
    assert len(look(NOW + 2 * MINUTE, HELD, limit=1, previous=lost).snapshot.waiting) == 0
    assert len(look(NOW + 2 * MINUTE, HELD, limit=0, previous=lost).snapshot.waiting) == 1


def test_a_failed_index_does_not_excuse_our_hold_on_the_others():
    indexed = job("a", "team", parallelism=4, completions=40, completionMode="Indexed", backoffLimitPerIndex=9)
    seen = look(NOW, [created(indexed, NOW, failed=7)])
    assert delay_of(seen).is_held
    assert "BackingOff" not in [finding.reason for finding in seen.findings]


def test_a_pod_whose_image_cannot_be_pulled_takes_capacity_and_no_budget():
    stuck = pod_of_job("one", NOW - HOUR, cpu="8")
    waiting = {"name": "work", "state": {"waiting": {"reason": "ImagePullBackOff"}}}
    stuck["status"] = {"phase": "Pending", "containerStatuses": [waiting]}
    seen = look(NOW, [created(job("a", "team", "8"), NOW - HOUR, active=1)], [stuck])
    assert (len(seen.snapshot.running), seen.snapshot.inflexible_reserved, seen.work.room("team").unbudgeted) == (
        0,
        8,
        8,
    )
    assert "Job team/a cannot be started" in {f.reason: f.problem for f in seen.findings}["CannotStart"]
