"""Other tools' decision rules, written from their descriptions and run on the same simulated cluster.

Each sees one cluster-wide backlog with no fair shares to keep, and its levels are picked with hindsight.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cics_engine.backtest.cluster import STEP_S, Cluster, Policy, Starts, in_turn
from cics_engine.backtest.scenario import Scenario
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S

THRESHOLD = "threshold"
LADDER = "ladder"
WINDOW = "window"
HINDSIGHT = "hindsight"

# CATS reads two days of forecast. It is given them, although the product is shown only one.
_FORECAST_HOURS = 48
_LONGEST_WINDOW_S = 24 * HOUR_S
# The share of `slo.maxDelay` for which a rule holds work. The rest is for the crowd that is then released.
_PATIENCE = 20 / 24


class Unshaped:
    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        return asks


@dataclass(frozen=True, eq=False)
class Held:
    """Holds each job until its own time. Before that it may still start within a cap on all batch work."""

    release_s: Floats
    first_hour: int = 0
    caps: Floats | None = None

    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        released = np.where(self.release_s[jobs] < cluster.now_s + STEP_S, asks, 0.0)
        if self.caps is None:
            return released
        cap = self.caps[min(int(cluster.now_s // HOUR_S) - self.first_hour, len(self.caps) - 1)]
        held = asks - released
        return released + in_turn(cap - cluster.running.amount.sum() - released.sum(), held, held.cumsum() - held)


def candidates(scenario: Scenario, max_delay_s: float) -> Iterator[tuple[str, str, Policy]]:
    """Each rule at each of the settings tried: its name, the setting in words, and the policy."""
    hours = _reach(scenario, max_delay_s)
    actual = scenario.carbon_over(hours)
    scored = scenario.carbon_over(scenario.scored_hours or hours)
    submitted_s = scenario.jobs.submitted_s

    def after_warmup(release_s: Floats) -> Floats:
        return np.where(submitted_s < scenario.scored_from_s, submitted_s, release_s)

    def patient(share: float) -> Floats:
        return np.maximum(submitted_s, (submitted_s + share * max_delay_s) // STEP_S * STEP_S)

    for percentile in (25, 40, 50, 60):
        clean_s = np.r_[(hours.start + np.flatnonzero(actual <= np.percentile(scored, percentile))) * HOUR_S, np.inf]
        next_clean_s = np.maximum(clean_s[clean_s.searchsorted(submitted_s - HOUR_S, side="right")], submitted_s)
        for share in (_PATIENCE, 2 / 3):
            setting = f"percentile {percentile}, at most {share * max_delay_s / HOUR_S:.3g} h"
            yield THRESHOLD, setting, Held(after_warmup(np.minimum(next_clean_s, patient(share))))

    mean_load = scenario.jobs.amount @ scenario.jobs.seconds / (scenario.end_s - scenario.start_s)
    for percentiles in ((20, 35, 50), (30, 45, 60), (40, 55, 70), (50, 65, 80)):
        rung = np.percentile(scored, percentiles).searchsorted(actual)
        caps = np.array([scenario.capacity, mean_load, mean_load / 2, 0.0])[rung]
        setting = "rungs at percentiles {}, {} and {}".format(*percentiles)
        yield LADDER, setting, Held(after_warmup(patient(_PATIENCE)), hours.start, caps)

    forecast = scenario.forecast.over(hours)
    forecast = np.where(np.isnan(forecast), actual, forecast)
    for share in (1 / 3, 1 / 2, 2 / 3, _PATIENCE):
        window_s = min(share * max_delay_s, _LONGEST_WINDOW_S)
        release_s = _cleanest_start(scenario, forecast, hours, window_s, _FORECAST_HOURS)
        yield WINDOW, f"{window_s / HOUR_S:.3g} h to choose from", Held(after_warmup(release_s))
    release_s = _cleanest_start(scenario, actual, hours, max_delay_s, len(hours))
    yield HINDSIGHT, "within capacity", Held(after_warmup(release_s))


def bound(scenario: Scenario, max_delay_s: float) -> Starts:
    """Every job at its cleanest start on a cluster without limits. No schedule that is never late saves more."""
    hours, jobs = _reach(scenario, max_delay_s), scenario.jobs
    start_s = _cleanest_start(scenario, scenario.carbon_over(hours), hours, max_delay_s, len(hours))
    start_s = np.where(jobs.submitted_s < scenario.scored_from_s, jobs.submitted_s, start_s)
    return Starts(np.arange(len(jobs)), start_s, jobs.amount).where(start_s.argsort(kind="stable"))


def _reach(scenario: Scenario, max_delay_s: float) -> range:
    return range(int(scenario.start_s // HOUR_S), int((scenario.end_s + max_delay_s) // HOUR_S) + _FORECAST_HOURS)


def _cleanest_start(scenario: Scenario, carbon: Floats, hours: range, window_s: float, sight_hours: int) -> Floats:
    """When each job, told its true length, would emit least. Beyond `sight_hours` the last day seen repeats."""
    jobs = scenario.jobs
    emitted, grid = np.r_[0.0, carbon.cumsum()], np.arange(len(carbon) + 1)
    submitted = jobs.submitted_s / HOUR_S - hours.start
    length = np.maximum(jobs.seconds, 1.0) / HOUR_S
    sight = np.minimum(np.floor(submitted) + sight_hours, len(carbon))
    last_day = np.interp(sight, grid, emitted) - np.interp(sight - 24, grid, emitted)

    def emitted_by(moment: Floats) -> Floats:
        days = np.maximum(0, np.ceil((moment - sight) / 24))
        return np.asarray(np.interp(moment - 24 * days, grid, emitted) + days * last_day)

    def intensity(start: Floats) -> Floats:
        return (emitted_by(start + length) - emitted_by(start)) / length

    best_s, least = jobs.submitted_s, intensity(submitted)
    for delay_s in range(STEP_S, int(window_s) + 1, STEP_S):
        start_s = jobs.submitted_s // STEP_S * STEP_S + delay_s
        mean = intensity(start_s / HOUR_S - hours.start)
        better = mean < least - 1e-3
        best_s, least = np.where(better, start_s, best_s), np.where(better, mean, least)
    return best_s
