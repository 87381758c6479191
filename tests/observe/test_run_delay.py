"""A Job's delay in all, through the operator's own look and decision and a Job controller in a few lines."""

import random
from dataclasses import replace
from datetime import timedelta

import pytest
from pydantic import TypeAdapter

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.savings.ledger import Ledger, record
from cics_operator.enforcers.wanted import limits_of
from cics_operator.observe.delays import Delays
from tests.support.kube import job
from tests.support.ledgers import savings_of
from tests.support.objects import HOUR, created, look, pod_of_job, shaping_spec
from tests.support.snapshots import MIDNIGHT, dirty_mornings

STEP = timedelta(minutes=10)
STORED = TypeAdapter(Delays)


class Run:
    """One Job, submitted at the start of a dirty morning."""

    def __init__(self, parallelism, completions, length, *, restarts=0.0, seed=0, **spec):
        self.spec, self.length, self.random = shaping_spec(**spec), length, random.Random(seed)
        self.job, self.restarts = job("a", "team", parallelism=parallelism, completions=completions), restarts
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

    def _pass(self):
        memory = {"previous": self.seen}
        if self.seen and self.random.random() < self.restarts:
            memory = {"delays": STORED.validate_json(STORED.dump_json(self.seen.work.delays))}
        jobs = [created(self.job, MIDNIGHT, active=len(self.pods), succeeded=self.succeeded)]
        pods = [pod_of_job(name, at) for name, at in self.pods.items()]
        self.seen = look(self.now, jobs, pods, limit=self.limit, spec=self.spec, **memory)
        snapshot = replace(self.seen.snapshot, carbon=dirty_mornings())
        decision = decide(self.spec, self.state, snapshot, self.now)
        self.state, self.ledger = decision.state, record(self.ledger, snapshot, decision, self.now)
        self.limit = limits_of("batch", self.spec, snapshot, self.seen.work, decision, self.now).shares.get("team")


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
    counted = timedelta(seconds=run.seen.work.delays.runs["a"].total_s(0))
    assert timedelta(0) < run.delay <= counted <= run.delay + 4 * STEP


def test_waits_and_savings_count_every_wave_as_moved_by_the_runs_whole_delay():
    """Twelve dirty hours are moved into twelve clean ones, and the next twelve clean ones into dirty ones."""
    run = Run(1, 24, HOUR, slo={"maxDelay": "13h"})
    savings = savings_of(run.ledger, 48)
    assert savings.mean_wait_h == pytest.approx(run.delay / HOUR, abs=0.2) == pytest.approx(12, abs=0.6)
    assert savings.saved_pct == pytest.approx(0, abs=0.01)
