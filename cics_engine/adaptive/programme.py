"""The linear programme that spreads waiting and expected work over the coming hours.

What it yields is mainly a price for each hour's room. Gates compare those prices on every pass, so work that arrives
between two plans is judged at once.
"""

from dataclasses import dataclass

import highspy
import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import BINS, KERNEL_HOURS, KERNELS, MEAN_HOURS
from cics_engine.model.arrays import Floats, Ints

_MOST_LOTS = 12
# Per unit-hour of work and hour past its deadline, where the mean hour costs 1.
_LATE_COST = 0.1
_LATE_HOURS = 8
# Room that comes free stands idle until a Job's controller retries, which tells on a crowd of short jobs.
_HANDOVER_HOURS = 1 / 60
_AFTER_START = np.arange(KERNEL_HOURS)[:, None]
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    # A solve takes milliseconds, and the limits are not renewed while it lasts.
    "time_limit": 10.0,
}


@dataclass(frozen=True, eq=False)
class Problem:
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
    """Unit-hours."""
    usual: Floats
    patience_hours: float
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
    """What one unit more of load in each hour would cost other work."""
    load: Floats
    released: Floats
    """Units of today's backlog that start in each hour."""
    below_peak: Floats
    """The flexible load that keeps each day to the peak that is worth its price."""


def start_costs(prices: Floats, waiting_price: float, count: int) -> Floats:
    """For each bin of length, the cost of a core that starts at the top of each of the first `count` hours."""
    starts = np.arange(count)
    return np.asarray(KERNELS @ prices[..., _AFTER_START + starts] + waiting_price * MEAN_HOURS[:, None] * starts)


def solve(problem: Problem) -> Solution | None:
    """The cheapest plan, or None if the solver fails or runs out of time. Work can always wait, so there is one."""
    count = len(problem.room)
    hour = np.arange(count)
    unit = max(float(problem.room.max()), float(problem.running.max()), 1e-3)
    mixes, hours_left = _pooled(problem.backlog)
    work = mixes @ MEAN_HOURS
    # Every column is a unit-hour of work. The last lot stands for the work that is yet to arrive.
    shapes = np.vstack((mixes, problem.usual))
    shapes /= (shapes @ MEAN_HOURS)[:, None]
    costs = shapes @ start_costs(problem.prices, problem.waiting_price, count)
    last = np.append(np.maximum(hours_left + problem.into_hour, 0), np.inf)[:, None]
    costs += _LATE_COST * np.maximum(hour - np.floor(last), 0)
    lot, start = np.nonzero(hour <= last + _LATE_HOURS)
    kernels = np.hstack((shapes @ KERNELS, np.zeros((len(shapes), 2 * count))))
    kernels[:, 0] += _HANDOVER_HOURS * shapes.sum(axis=1)
    loads = kernels[lot, hour[:, None] - start]
    never = costs[lot, start].max() + _LATE_COST

    # Rows: each hour's load, each hour's stock of arrivals, each lot, and each hour's part in its day's peak.
    peaks = count if problem.peak_price > 0 else 0
    load_row, stock_row, lot_row = hour, count + hour, 2 * count + np.arange(len(work))
    peak_row = 2 * count + len(work) + hour[:peaks]
    model = _Model(2 * count + len(work) + peaks)
    arriving = lot == len(work)
    starts = model.columns(costs[lot, start])
    starts[load_row] = loads
    starts[np.where(arriving, count + start, 2 * count + lot), np.arange(len(lot))] = 1
    model.columns(np.full(len(work), never))[lot_row, np.arange(len(work))] = 1

    # The stock carries over to the next hour. It can hold no more than what arrived within the longest wait.
    arrivals = np.append(0.0, problem.arrivals[:-1]) / unit
    arrived = arrivals.cumsum()
    fresh = arrived - np.interp(hour - np.floor(problem.patience_hours), hour, arrived, left=0.0)
    leftover = np.median(costs[-1, -24:] + problem.waiting_price * (count - hour[-24:]))
    stock = model.columns(np.where(hour == count - 1, leftover, 0.0), upper=fresh)
    stock[stock_row, hour] = 1
    stock[stock_row[1:], hour[:-1]] = -1
    model.columns(np.full(count, never))[stock_row, hour] = 1

    free = np.maximum(problem.room - problem.running, 0.0) / unit
    model.upper[load_row] = free
    model.lower[stock_row] = model.upper[stock_row] = arrivals
    model.lower[lot_row] = model.upper[lot_row] = work / unit
    if peaks:
        starts[peak_row] = loads
        # A day that the horizon cuts short is charged for its part. Today's peak is paid for in full.
        days = np.arange(problem.day[-1] + 1)
        share = np.where(days == 0, 1.0, np.minimum(np.bincount(problem.day) / 24, 1.0))
        lower = np.where(days == 0, problem.peak_so_far / unit, 0.0)
        model.columns(problem.peak_price * share, lower=lower)[peak_row, problem.day] = -1
        model.upper[peak_row] = -(problem.beside + problem.running) / unit

    solved = model.solved()
    if solved is None:
        return None
    values, duals = solved
    started = values[: len(lot)] * unit
    crowding, below_peak = -duals[load_row], np.full(count, np.inf)
    if peaks:
        crowding = crowding - duals[peak_row]
        below_peak = np.maximum(values[-len(days) :][problem.day] * unit - problem.beside, 0.0)
    released = np.bincount(start, started * shapes.sum(axis=1)[lot] * ~arriving, count).astype(float)
    return Solution(np.maximum(crowding, 0.0), problem.running + loads @ started, released, below_peak)


