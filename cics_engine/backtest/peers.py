"""Other tools' decision rules, written from their descriptions and run on the same simulated cluster.

Each sees one cluster-wide backlog with no fair shares to keep, and its levels are picked with hindsight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.backtest.cluster import STEP_S, Cluster, Limiting, Policy, Starts, StepLimits
from cics_engine.backtest.scenario import Scenario
from cics_engine.forecast.carbon import complete
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly

THRESHOLD = "threshold"
LADDER = "ladder"
WINDOW = "window"
HINDSIGHT = "hindsight"

# CATS reads two days of forecast, and takes the second of them to repeat.
_FORECAST_HOURS = 48
_JOBS_AT_ONCE = 5000
_TIE_G_PER_KWH = 1e-3
_LONGEST_WINDOW_S = 24 * HOUR_S
# The share of `slo.maxDelay` for which a rule holds work. The rest is for the crowd that is then released.
_PATIENCE = 20 / 24


class Unshaped:
    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        return asks


@dataclass(frozen=True, eq=False)
class HoldUntil(Limiting):
    """Holds each job until its own time. Before that it may still start within a cap on all batch work."""

    release_s: Floats
    first_hour: int = 0
    caps: Floats | None = None

    def limits(self, cluster: Cluster, jobs: Ints) -> StepLimits:
        hour = int(cluster.now_s // HOUR_S) - self.first_hour
        cap = 0.0 if self.caps is None else self.caps[min(hour, len(self.caps) - 1)]
        return StepLimits(self._one_tenant, np.array([cap]), self.release_s[jobs] < cluster.now_s + STEP_S)

    @cached_property
    def _one_tenant(self) -> Ints:
        return np.zeros(len(self.release_s), dtype=np.int64)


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
            yield THRESHOLD, setting, HoldUntil(after_warmup(np.minimum(next_clean_s, patient(share))))

    mean_load = scenario.jobs.amount @ scenario.jobs.seconds / (scenario.end_s - scenario.start_s)
    for percentiles in ((20, 35, 50), (30, 45, 60), (40, 55, 70), (50, 65, 80)):
        rung = np.percentile(scored, percentiles).searchsorted(actual)
        caps = np.array([scenario.capacity, mean_load, mean_load / 2, 0.0])[rung]
        setting = "rungs at percentiles {}, {} and {}".format(*percentiles)
        yield LADDER, setting, HoldUntil(after_warmup(patient(_PATIENCE)), hours.start, caps)

    windows_s = [min(share * max_delay_s, _LONGEST_WINDOW_S) for share in (1 / 3, 1 / 2, 2 / 3, _PATIENCE)]
    for window_s, release_s in zip(windows_s, _forecast_starts(scenario, windows_s), strict=True):
        yield WINDOW, f"{window_s / HOUR_S:.3g} h to choose from", HoldUntil(after_warmup(release_s))
    yield HINDSIGHT, "within capacity", HoldUntil(after_warmup(_hindsight_starts(scenario, max_delay_s)))


def bound(scenario: Scenario, max_delay_s: float) -> Starts:
    """Every job at its cleanest start on a cluster without limits. No schedule that is never late saves more."""
    jobs, start_s = scenario.jobs, _hindsight_starts(scenario, max_delay_s)
    start_s = np.where(jobs.submitted_s < scenario.scored_from_s, jobs.submitted_s, start_s)
    return Starts(np.arange(len(jobs)), start_s, jobs.amount).where(start_s.argsort(kind="stable"))


def _reach(scenario: Scenario, max_delay_s: float) -> range:
    return range(int(scenario.start_s // HOUR_S), int((scenario.end_s + max_delay_s) // HOUR_S) + _FORECAST_HOURS)


def _hindsight_starts(scenario: Scenario, max_delay_s: float) -> Floats:
    hours, jobs = _reach(scenario, max_delay_s), scenario.jobs
    actual = Hourly(hours.start, scenario.carbon_over(hours))
    return _cleanest_starts(jobs.submitted_s, jobs.seconds, actual, [max_delay_s]).ravel()


def _forecast_starts(scenario: Scenario, windows_s: list[float]) -> Floats:
    """By window and job, the cleanest start in the forecast that was known at submission: at once if there was none."""
    jobs, issues = scenario.jobs, scenario.issues
    starts_s = np.tile(jobs.submitted_s, (len(windows_s), 1))
    news = np.diff(jobs.submitted_s // HOUR_S) > 0
    if issues:
        news |= np.diff(issues.latest(jobs.submitted_s)) > 0
    for rows in np.split(np.arange(len(jobs)), np.flatnonzero(news) + 1):
        now_s = float(jobs.submitted_s[rows[0]])
        hour = int(now_s // HOUR_S)
        ahead = range(hour, hour + _FORECAST_HOURS)
        known = scenario.carbon_known_at(now_s).forecast
        if known and (completed := complete(known, ahead)):
            forecast = Hourly(hour, completed.values)
            starts_s[:, rows] = _cleanest_starts(jobs.submitted_s[rows], jobs.seconds[rows], forecast, windows_s)
    return starts_s


def _cleanest_starts(submitted_s: Floats, seconds: Floats, carbon: Hourly, windows_s: list[float]) -> Floats:
    """By window and job, when the job would emit least, told its true length. The last day of `carbon` repeats."""
    emitted, grid = np.r_[0.0, carbon.values.cumsum()], np.arange(len(carbon) + 1)
    last_day = emitted[-1] - emitted[-25]

    def emitted_by(moment: Floats) -> Floats:
        days = np.maximum(0, np.ceil((moment - len(carbon)) / 24))
        return np.asarray(np.interp(moment - 24 * days, grid, emitted) + days * last_day)

    delays_s, best_s = np.arange(0, max(windows_s) + 1, STEP_S), np.empty((len(windows_s), len(seconds)))
    for rows in np.array_split(np.arange(len(seconds)), len(seconds) // _JOBS_AT_ONCE + 1):
        # By job and delay.
        start_s = np.maximum(submitted_s[rows, None] // STEP_S * STEP_S + delays_s, submitted_s[rows, None])
        start, length = start_s / HOUR_S - carbon.first_hour, np.maximum(seconds[rows, None], 1.0) / HOUR_S
        intensity = (emitted_by(start + length) - emitted_by(start)) / length
        for place, window_s in enumerate(windows_s):
            within = intensity[:, delays_s <= window_s]
            earliest = (within <= within.min(axis=1, keepdims=True) + _TIE_G_PER_KWH).argmax(axis=1)
            best_s[place, rows] = start_s[np.arange(len(rows)), earliest]
    return best_s


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, Held="backtest.peers:HoldUntil")
