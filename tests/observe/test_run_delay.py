"""A Job's delay in all, through the operator's own look and decision and a Job controller in a few lines."""

import random
from dataclasses import replace
from datetime import timedelta

import pytest

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.model._power import PowerLimit
from cics_engine.savings.ledger import Ledger, record
from tests.support.kube import annotated, job
from tests.support.ledgers import savings_of
from tests.support.objects import (
    HOUR,
    OUR_REFUSAL,
    created,
    delay_of,
    look,
    pod_of_job,
    refusal,
    shaping_spec,
    stored,
    wanted,
)
from tests.support.snapshots import MIDNIGHT, dirty_mornings

STEP = timedelta(minutes=10)


class Run:
    """One Job, submitted at the start of a dirty morning."""

    def __init__(
        self, parallelism, completions, length, *, restarts=0.0, faults=(), seed=0, power_limits=(), notes=None, **spec
    ):
        """`faults` has, by step, how far the operator's clock is wrong, or None while it is dead."""
        self.faults, self.refusals, self.was_dead = dict(faults), {}, False
        self.power_limits, self.refused_at, self.started_at = power_limits, set(), {}
        self.spec, self.length, self.random = shaping_spec(**spec), length, random.Random(seed)
        self.job, self.restarts = job("a", "team", parallelism=parallelism, completions=completions), restarts
        self.job = annotated(self.job, **notes) if notes else self.job
        self.now, self.pods, self.succeeded, self.limit = MIDNIGHT, {}, 0, 0
        self.seen, self.state, self.ledger, self.delay = None, State(), Ledger(), timedelta(0)
        while self.succeeded < completions:
            self.pods = {name: at for name, at in self.pods.items() if not self._ends(at)}
            self._create_pods()
            self._pass()
            self._create_pods()
            self._pass()
            self.delay += STEP * (self._missing() > 0)
            self.now += STEP

    def _ends(self, started):
        self.succeeded += (ends := self.now - started >= self.length)
        return ends

    def _missing(self):
        return min(self.job["spec"]["parallelism"], self.job["spec"]["completions"] - self.succeeded) - len(self.pods)

    def _create_pods(self):
        while self._missing() > 0 and (self.limit is None or len(self.pods) + 1 <= self.limit):
            self.pods[f"pod-{self.succeeded + len(self.pods)}"] = self.now
        self.started_at |= self.pods
        if self._missing() > 0:
            self.refused_at.add(self.now)
            self.refusals["a"] = refusal(OUR_REFUSAL, self.now)

    def _pass(self):
        step = (self.now - MIDNIGHT) // STEP
        if (error := self.faults.get(step, timedelta(0))) is None:
            self.was_dead = True
            # The release job comes one step after the operator's death.
            if self.faults.get(step - 1, 0) is None:
                self.limit = None
            return
        memory, now = {"previous": self.seen}, self.now + error
        if self.seen and (self.random.random() < self.restarts or self.was_dead):
            memory = {"previous": stored(self.seen)}
        jobs = [created(self.job, MIDNIGHT, active=len(self.pods), succeeded=self.succeeded)]
        pods = [pod_of_job(name, at) for name, at in self.pods.items()]
        power_limits = tuple(each for each in self.power_limits if now.timestamp() < each.end_s)
        given = {"refusals": self.refusals, "spec": self.spec, "power_limits": power_limits}
        self.seen = look(now, jobs, pods, limit=self.limit, **given, **memory)
        self.was_dead = False
        snapshot = replace(self.seen.snapshot, carbon=dirty_mornings(), power_limits=power_limits)
        decision = decide(self.spec, self.state, snapshot, now)
        self.state, self.ledger = decision.state, record(self.ledger, snapshot, decision, now)
        limit = wanted(self.seen, snapshot, decision, now)[0].tenants.get("team")
        self.limit = limit and limit.share


def test_twenty_hours_of_work_in_twenty_waves_takes_at_most_forty_four():
    run = Run(4, 80, HOUR)
    assert 12 * HOUR <= run.delay <= 24 * HOUR
    assert run.now - MIDNIGHT <= 44 * HOUR + STEP


