"""Adaptive's model-predictive control problem, as docs/method/adaptive.md writes it down and under the same names.

Only the first hour of a solution is acted on, mainly through the price that its duals give each hour's room.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import BINS, KERNEL_HOURS, KERNELS, MEAN_HOURS
from cics_engine.linear import LinearProgramme
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints

_MOST_GROUPS = 12
# Per unit-hour of work and hour past its deadline, where the mean hour costs 1. It grows with a demand charge, or plans
# would be late rather than raise the peak, and the work would then raise it by more as it fell due.
_LATE_COST = 0.1
_LATE_HOURS = 8
# Room that comes free stands idle until a Job's controller retries, which tells on a crowd of short jobs.
_HANDOVER_HOURS = 1 / 60
_AFTER_START = np.arange(KERNEL_HOURS)[:, None]
# Work in the last bin ends at some unknown time of day. Priced as exactly two days, it would seem to gain nothing from
# a clean start, so its second day is spread as if it ended in any of those hours alike.
_PRICED_KERNELS = KERNELS.copy()
_PRICED_KERNELS[-1, -24:] += (11.5 - np.arange(24)) / 24
# A solve takes milliseconds, and the limits are not renewed while it lasts.
_TIME_LIMIT_S = 10.0


class _Charge(NamedTuple):
    """A price on the highest load of each period, such as a day or a month."""

    period: Ints
    """That of each hour, from 0."""
    price: Floats
    """By period, the cost of one unit more."""
    free: Floats
    """By period, the load that costs nothing more."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Series are by hour, from the present one."""

    prices: Floats
    """The cost of a unit-hour, around 1, until `KERNEL_HOURS` past the last hour of `room`."""
    waiting_price: float
    """The cost of delaying a unit-hour of work by an hour."""
    room: Floats
    running: Floats
    """The load that work already admitted leaves in each hour."""
    backlog: Backlog
    into_hour: float
    """The part of the first hour that is over."""
    arrivals: Floats
    """The unit-hours of work expected to be submitted in each hour."""
    usual: Floats
    """The mix of lengths of one core of that work."""
    patience_hours: float
    """The longest wait that the plan allows."""
    peak_price: float
    """The cost of one unit more at a day's peak."""
    day: Ints
    """The day of each hour, from 0."""
    beside: Floats
    """Inflexible load, in units of flexible load that draw the same power."""
    peak_so_far: float
    month_price: float = 0.0
    """The cost of one unit more at a month's peak."""
    month: Ints = field(default_factory=no_ints)
    """The month of each hour, from 0."""
    free_peaks: Floats = field(default_factory=no_floats)
    """By month, the load that its demand charge covers anyway."""
    cleared_hour: int | None = None
    """An hour by which all work that has arrived must have started."""


@dataclass(frozen=True, eq=False)
class Solution:
    crowding: Floats
    """The price of room: what one unit more of load in each hour would cost other work."""
    load: Floats
    released: Floats
    """Units of today's backlog that start in each hour."""
    below_peak: Floats
    """The flexible load that keeps each day and month to the peak that is worth its price."""


def start_costs(prices: Floats, waiting_price: float, count: int) -> Floats:
    """For each bin of length, the cost of a core that starts at the top of each of the first `count` hours."""
    starts = np.arange(count)
    return np.asarray(
        _PRICED_KERNELS @ prices[..., _AFTER_START + starts] + waiting_price * MEAN_HOURS[:, None] * starts
    )


def solve(problem: Problem) -> Solution | None:
    """The cheapest plan, or None if the solver fails or runs out of time. Work can always wait, so there is one."""
    solutions = solve_together([problem])
    return solutions[0] if solutions else None


