"""Adaptive's model-predictive control problem, as docs/method/adaptive.md writes it down and under the same names.

Only the first hour of a solution is acted on, mainly through the price that its duals give each hour's room.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import BINS, KERNEL_HOURS, KERNELS, MEAN_HOURS
from cics_engine.linear import LinearProgramme
from cics_engine.model.arrays import Floats, Ints

_MOST_GROUPS = 12
# Per unit-hour of work and hour past its deadline, where the mean hour costs 1.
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


@dataclass(frozen=True, eq=False)
class Solution:
    crowding: Floats
    """The price of room: what one unit more of load in each hour would cost other work."""
    load: Floats
    released: Floats
    """Units of today's backlog that start in each hour."""
    below_peak: Floats
    """The flexible load that keeps each day to the peak that is worth its price."""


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
    cost += _LATE_COST * np.maximum(hour - np.floor(deadline), 0)
    # By group and hours since the start. The zeros are reached by hours before the start too, from the end.
    kernel = np.hstack((cores @ KERNELS, np.zeros((len(cores), 2 * hours))))
    kernel[:, 0] += _HANDOVER_HOURS * cores.sum(axis=1)

    # The group and the hour of each of a cluster's start variables.
    group, at = np.nonzero(hour <= deadline + _LATE_HOURS)
    load, never = kernel[group, hour[:, None] - at], cost[:, group, at].max() + _LATE_COST
    arrivals = np.append(0.0, problem.arrivals[:-1]) / unit
    arrived = arrivals.cumsum()
    within_patience = arrived - np.interp(hour - np.floor(problem.patience_hours), hour, arrived, left=0.0)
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
    peaks = [_peak(model, each, start, load, unit) for start, each in zip(starts, clusters, strict=True)]

    optimum = model.solve({"time_limit": _TIME_LIMIT_S})
    if optimum is None:
        return None
    solutions = []
    for each, start, rows, peak in zip(clusters, starts, room_rows, peaks, strict=True):
        started, duals = optimum.values[start] * unit, optimum.duals[rows] + (optimum.duals[peak[1]] if peak else 0.0)
        highest = optimum.values[peak[0]][each.day] * unit if peak else np.full(hours, np.inf)
        released = np.bincount(at, started * cores.sum(axis=1)[group] * (group < future), hours).astype(float)
        below_peak = np.maximum(highest - each.beside, 0.0)
        solutions.append(Solution(np.maximum(-duals, 0.0), each.running + load @ started, released, below_peak))
    return solutions


def _marginal(clusters: Sequence[Problem], costs: Floats) -> Floats:
    """Of costs by cluster and hour, those of the cluster where more work would go: the cheapest that is not full."""
    order = np.argsort(costs.mean(axis=1), kind="stable")
    room = np.cumsum([clusters[index].room.mean() for index in order])
    return np.asarray(costs[order[min(int(room.searchsorted(clusters[0].arrivals.mean())), len(order) - 1)]])


def _peak(model: LinearProgramme, problem: Problem, start: Ints, load: Floats, unit: float) -> tuple[Ints, Ints] | None:
    """Adds each day's peak where peaks have a price, and returns its columns and rows."""
    if problem.peak_price <= 0:
        return None
    # A day that the horizon cuts short is charged for its part. Today's peak is paid for in full.
    days = np.arange(problem.day[-1] + 1)
    share = np.where(days == 0, 1.0, np.minimum(np.bincount(problem.day) / 24, 1.0))
    peak = model.columns(problem.peak_price * share, np.where(days == 0, problem.peak_so_far / unit, 0.0), np.inf)
    terms = [(start, load), (peak, -1.0 * (problem.day[:, None] == days))]
    return peak, model.matrix_rows(terms, -np.inf, -(problem.beside + problem.running) / unit)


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
