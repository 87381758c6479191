"""What the further steps would add on a backtest's own log: each workload's hour, known lengths, and pausing."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine.backtest.cluster import Starts, simulate
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.scoring import score
from cics_engine.backtest.shaped import Shaped
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Strategy

_WEEK_S = 7 * DAY_S


@dataclass(frozen=True)
class Step:
    name: str
    """`gate`, `lengths` or `pausing`. Each includes those before it."""
    saved_pct: float
    added_pct: float
    """In points, over the step before."""
    mean_wait_h: float


@dataclass(frozen=True)
class Steps:
    scored_from_s: float
    scored_until_s: float
    saved_pct: float
    """As the backtest was configured, in that period."""
    steps: tuple[Step, ...]


def further_steps(backtest: Backtest) -> Steps:
    """Replays each step that the backtest did not take. To save time, a long log is judged on one typical week."""
    scenario, settings, summary = backtest.scenario, backtest.settings, backtest.summary
    is_gated = scenario.admission is Admission.GATE and settings.strategy is Strategy.ADAPTIVE
    taken = {"gate": is_gated, "lengths": scenario.told_lengths, "pausing": scenario.pausable}
    max_delay_s, unshaped, saved_pct = settings.slo.max_delay.total_seconds(), summary.unshaped, summary.saved_pct
    if not all(taken.values()) and (week := _typical_week(backtest)):
        scenario, starts = week
        unshaped = score(scenario, simulate(scenario, Unshaped()), max_delay_s)
        saved_pct = score(scenario, starts, max_delay_s).saved_pct(unshaped)
    steps, before_pct = [], saved_pct
    adaptive = settings.model_copy(update={"strategy": Strategy.ADAPTIVE})
    for name in (name for name, is_taken in taken.items() if not is_taken):
        taken[name] = True
        case = replace(scenario, admission=Admission.GATE, told_lengths=taken["lengths"], pausable=taken["pausing"])
        result = score(case, simulate(case, Shaped(case, adaptive)), max_delay_s)
        steps.append(Step(name, pct := result.saved_pct(unshaped), pct - before_pct, result.mean_wait_h))
        before_pct = pct
    return Steps(scenario.scored_from_s, scenario.end_s, saved_pct, tuple(steps))


def _typical_week(backtest: Backtest) -> tuple[Scenario, Starts] | None:
    """The week that saved most nearly what the whole log did, after a week of warm-up, and the starts of its jobs."""
    scenario, hours, jobs = backtest.scenario, backtest.hours, backtest.scenario.jobs
    firsts_s = np.arange(np.ceil(scenario.scored_from_s / DAY_S) * DAY_S, scenario.end_s - _WEEK_S + 1, _WEEK_S)
    work = np.r_[0.0, (jobs.amount * jobs.seconds).cumsum()]
    firsts_s = firsts_s[np.diff(work[jobs.submitted_s.searchsorted([firsts_s, firsts_s + _WEEK_S])], axis=0)[0] > 0]
    if len(firsts_s) < 2:
        return None
    weeks = (firsts_s // HOUR_S - hours.first_hour).astype(int)[:, None] + np.arange(168)
    shaped, unshaped = (
        (load * hours.carbon)[weeks].sum(axis=1) / np.maximum(load[weeks].sum(axis=1), 1e-9)
        for load in (hours.batch, hours.batch_unshaped)
    )
    first_s = float(
        firsts_s[np.abs(100 * (1 - shaped / np.maximum(unshaped, 1e-9)) - backtest.summary.saved_pct).argmin()]
    )
    first, last = jobs.submitted_s.searchsorted([first_s - _WEEK_S, first_s + _WEEK_S]).tolist()
    week = replace(scenario, jobs=jobs.part(slice(first, last)))
    starts = backtest.starts.where((backtest.starts.job >= first) & (backtest.starts.job < last))
    return replace(week, warmup_s=first_s - week.start_s), replace(starts, job=starts.job - first)