@pytest.mark.parametrize("seed", range(8))
def test_no_run_loses_more_than_its_allowed_delay_whatever_its_waves_and_our_restarts(seed):
    draw = random.Random(seed)
    parallelism, allowed = draw.randint(1, 6), draw.choice((2, 5, 14))
    completions, length = parallelism * draw.randint(8, 20) - draw.randrange(parallelism), STEP * draw.randint(3, 12)
    run = Run(parallelism, completions, length, restarts=0.2, seed=seed, slo={"maxDelay": f"{allowed}h"})
    assert run.delay <= allowed * HOUR
    # After a restart, a hold that began meanwhile counts from the last save.
    counted = timedelta(seconds=delay_of(run.seen).total_s)
    assert timedelta(0) < run.delay <= counted <= run.delay + 4 * STEP


@pytest.mark.parametrize("length_h", [1, 3])
def test_a_due_job_keeps_its_room_between_waves_until_one_would_run_into_a_firm_limit(length_h):
    start, end = MIDNIGHT + 12 * HOUR, MIDNIGHT + 14 * HOUR
    limit = PowerLimit(start.timestamp(), end.timestamp(), watts=1.0, firm=True)
    notes = {"max_delay": "0", "expected_duration": f"{length_h}h"}
    run = Run(1, 16 // length_h, length_h * HOUR, power_limits=(limit,), notes=notes)
    before = sorted(at for at in run.started_at.values() if at < end)
    assert len(before) >= 10 // length_h and before[-1] + length_h * HOUR <= start
    assert not [at for at in run.refused_at if before[0] < at <= before[-1] or at > end + STEP]


@pytest.mark.parametrize("error_h", [-24 * 400, -30, -2, 2, 24 * 400])
def test_a_clock_that_is_wrong_for_a_while_does_not_make_a_run_lose_more(error_h):
    faults = dict.fromkeys((20, 21), error_h * HOUR)
    assert Run(2, 12, HOUR, faults=faults, slo={"maxDelay": "5h"}).delay <= 5 * HOUR


@pytest.mark.parametrize("seed", range(4))
def test_holds_that_begin_or_end_while_the_operator_is_dead_are_counted(seed):
    draw = random.Random(seed)
    deaths = [draw.randrange(1, 6) + 8 * number for number in range(30)]
    faults = dict.fromkeys(death + step for death in deaths for step in range(draw.randint(1, 3)))
    run = Run(2, 80, STEP * draw.randint(3, 5), faults=faults, slo={"maxDelay": "14h"})
    assert timedelta(0) < run.delay <= 14 * HOUR
    assert run.delay.total_seconds() <= delay_of(run.seen).total_s


def test_a_wave_that_the_release_job_may_have_let_in_adds_only_doubt():
    batch, died = job("a", "team", parallelism=1, completions=9), MIDNIGHT + HOUR
    last = look(died, [created(batch, MIDNIGHT, active=1)], [pod_of_job("a-1", MIDNIGHT)], limit=None)
    jobs, pods = [created(batch, MIDNIGHT, active=1, succeeded=1)], [pod_of_job("a-2", died + STEP)]
    delay = delay_of(look(died + 3 * STEP, jobs, pods, limit=None, previous=stored(last)))
    assert (delay.measured_s, delay.doubt_s) == (0, 3 * STEP.total_seconds())


def test_waits_and_savings_count_every_wave_as_moved_by_the_runs_whole_delay():
    """Twelve dirty hours are moved into twelve clean ones, and the next twelve clean ones into dirty ones."""
    run = Run(1, 24, HOUR, slo={"maxDelay": "13h"})
    savings = savings_of(run.ledger, 48)
    assert savings.mean_wait_h == pytest.approx(run.delay / HOUR, abs=0.2) == pytest.approx(12, abs=0.6)
    assert savings.saved_pct == pytest.approx(0, abs=0.01)


def test_a_pod_that_started_and_was_evicted_between_two_looks_is_replaced():
    batch = job("a", "team", pods=2)
    held = look(MIDNIGHT, [created(batch, MIDNIGHT)])
    evicted = look(MIDNIGHT + STEP, [created(batch, MIDNIGHT, failed=1)], previous=held)
    assert (held.work.room("team").floor, evicted.work.room("team").floor) == (0, 1)