def _pooled(backlog: Backlog) -> tuple[Floats, Floats]:
    """The largest lots as they are, and the rest pooled by deadline, so that the programme stays small."""
    mixes, hours_left = backlog.mixes.reshape(-1, BINS), backlog.hours_left.ravel()
    work = mixes @ MEAN_HOURS
    order = np.argsort(-work, kind="stable")[: np.count_nonzero(work > 1e-9)]
    mixes, hours_left = mixes[order], np.maximum(hours_left[order], 0.0)
    if len(order) <= _MOST_LOTS:
        return mixes, hours_left
    alone = _MOST_LOTS // 2
    band = (hours_left / (hours_left.max() + 1e-6) * alone).astype(int)
    _, pool = np.unique(
        np.where(np.arange(len(order)) < alone, np.arange(len(order)), alone + band), return_inverse=True
    )
    member = pool == np.arange(pool.max() + 1)[:, None]
    weight = member * work[order]
    return member @ mixes, weight @ hours_left / weight.sum(axis=1)


class _Model:
    """A programme built from dense blocks of columns."""

    def __init__(self, rows: int) -> None:
        self.lower, self.upper = np.full(rows, -np.inf), np.full(rows, np.inf)
        self._blocks: list[Floats] = []
        self._terms: list[Floats] = []

    def columns(self, cost: Floats, lower: Floats | float = 0.0, upper: Floats | float = np.inf) -> Floats:
        """Adds a variable for each cost and returns their coefficients, to be filled in."""
        terms = np.empty((3, len(cost)))
        terms[0], terms[1], terms[2] = cost, lower, upper
        self._terms.append(terms)
        self._blocks.append(np.zeros((len(cost), len(self.lower))))
        return self._blocks[-1].T

    def solved(self) -> tuple[Floats, Floats] | None:
        """The variables and the rows' duals at the minimum."""
        matrix = np.vstack(self._blocks)
        cost, lower, upper = np.hstack(self._terms)
        column, row = np.nonzero(np.abs(matrix) > 1e-4)
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            solver.setOptionValue(name, value)
        solver.passModel(
            len(matrix),
            len(self.lower),
            len(row),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            cost,
            lower,
            upper,
            self.lower,
            self.upper,
            column.searchsorted(np.arange(len(matrix))).astype(np.int32),
            row.astype(np.int32),
            matrix[column, row],
            np.zeros(len(matrix), dtype=np.int32),
        )
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = solver.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)
