"""How a replay's power limits went, and which limits its log could have kept."""

from dataclasses import dataclass

import numpy as np

from cics_engine.backtest.cluster import Starts
from cics_engine.backtest.scenario import Scenario
from cics_engine.backtest.scoring import batch_load
from cics_engine.forecast.power import ClusterPower
from cics_engine.model._power import LimitOutcome
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S

RELIABILITY = 0.95
"""The share of all starting hours in which a deliverable cut could have been made."""
_NOTICES_MINUTES = (10, 120, 1440)
_LENGTHS_HOURS = (1, 4, 8)
# With fewer starting hours, the worst twentieth is a single evening.
_LEAST_HOURS = 72
# A limit is drawn with this much before and after it, in so many steps.
_AROUND_S, _STEPS = 2 * HOUR_S, 96
# Starts and limits are in whole seconds at best, and powers in whole watts.
_MOMENT_S, _ROUNDING_WATTS = 1e-3, 0.5


@dataclass(frozen=True)
class DeliverableCut:
    """What a firm limit of one notice and length could have asked, 95 times in 100."""

    notice_minutes: int
    length_hours: int
    cut_watts: float
    """The fall below the log's own power in every hour of the limit, by holding work alone."""
    limit_watts: float
    """The lowest limit that would have been kept."""
    pausable_cut_watts: float
    """This and the next are the same if all work can be paused."""
    pausable_limit_watts: float


class _Power:
    """The power of one schedule as a step function."""

    def __init__(self, scenario: Scenario, starts: Starts, power: ClusterPower) -> None:
        self._scenario, self._power = scenario, power
        changes_s = np.concatenate((starts.start_s, starts.ends_s(scenario.jobs)))
        order = np.argsort(changes_s, kind="stable")
        self._changes_s = changes_s[order]
        self._running = np.append(0.0, np.concatenate((starts.amount, -starts.amount))[order].cumsum())

    def highest(self, edges_s: Floats) -> Floats:
        """Between each two of these times."""
        hours = range(int(edges_s[0] // HOUR_S), int(edges_s[-1] // HOUR_S) + 1)
        first, last = self._changes_s.searchsorted(edges_s[[0, -1]])
        times_s = np.concatenate((edges_s, self._changes_s[first:last], np.array(hours) * HOUR_S)) + _MOMENT_S
        times_s = times_s[(edges_s[0] < times_s) & (times_s < edges_s[-1])]
        service = self._scenario.service_over(hours)[(times_s // HOUR_S).astype(int) - hours.start]
        highest = np.zeros(len(edges_s) - 1)
        watts = self._power.watts(service + self._running[self._changes_s.searchsorted(times_s)])
        np.maximum.at(highest, edges_s.searchsorted(times_s) - 1, watts)
        return highest


def limit_outcomes(
    scenario: Scenario, starts: Starts, unshaped: Starts, power: ClusterPower
) -> tuple[LimitOutcome, ...]:
    """Each is met if the power is within it at every moment."""
    if not scenario.power_limits:
        return ()
    shaped_power, unshaped_power = _Power(scenario, starts, power), _Power(scenario, unshaped, power)
    outcomes = []
    for announced_s, limit in scenario.power_limits:
        during_s = np.array([limit.start_s, limit.end_s])
        steps_s = np.linspace(limit.start_s - _AROUND_S, limit.end_s + _AROUND_S, _STEPS)
        edges_s = np.union1d(steps_s.round(), during_s)
        peak_watts = float(shaped_power.highest(during_s)[0])
        outcome = LimitOutcome(
            limit=limit,
            peak_watts=peak_watts,
            unlimited_peak_watts=float(unshaped_power.highest(during_s)[0]),
            is_met=peak_watts <= limit.watts + _ROUNDING_WATTS,
            edges_s=edges_s,
            watts=shaped_power.highest(edges_s),
            unlimited_watts=unshaped_power.highest(edges_s),
            announced_s=announced_s,
        )
        outcomes.append(outcome)
    return tuple(outcomes)


def deliverable_cuts(scenario: Scenario, unshaped: Starts, power: ClusterPower) -> tuple[DeliverableCut, ...]:
    """Tries a limit at the top of each scored hour of the unshaped schedule. Empty for a log that is too short.

    From the announcement on, nothing starts that would run into the limit. What had started by then stays.
    """
    hours = scenario.scored_hours
    count = len(hours) - max(_LENGTHS_HOURS)
    if count < _LEAST_HOURS:
        return ()
    service = scenario.service_over(hours)
    usual_watts = power.watts(service + batch_load(scenario, unshaped, hours))
    ends_s = unshaped.ends_s(scenario.jobs)

    # By hour of the limit and by its starting hour.
    hours_in = np.arange(max(_LENGTHS_HOURS))[:, None] + np.arange(count)
    usual, paused = usual_watts[hours_in], power.watts(service[hours_in])
    cuts = []
    for notice in _NOTICES_MINUTES:
        ages_s = (60 * notice + HOUR_S * each for each in range(len(hours_in)))
        left = np.array([_older_than(unshaped, ends_s, age_s, hours) for age_s in ages_s])
        held = power.watts(service[hours_in] + np.take_along_axis(left, hours_in, axis=1))
        for length in _LENGTHS_HOURS:
            by_holding, by_pausing = (_reliably(usual[:length], least[:length]) for least in (held, paused))
            cuts.append(DeliverableCut(notice, length, *by_holding, *by_pausing))
    return tuple(cuts)


def _reliably(usual: Floats, least: Floats) -> tuple[float, float]:
    """The cut and the limit that held in all the hours of nearly every trial. Both arrays are by hour and trial."""
    cut = np.quantile((usual - least).min(axis=0), 1 - RELIABILITY, method="lower")
    return max(float(cut), 0.0), float(np.quantile(least.max(axis=0), RELIABILITY, method="higher"))


def _older_than(starts: Starts, ends_s: Floats, age_s: float, hours: range) -> Floats:
    """At the top of each hour, the work that has been running for at least this long."""
    lasts = ends_s - starts.start_s > age_s
    first, end = (
        np.ceil(times_s / HOUR_S - hours.start).clip(0, len(hours)).astype(int)
        for times_s in (starts.start_s[lasts] + age_s, ends_s[lasts])
    )
    amount = starts.amount[lasts]
    changes = np.bincount(first, amount, len(hours) + 1) - np.bincount(end, amount, len(hours) + 1)
    return np.asarray(changes.cumsum()[:-1], float)
