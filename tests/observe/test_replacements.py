"""Which gated pods of a Job pass because they replace one that it has lost."""

from datetime import timedelta

import pytest

from tests.support.gated import fate, gated, look_at_pods, running
from tests.support.kube import job
from tests.support.objects import NOW, created, pod_of_job, stored

HELD = 23.0
EARLIER = NOW - timedelta(hours=1)
ON_SPOT_NODES = {"rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget"}]}]}


def train(pods=1, **status):
    return [created(job("a", "team", pods=pods), NOW, **status)]


def started(name):
    return running(pod_of_job(name, NOW))


def new(name, at=NOW):
    return gated(pod_of_job(name, at, node=""), at)


def told_to_wait(name):
    return new(name) | {"status": {"conditions": [{"type": "cics.dev/Held", "status": "True"}]}}


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_lost_pod_is_replaced_at_once(is_restarted):
    seen = look_at_pods(started("one"), started("two"), jobs=train(2, active=2))
    before = stored(seen) if is_restarted else seen
    seen = look_at_pods(started("one"), jobs=train(2, active=1, failed=1), previous=before)
    seen = look_at_pods(started("one"), new("three"), jobs=train(2, active=2, failed=1), previous=seen)
    assert fate(seen, new("three")) == "Replacement"


def test_a_pod_that_started_and_was_lost_between_two_looks_is_replaced_at_once():
    seen = look_at_pods(jobs=train())
    seen = look_at_pods(new("two"), jobs=train(active=1, failed=1), previous=seen)
    assert fate(seen, new("two")) == "Replacement"


def test_only_as_many_pass_as_were_lost():
    pods = [new("one"), new("two"), new("three")]
    seen = look_at_pods(*pods, jobs=train(3, active=3, failed=1))
    seen = look_at_pods(*pods, jobs=train(3, active=3, failed=1), previous=seen)
    assert [fate(seen, each) for each in pods] == ["Replacement", HELD, HELD]


def test_failures_that_were_made_good_before_a_restart_let_no_later_wave_pass():
    seen = look_at_pods(started("one"), jobs=train(active=1, failed=3))
    seen = look_at_pods(new("two"), jobs=train(active=1, failed=3), previous=seen)
    assert fate(seen, new("two")) == HELD


def test_a_restart_releases_no_pod_that_was_told_to_wait():
    seen = look_at_pods(told_to_wait("one"), jobs=train(active=1, failed=3))
    assert fate(seen, new("one")) == HELD


def test_deleting_a_held_pod_does_not_let_the_next_one_pass():
    seen = look_at_pods(new("one"), jobs=train(active=1))
    seen = look_at_pods(jobs=train(failed=1), previous=seen)
    seen = look_at_pods(new("two"), jobs=train(active=1, failed=1), previous=seen)
    assert fate(seen, new("two")) == HELD


def ignoring_evictions(pods=1, at=NOW, **status):
    return [created(job("a", "team", pods=pods, podFailurePolicy=ON_SPOT_NODES), at, **status)]


def test_a_loss_that_the_job_ignores_is_replaced_at_once():
    seen = look_at_pods(started("one"), jobs=ignoring_evictions(active=1))
    seen = look_at_pods(new("two"), jobs=ignoring_evictions(active=1), previous=seen)
    assert fate(seen, new("two")) == "Replacement"


def test_a_loss_that_the_job_ignores_is_replaced_at_once_after_a_restart():
    seen = look_at_pods(new("two"), jobs=ignoring_evictions(at=EARLIER, active=1))
    assert fate(seen, new("two")) == "Replacement"


@pytest.mark.parametrize("left", [0, 1])
def test_an_ignored_loss_is_replaced_at_once_although_a_restart_came_before_the_replacement(left):
    pods = [started("one")] * left
    seen = look_at_pods(*pods, jobs=ignoring_evictions(left + 1, at=EARLIER, active=left))
    seen = look_at_pods(*pods, new("two"), jobs=ignoring_evictions(left + 1, at=EARLIER), previous=seen)
    assert fate(seen, new("two")) == "Replacement"


def test_after_a_restart_an_ignored_loss_is_replaced_while_the_rest_of_the_first_wave_waits():
    seen = look_at_pods(new("one", EARLIER), new("two"), jobs=ignoring_evictions(2, at=EARLIER, active=2))
    assert fate(seen, new("one")) <= HELD
    assert fate(seen, new("two")) == "Replacement"


def test_a_first_wave_that_comes_late_is_held_although_the_job_ignores_losses():
    jobs = ignoring_evictions(at=EARLIER)
    seen = look_at_pods(jobs=jobs, now=EARLIER)
    seen = look_at_pods(new("one"), jobs=jobs, previous=seen)
    assert fate(seen, new("one")) == HELD
    restarted = look_at_pods(told_to_wait("one"), jobs=jobs)
    assert fate(restarted, new("one")) == HELD


def test_one_counted_failure_lets_one_pod_pass_although_the_job_ignores_others():
    pods = [new("one"), new("two"), new("three")]
    seen = look_at_pods(*pods, jobs=ignoring_evictions(3, active=3, failed=1))
    assert [fate(seen, each) for each in pods] == ["Replacement", HELD, HELD]


def test_the_first_wave_of_a_job_that_ignores_losses_is_held_although_part_of_it_runs():
    jobs = ignoring_evictions(2, active=2)
    seen = look_at_pods(new("one"), new("two"), jobs=jobs)
    assert [fate(seen, new(name)) for name in ("one", "two")] == [HELD, HELD]
    seen = look_at_pods(started("one"), new("two"), jobs=jobs, previous=seen)
    assert fate(seen, new("two")) == HELD
    seen = look_at_pods(new("two"), jobs=ignoring_evictions(2, active=1, succeeded=1), previous=seen)
    assert fate(seen, new("two")) == HELD
