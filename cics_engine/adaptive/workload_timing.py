"""Chooses each workload's own hour: it starts when no later start within its deadline is cheaper for its length.

As for a tenant in `timing`, every start is priced twice: on an empty cluster, and with the price of room.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cics_engine.adaptive import timing
from cics_engine.adaptive.lengths import MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.model.arrays import Floats, Ints

Mask = NDArray[np.bool_]
# Lengths are rounded to this, so that many rows share their costs. Under an hour, it is to a minute.
_GRAIN_HOURS = 1 / 6
_LONGEST_HOURS = 14 * 24


class Timing(NamedTuple):
    """One value for each row of work."""

    worth_its_room: Mask
    """Whether now is its cheapest start, with the price of room."""
    best_on_empty: Mask
    """Whether now would be its cheapest start on an empty cluster."""
    loss: Floats
    """What each of its units loses by starting now rather than at its best, with the price of room. A gain is < 0."""
    later_hour: Ints
    """The hour at which it is expected to start if it does not now, counted from the current one."""


def emitted_by(prices: Floats, hours: Floats) -> Floats:
    """The cost of running one unit from the top of the first hour until each of these. The last day repeats."""
    total = np.concatenate(([0.0], prices.cumsum()))
    days = np.maximum(np.ceil((hours - len(prices)) / 24), 0)
    return np.asarray(np.interp(hours - 24 * days, np.arange(len(total)), total) + days * (total[-1] - total[-25]))


def distinct_lengths(hours: Floats) -> tuple[Floats, Ints]:
    """The distinct values of some lengths once rounded, and each one's place among them."""
    grain = np.where(hours < 1, 1 / 60, _GRAIN_HOURS)
    return np.unique(np.clip(np.rint(hours / grain), 1, _LONGEST_HOURS / _GRAIN_HOURS) * grain, return_inverse=True)


def best_starts(
    plan: Plan, later: timing.LaterStarts, probabilities: Floats, told_hours: Floats, hours_left: Floats
) -> Timing:
    """For work that runs to its end once started. `told_hours` is NaN where only `probabilities` are known."""
    told = np.isfinite(told_hours)
    work_hours = np.where(told, told_hours, probabilities @ MEAN_HOURS)
    # On an empty cluster and with priced room, by row and later start.
    costs = np.empty((2, len(told), len(later.hours)))
    costs[:, ~told] = probabilities[~told] @ later.costs
    if told.any():
        lengths, place = distinct_lengths(told_hours[told])
        costs[:, told] = _later_costs(plan, later, lengths)[:, place]
    np.copyto(costs, np.inf, where=later.hours > hours_left[:, None])
    on_empty, priced = costs.min(axis=2)
    return Timing(priced >= 0, on_empty >= 0, -priced, later.first_best(costs[0], costs[1], work_hours))


def _later_costs(plan: Plan, later: timing.LaterStarts, lengths: Floats) -> Floats:
    """As `LaterStarts.costs`, but by exact length."""
    starts = np.concatenate(([0.0], later.hours)) + 1 - later.hours[1]
    both = plan.prices, plan.prices + plan.crowding
    costs = np.array([emitted_by(prices, starts + lengths[:, None]) - emitted_by(prices, starts) for prices in both])
    costs = costs[..., 1:] - costs[..., :1] + plan.waiting_price * lengths[:, None] * later.hours
    costs[1] += plan.tie * lengths[:, None] * np.minimum(later.hours, 1.0)
    return np.asarray(costs)


def ready(chosen: Timing, amount: Floats, free: float) -> Mask:
    """What should start now. Room that stands empty has no price, so it goes to the work that loses least in it."""
    starting = chosen.worth_its_room.copy()
    filling = np.flatnonzero(chosen.best_on_empty & ~starting)
    filling = filling[np.argsort(chosen.loss[filling], kind="stable")]
    starting[filling] = amount[filling].cumsum() - amount[filling] < free - amount[starting].sum()
    return starting
