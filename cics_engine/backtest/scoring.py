"""Scores a schedule. Only jobs submitted after the warm-up count, each to its end."""

import math
from dataclasses import dataclass

import numpy as np

from cics_engine.backtest.cluster import Starts
from cics_engine.backtest.scenario import Scenario
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S

_FULL_SHARE = 0.95


@dataclass(frozen=True)
class NamespaceScore:
    name: str
    work_pct: float
    mean_wait_h: float


@dataclass(frozen=True)
class Score:
    """Waits are weighted by core-hours."""

    g_per_kwh: float
    """The mean intensity that batch work ran on."""
    mean_wait_h: float
    p95_wait_h: float
    max_wait_h: float
    late_pct: float
    """The share of core-hours that waited longer than `slo.maxDelay`."""
    mean_daily_peak: float
    """Each day's highest hourly load, service included, as a share of capacity."""
    unit_hours: float
    namespaces: tuple[NamespaceScore, ...]
    full_pct: float = 0.0
    """The share of the time for which the cluster was over 95% full."""

    def saved_pct(self, unshaped: "Score") -> float:
        """The fall in the carbon of batch work."""
        return 100 * (1 - self.g_per_kwh / unshaped.g_per_kwh) if unshaped.g_per_kwh else 0.0


def hours_spanned(scenario: Scenario, *schedules: Starts) -> range:
    """From the scenario's first hour until all work has ended."""
    ends_s = [starts.ends_s(scenario.jobs).max(initial=0.0) for starts in schedules]
    return range(int(scenario.start_s // HOUR_S), math.ceil(max(scenario.end_s, *ends_s) / HOUR_S))


def hourly_mean(from_s: Floats, until_s: Floats, amount: Floats, hours: range) -> Floats:
    """The mean in each hour of amounts that each last for an interval."""
    change = np.zeros(len(hours) + 2)
    for moment_s, sign in ((from_s, 1), (until_s, -1)):
        whole, part = np.divmod(np.clip(moment_s / HOUR_S - hours.start, 0, len(hours)), 1)
        change += np.bincount(whole.astype(int), sign * amount * (1 - part), len(change))
        change += np.bincount(whole.astype(int) + 1, sign * amount * part, len(change))
    return np.asarray(np.maximum(change.cumsum()[: len(hours)], 0.0))


def batch_load(scenario: Scenario, starts: Starts, hours: range) -> Floats:
    return hourly_mean(starts.start_s, starts.ends_s(scenario.jobs), starts.amount, hours)


def emitted(scenario: Scenario, from_s: Floats, until_s: Floats) -> Floats:
    """What one unit emits on the scenario's grid between these times, in unit-hours times g/kWh."""
    hours = range(int(scenario.start_s // HOUR_S), math.ceil(max(scenario.end_s, until_s.max(initial=0.0)) / HOUR_S))
    total, edges_s = np.r_[0.0, scenario.carbon_over(hours).cumsum()], np.arange(hours.start, hours.stop + 1) * HOUR_S
    return np.asarray(np.interp(until_s, edges_s, total) - np.interp(from_s, edges_s, total))


def score(scenario: Scenario, starts: Starts, max_delay_s: float) -> Score:
    jobs, hours = scenario.jobs, hours_spanned(scenario, starts)
    total = batch_load(scenario, starts, hours) + scenario.service_over(hours)
    scored = total[scenario.scored_hours.start - hours.start : scenario.scored_hours.stop - hours.start]
    peaks = np.maximum.reduceat(scored, np.arange(0, len(scored), 24)) if len(scored) else total.max(keepdims=True)
    full_pct = _full_pct(scenario, starts)

    starts = starts.where(jobs.submitted_s[starts.job] >= scenario.scored_from_s)
    work, wait_h = work_and_wait(scenario, starts)
    weight = work / work.sum()
    namespace = jobs.namespace[starts.job]
    shares, waits = np.bincount(namespace, weight), np.bincount(namespace, weight * wait_h)
    return Score(
        g_per_kwh=float(batch_load(scenario, starts, hours) @ scenario.carbon_over(hours) / work.sum()),
        mean_wait_h=float(weight @ wait_h),
        p95_wait_h=float(np.quantile(wait_h, 0.95, weights=weight, method="inverted_cdf")),
        max_wait_h=float(wait_h.max()),
        late_pct=float(100 * weight[wait_h > max_delay_s / HOUR_S].sum()),
        mean_daily_peak=float(peaks.mean() / scenario.capacity),
        unit_hours=float(work.sum()),
        namespaces=tuple(
            NamespaceScore(jobs.namespaces[index], float(100 * shares[index]), float(waits[index] / shares[index]))
            for index in np.flatnonzero(shares)
        ),
        full_pct=full_pct,
    )


def work_and_wait(scenario: Scenario, starts: Starts) -> tuple[Floats, Floats]:
    """Each start's unit-hours without what is redone, and its wait: for a paused job, how much later that ends."""
    jobs, job, seconds = scenario.jobs, starts.job, starts.lengths_s(scenario.jobs)
    ran, begun_s = starts.amount * seconds, starts.start_s
    if (paused := np.bincount(job, seconds < jobs.seconds[job] - 1, len(jobs))[job] > 0).any():
        ends_s = np.zeros(len(jobs))
        np.maximum.at(ends_s, job, starts.ends_s(jobs))
        begun_s = np.where(paused, (ends_s - jobs.seconds)[job], begun_s)
        useful = (jobs.amount * jobs.seconds)[job] / np.maximum(np.bincount(job, ran)[job], 1e-9)
        ran = np.where(paused, ran * useful, ran)
    return ran / HOUR_S, (begun_s - jobs.submitted_s[job]) / HOUR_S


def _full_pct(scenario: Scenario, starts: Starts) -> float:
    """Judged in the middle of each scored minute."""
    hours = scenario.scored_hours
    if not hours:
        return 0.0
    changes_s = np.r_[starts.start_s, starts.ends_s(scenario.jobs)]
    order = np.argsort(changes_s, kind="stable")
    running = np.r_[0.0, np.r_[starts.amount, -starts.amount][order].cumsum()]
    minutes_s = np.arange(hours.start * HOUR_S + 30, hours.stop * HOUR_S, 60)
    load = running[changes_s[order].searchsorted(minutes_s)] + np.repeat(scenario.service_over(hours), 60)
    return float(100 * (load > _FULL_SHARE * scenario.capacity + 1e-6).mean())
