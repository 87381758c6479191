"""The backtest starts what the record starts, in the parts that the log allows, on one cluster as in a fleet."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.cluster import STEP_S, simulate
from cics_engine.backtest.fleet import Dispatched, Fleet, simulate_fleet
from cics_engine.backtest.peers import candidates
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.backtest.shaped import Shaped
from tests.support.job_logs import job_log, random_rows, scenario
from tests.support.snapshots import settings

pytestmark = pytest.mark.long


def crowded(seed, days=4, **fields):
    """Jobs of up to 16 cores, of which the clean hours cannot take all."""
    rows = [(at, hours / 2, 2 * cores, team) for at, hours, cores, team in random_rows(days, seed)]
    return scenario(days, jobs=job_log(*rows), **{"capacity": 75.0, "admission": Admission.GATE} | fields)


def rows_of(starts):
    return sorted(zip(starts.start_s.tolist(), starts.job.tolist(), starts.amount.tolist(), strict=True))


@pytest.mark.parametrize("strategy", ["Adaptive", "DayAhead"])
def test_no_part_of_a_job_starts_while_the_record_holds_it(strategy):
    days = 4 if strategy == "Adaptive" else 18
    case, held = crowded(0, days), set()

    def witness(now, snapshot, decision):
        decided = decision.workloads
        # What falls due within the step is let in then.
        is_held = decided.held & (decided.latest_start_s > now.timestamp() + STEP_S)
        held.update((now.timestamp(), at_s) for at_s in snapshot.waiting.submitted_s[is_held].tolist())

    starts = simulate(case, Shaped(case, settings(strategy=strategy), witness))
    started = zip((starts.start_s // STEP_S * STEP_S).tolist(), case.jobs.submitted_s[starts.job].tolist(), strict=True)
    assert len(held) > 100
    assert held.isdisjoint(started)


@pytest.mark.parametrize("admission", list(Admission))
def test_gangs_start_whole_and_pods_in_whole_pods(admission):
    case = crowded(1, admission=admission)
    jobs = case.jobs
    assert len(replay(replace(case, gangs=True), settings()).starts.job) == len(jobs)

    in_halves = replace(case, jobs=replace(jobs, pods=np.full(len(jobs), 2)))
    starts = replay(in_halves, settings()).starts
    assert set(starts.amount / jobs.amount[starts.job]) <= {0.5, 1.0}
    assert np.bincount(starts.job, starts.amount) == pytest.approx(jobs.amount)


def test_the_peers_start_gangs_whole_too():
    case = crowded(2, days=3, gangs=True)
    policies = {name: policy for name, _, policy in candidates(case, max_delay_s=24 * 3600.0)}
    assert {len(simulate(case, policy).job) for policy in policies.values()} == {len(case.jobs)}


@pytest.mark.parametrize(
    ("spec", "fields"),
    [
        ({}, {}),
        ({"headroom": 0, "passSmallest": 0}, {}),
        ({"slo": {"maxBacklog": 50, "maxDelay": "8h"}}, {"gangs": True}),
        ({"costs": {"peakPerKilowattDay": 0.3}, "weights": {"team-1": 3}}, {"told_lengths": True}),
    ],
)
def test_a_fleet_of_one_makes_the_same_starts_as_a_single_cluster(spec, fields):
    case = crowded(3, **fields)
    fleet = Fleet.of(["only"], [case], case.warmup_s)
    (dispatched,) = simulate_fleet(fleet, Dispatched(fleet, settings(**spec)))
    alone = replay(case, settings(**spec))
    assert alone.summary.held_pct > 20
    assert rows_of(dispatched) == rows_of(alone.starts)