def solve_together(clusters: Sequence[Problem]) -> list[Solution] | None:
    """One plan for clusters that may each run any of the work. The first problem describes that work for all."""
    problem = clusters[0]
    hours = len(problem.room)
    hour, each_hour = np.arange(hours), np.eye(hours)
    # Amounts are divided by this, to keep the matrix near 1.
    unit = max(1e-3, *(float(max(each.room.max(), each.running.max())) for each in clusters))
    mixes, hours_left = _pooled(problem.backlog)
    backlog, future = mixes @ MEAN_HOURS / unit, len(mixes)
    # By group and bin of length, the cores in one unit-hour. The group `future` is the work that is yet to arrive.
    cores = np.vstack((mixes, problem.usual))
    cores /= (cores @ MEAN_HOURS)[:, None]
    # By cluster, group and hour of start.
    deadline = np.append(np.maximum(hours_left + problem.into_hour, 0), np.inf)[:, None]
    cost = cores @ start_costs(np.array([each.prices for each in clusters]), problem.waiting_price, hours)
    late_cost = _LATE_COST * (1 + max(each.month_price for each in clusters))
    cost += late_cost * np.maximum(hour - np.floor(deadline), 0)
    # By group and hours since the start. The zeros are reached by hours before the start too, from the end.
    kernel = np.hstack((cores @ KERNELS, np.zeros((len(cores), 2 * hours))))
    kernel[:, 0] += _HANDOVER_HOURS * cores.sum(axis=1)

    # The group and the hour of each of a cluster's start variables.
    group, at = np.nonzero(hour <= deadline + _LATE_HOURS)
    load, never = kernel[group, hour[:, None] - at], cost[:, group, at].max() + late_cost
    arrivals = np.append(0.0, problem.arrivals[:-1]) / unit
    arrived = arrivals.cumsum()
    within_patience = arrived - np.interp(hour - np.floor(problem.patience_hours), hour, arrived, left=0.0)
    if problem.cleared_hour is not None:
        within_patience[min(problem.cleared_hour, hours - 1)] = 0.0
    past_horizon = np.median(_marginal(clusters, cost[:, future, -24:]) + problem.waiting_price * (hours - hour[-24:]))

    model = LinearProgramme()
    starts = model.columns(cost[:, group, at], 0.0, np.inf)
    unserved = model.columns(np.full(future, never), 0.0, np.inf)
    queued = model.columns(np.where(hour == hours - 1, past_horizon, 0.0), 0.0, within_patience)
    dropped = model.columns(np.full(hours, never), 0.0, np.inf)

    room_rows = [
        model.matrix_rows([(start, load)], -np.inf, np.maximum(each.room - each.running, 0.0) / unit)
        for start, each in zip(starts, clusters, strict=True)
    ]
    of_future, of_group = (at == hour[:, None]) & (group == future), group == np.arange(future)[:, None]
    queue = [*((start, of_future) for start in starts), (queued, each_hour - np.eye(hours, k=-1))]
    model.matrix_rows([*queue, (dropped, each_hour)], arrivals, arrivals)
    model.matrix_rows([*((start, of_group) for start in starts), (unserved, np.eye(future))], backlog, backlog)
    peaks = [
        [_peak(model, each, charge, start, load, unit) for charge in _charges(each)]
        for start, each in zip(starts, clusters, strict=True)
    ]

    optimum = model.solve({"time_limit": _TIME_LIMIT_S})
    if optimum is None:
        return None
    solutions = []
    for each, start, rows, own_peaks in zip(clusters, starts, room_rows, peaks, strict=True):
        started, duals, highest = optimum.values[start] * unit, optimum.duals[rows], np.full(hours, np.inf)
        for peak in own_peaks:
            duals = duals + optimum.duals[peak.rows]
            highest = np.minimum(highest, optimum.values[peak.columns] * unit)
        released = np.bincount(at, started * cores.sum(axis=1)[group] * (group < future), hours).astype(float)
        below_peak = np.maximum(highest - each.beside, 0.0)
        solutions.append(Solution(np.maximum(-duals, 0.0), each.running + load @ started, released, below_peak))
    return solutions


def _marginal(clusters: Sequence[Problem], costs: Floats) -> Floats:
    """Of costs by cluster and hour, those of the cluster where more work would go: the cheapest that is not full."""
    order = np.argsort(costs.mean(axis=1), kind="stable")
    room = np.cumsum([clusters[index].room.mean() for index in order])
    return np.asarray(costs[order[min(int(room.searchsorted(clusters[0].arrivals.mean())), len(order) - 1)]])


def _charges(problem: Problem) -> list[_Charge]:
    """Those on days and on months, where they have a price."""
    charges = []
    if problem.peak_price > 0:
        # A day that the horizon cuts short is charged for its part. Today's peak is paid for in full.
        is_today = np.arange(problem.day[-1] + 1) == 0
        share = np.where(is_today, 1.0, np.minimum(np.bincount(problem.day) / 24, 1.0))
        charges.append(_Charge(problem.day, price=problem.peak_price * share, free=is_today * problem.peak_so_far))
    if problem.month_price > 0:
        price = np.full(len(problem.free_peaks), problem.month_price)
        charges.append(_Charge(problem.month, price=price, free=problem.free_peaks))
    return charges


class _Peak(NamedTuple):
    """By hour, the column of its period's peak and the row that keeps its load under that."""

    columns: Ints
    rows: Ints


def _peak(model: LinearProgramme, problem: Problem, charge: _Charge, start: Ints, load: Floats, unit: float) -> _Peak:
    """Adds the peak of each of a charge's periods to the model."""
    peak = model.columns(charge.price, charge.free / unit, np.inf)
    in_period = charge.period[:, None] == np.arange(len(peak))
    terms = [(start, load), (peak, -1.0 * in_period)]
    return _Peak(peak[charge.period], model.matrix_rows(terms, -np.inf, -(problem.beside + problem.running) / unit))


def _pooled(backlog: Backlog) -> tuple[Floats, Floats]:
    """The mixes and deadlines of the largest groups, and of the rest pooled by deadline to keep the programme small."""
    mixes, hours_left = backlog.mixes.reshape(-1, BINS), backlog.hours_left.ravel()
    work = mixes @ MEAN_HOURS
    order = np.argsort(-work, kind="stable")[: np.count_nonzero(work > 1e-9)]
    mixes, hours_left = mixes[order], np.maximum(hours_left[order], 0.0)
    if len(order) <= _MOST_GROUPS:
        return mixes, hours_left
    alone = _MOST_GROUPS // 2
    band = (hours_left / (hours_left.max() + 1e-6) * alone).astype(int)
    _, pool = np.unique(
        np.where(np.arange(len(order)) < alone, np.arange(len(order)), alone + band), return_inverse=True
    )
    member = pool == np.arange(pool.max() + 1)[:, None]
    weight = member * work[order]
    return member @ mixes, weight @ hours_left / weight.sum(axis=1)
