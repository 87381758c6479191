"""What other settings would do on a backtest's own log: further steps, `passSmallest` and `carbonPerTonne`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cics_engine.backtest._accounts import Ran
from cics_engine.backtest._carbon_prices import CarbonPrice, carbon_prices
from cics_engine.backtest._held import held_pct, job_waits_h
from cics_engine.backtest.cluster import Starts, simulate
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.scoring import score
from cics_engine.backtest.shaped import Shaped
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Settings, Strategy

_WEEK_S = 7 * DAY_S
# The values of `passSmallest` that are tried beside the backtest's own. Each costs a replay.
_SHARES = (0.0, 0.02, 0.2)


@dataclass(frozen=True)
class Step:
    name: str
    """`gate`, `lengths` or `pausing`. Each includes those before it."""
    saved_pct: float
    added_pct: float
    """In points, over the step before."""
    mean_wait_h: float
    held_pct: float = 0.0


@dataclass(frozen=True)
class TradeOff:
    """What one value of `passSmallest` comes to, under Adaptive and gates, whatever the backtest itself used."""

    pass_smallest: float
    saved_pct: float
    held_pct: float


@dataclass(frozen=True)
class Steps:
    scored_from_s: float
    scored_until_s: float
    saved_pct: float
    """As the backtest was configured, in that period."""
    steps: tuple[Step, ...]
    held_pct: float = 0.0
    trade_offs: tuple[TradeOff, ...] = ()
    """For that period, in order of `pass_smallest`."""
    carbon_prices: tuple[CarbonPrice, ...] = ()
    """For that period. Empty unless the bill depends on when work runs."""


class _Figures(NamedTuple):
    saved_pct: float
    held_pct: float
    mean_wait_h: float


class _Period:
    """The part of a log on which other settings are judged."""

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self.scenario = scenario
        self._max_delay_s = settings.slo.max_delay.total_seconds()
        self.unshaped = unshaped = simulate(scenario, Unshaped())
        self._unshaped = score(scenario, unshaped, self._max_delay_s)
        self._unshaped_waits_h = job_waits_h(scenario, [unshaped])

    def figures_of(self, starts: Starts) -> _Figures:
        result = score(self.scenario, starts, self._max_delay_s)
        held = held_pct(job_waits_h(self.scenario, [starts]), self._unshaped_waits_h)
        return _Figures(result.saved_pct(self._unshaped), held, result.mean_wait_h)

    def under_gates(self, settings: Settings, *, told_lengths: bool, pausable: bool) -> _Figures:
        case = replace(self.scenario, admission=Admission.GATE, told_lengths=told_lengths, pausable=pausable)
        return self.figures_of(simulate(case, Shaped(case, settings)))


def further_steps(backtest: Backtest) -> Steps:
    """Replays each step that the backtest did not take. To save time, a long log is judged on one typical week."""
    return steps_for(backtest.scenario, backtest.settings)


def steps_for(scenario: Scenario, settings: Settings) -> Steps:
    """The same without the backtest itself, so that both can be replayed at once."""
    scenario = _typical_week(scenario) or scenario
    period = _Period(scenario, settings)
    as_configured = Ran(scenario, simulate(scenario, Shaped(scenario, settings)), period.unshaped)
    configured = period.figures_of(as_configured.starts)
    adaptive = settings.model_copy(update={"strategy": Strategy.ADAPTIVE})
    is_gated = scenario.admission is Admission.GATE and settings.strategy is Strategy.ADAPTIVE

    taken = {"gate": is_gated, "lengths": scenario.told_lengths, "pausing": scenario.pausable}
    steps: list[Step] = []
    for name in [name for name, is_taken in taken.items() if not is_taken]:
        taken[name] = True
        figures = period.under_gates(adaptive, told_lengths=taken["lengths"], pausable=taken["pausing"])
        before = steps[-1] if steps else configured
        steps.append(Step(name, added_pct=figures.saved_pct - before.saved_pct, **figures._asdict()))

    gated = configured if is_gated else steps[0]
    trade_offs = {adaptive.pass_smallest: TradeOff(adaptive.pass_smallest, gated.saved_pct, gated.held_pct)}
    for share in set(_SHARES).difference(trade_offs):
        changed = adaptive.model_copy(update={"pass_smallest": share})
        figures = period.under_gates(changed, told_lengths=scenario.told_lengths, pausable=scenario.pausable)
        trade_offs[share] = TradeOff(share, figures.saved_pct, figures.held_pct)
    return Steps(
        scored_from_s=scenario.scored_from_s,
        scored_until_s=scenario.end_s,
        saved_pct=configured.saved_pct,
        steps=tuple(steps),
        held_pct=configured.held_pct,
        trade_offs=tuple(trade_offs[share] for share in sorted(trade_offs)),
        carbon_prices=carbon_prices(as_configured, settings),
    )


def _typical_week(scenario: Scenario) -> Scenario | None:
    """Of the weeks with work, that with the median daily swing of carbon, and its warm-up. None in a short log."""
    jobs = scenario.jobs
    firsts_s = np.arange(np.ceil(scenario.scored_from_s / DAY_S) * DAY_S, scenario.end_s - _WEEK_S + 1, _WEEK_S)
    work_before = np.append(0.0, (jobs.amount * jobs.seconds).cumsum())
    begins, ends = jobs.submitted_s.searchsorted([firsts_s, firsts_s + _WEEK_S])
    firsts_s = firsts_s[work_before[ends] > work_before[begins]]
    if len(firsts_s) < 2:
        return None

    def swing(first_s: float) -> float:
        first_hour = int(first_s // HOUR_S)
        by_day = scenario.carbon_over(range(first_hour, first_hour + 7 * 24)).reshape(7, 24)
        return float(np.ptp(by_day, axis=1).mean() / max(by_day.mean(), 1e-9))

    first_s = sorted(firsts_s.tolist(), key=swing)[len(firsts_s) // 2]
    first, last = jobs.submitted_s.searchsorted([first_s - _WEEK_S, first_s + _WEEK_S]).tolist()
    week = replace(scenario, jobs=jobs.part(slice(first, last)))
    return replace(week, warmup_s=first_s - week.start_s)
