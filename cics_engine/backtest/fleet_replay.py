"""A backtest of a fleet: its jobs run at home and dispatched, and what the difference comes to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cics_engine._accounts.account import Account
from cics_engine.backtest._accounts import Ran, Watts, accounts_of
from cics_engine.backtest._held import held_pct, job_waits_h
from cics_engine.backtest.cluster import Progress, Starts, simulate
from cics_engine.backtest.fleet import AtHome, CleanestNow, Dispatched, Fleet, simulate_fleet
from cics_engine.backtest.scoring import emitted
from cics_engine.backtest.shaped import Shaped
from cics_engine.errors import InputError
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Settings, Strategy

CLEANEST_NOW = "the cleanest cluster now"


@dataclass(frozen=True)
class FleetScore:
    """Of the jobs submitted after the warm-up, against every job starting at home."""

    policy: str
    saved_pct: float
    by_place_pct: float
    """The part of the saving that comes from running elsewhere, at the times at which the work did run."""
    by_time_pct: float
    """The part that the same waits would have brought at home."""
    saved_kg: float
    g_per_kwh: float
    mean_wait_h: float
    late_pct: float
    work_pct: dict[str, dict[str, float]]
    """By home and then by cluster, the share of the home's unit-hours that ran there."""
    held_pct: float = 0.0
    """The share of jobs, by count, that wait over 15 minutes longer than at home."""


@dataclass(frozen=True, eq=False)
class FleetBacktest:
    fleet: Fleet
    settings: Settings
    starts: Sequence[Starts]
    """By the cluster on which they ran."""
    score: FleetScore
    others: tuple[FleetScore, ...]
    accounts: Sequence[tuple[Account, ...]] = ()
    """By the cluster on which the work ran, one for each month of the scored days."""


def replay_fleet(
    fleet: Fleet,
    settings: Settings,
    *,
    shape: bool = True,
    min_gain: float = 0.0,
    compare: bool = False,
    progress: Progress | None = None,
) -> FleetBacktest:
    """`min_gain` is the share of its carbon that a job must save to leave home. Only Adaptive moves jobs at all."""
    jobs = fleet.jobs
    if not (jobs.amount * jobs.seconds)[jobs.submitted_s >= fleet.clusters[0].scored_from_s].any():
        raise InputError("warm-up", "no work is submitted after it, so there is nothing to score")
    starts = at_home = simulate_fleet(fleet, AtHome(fleet), None if shape else progress)
    if shape and settings.strategy is Strategy.ADAPTIVE:
        starts = simulate_fleet(fleet, Dispatched(fleet, settings, min_gain), progress)
    elif shape:
        starts = [_shaped_at_home(fleet, index, settings) for index in range(len(fleet.names))]
    schedules = {settings.strategy.value if shape else "None": starts}
    if compare:
        schedules[CLEANEST_NOW] = simulate_fleet(fleet, CleanestNow(fleet))
    own, *others = (_score(policy, fleet, settings, each, at_home) for policy, each in schedules.items())
    ran = [Ran(*each) for each in zip(fleet.clusters, starts, at_home, strict=True)]
    return FleetBacktest(fleet, settings, starts, own, tuple(others), accounts_of(ran, settings, Watts.of(settings)))


def _shaped_at_home(fleet: Fleet, index: int, settings: Settings) -> Starts:
    whole, rows = fleet.clusters[index], np.flatnonzero(fleet.home == index)
    own = replace(whole, jobs=whole.jobs.part(rows))
    own = replace(own, warmup_s=max(whole.scored_from_s - own.start_s, 0.0))
    starts = simulate(own, Shaped(own, settings))
    return replace(starts, job=rows[starts.job])


def _carbon(fleet: Fleet, schedule: Sequence[Starts]) -> tuple[float, float]:
    """What the scored work emitted where it ran, and what it would have at home in the same hours."""
    there = at_home = 0.0
    for scenario, starts in zip(fleet.clusters, schedule, strict=True):
        starts = starts.where(fleet.jobs.submitted_s[starts.job] >= scenario.scored_from_s)
        there += float(starts.amount @ emitted(scenario, starts.start_s, starts.ends_s(fleet.jobs)))
        for index, home in enumerate(fleet.clusters):
            own = starts.where(fleet.home[starts.job] == index)
            at_home += float(own.amount @ emitted(home, own.start_s, own.ends_s(fleet.jobs)))
    return there, at_home


def _score(
    policy: str, fleet: Fleet, settings: Settings, schedule: Sequence[Starts], unshaped: Sequence[Starts]
) -> FleetScore:
    jobs, first, count = fleet.jobs, fleet.clusters[0], len(fleet.names)
    (there, at_home), before = _carbon(fleet, schedule), max(_carbon(fleet, unshaped)[0], 1e-9)
    starts, cluster = Starts.joined(list(schedule)), np.repeat(np.arange(count), [len(s.job) for s in schedule])
    work = starts.amount * starts.lengths_s(jobs) / HOUR_S * (jobs.submitted_s[starts.job] >= first.scored_from_s)
    wait_s = starts.start_s - jobs.submitted_s[starts.job]
    flows = np.bincount(fleet.home[starts.job] * count + cluster, work, count**2).reshape(count, count)
    flows = 100 * flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-9)
    return FleetScore(
        policy,
        saved_pct=100 * (1 - there / before),
        by_place_pct=100 * (at_home - there) / before,
        by_time_pct=100 * (1 - at_home / before),
        saved_kg=Watts.of(settings).flexible * (before - there) / 1e6,
        g_per_kwh=there / float(work.sum()),
        mean_wait_h=float(work @ wait_s / work.sum()) / HOUR_S,
        late_pct=100 * float(work[wait_s > settings.slo.max_delay.total_seconds()].sum() / work.sum()),
        work_pct={
            home: dict(zip(fleet.names, row, strict=True))
            for home, row in zip(fleet.names, flows.tolist(), strict=True)
        },
        held_pct=held_pct(job_waits_h(first, schedule), job_waits_h(first, unshaped)),
    )
