"""What each start would cost a unit of work: now, in a minute, or at the top of a later hour, on each cluster.

Every start is priced twice: as on an empty cluster, and with the price of room that the plan gives crowded hours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cics_engine.adaptive import _bins
from cics_engine.adaptive.lengths import BINS, LATE_START, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Work

NOW, IN_A_MINUTE, NEXT_HOUR = range(3)
"""The first three starts. Each further one is an hour after the one before."""
# Stated lengths are rounded to ten minutes, or to one if they are under an hour, so that many rows share their costs.
_GRAIN_HOURS, _SHORT_GRAIN_HOURS = 1 / 6, 1 / 60
# Prices repeat from day to day beyond the forecast, so still longer work has nothing more to tell apart.
_LONGEST_HOURS = 14 * 24


class RowLengths(NamedTuple):
    """How long each row of work is expected to run."""

    probabilities: Floats
    """By row and bin of length."""
    stated_hours: Floats
    """What the work says itself, which takes the place of `probabilities`. NaN where it does not say."""

    @classmethod
    def of(cls, work: Work, probabilities: Floats) -> Self:
        """These probabilities, beside what the work states."""
        if work.expected_s is None:
            return cls(probabilities, np.full(len(work), np.nan))
        return cls(probabilities, np.maximum(work.expected_s, 1.0) / HOUR_S)

    @property
    def mean_hours(self) -> Floats:
        return np.where(np.isnan(self.stated_hours), self.probabilities @ MEAN_HOURS, self.stated_hours)

    def left_s(self, done_s: Floats, *, quantile: float) -> Floats:
        """How much longer each row runs: as it states, or else as this share of its like do that got as far."""
        stated_s = self.stated_hours * HOUR_S - done_s
        if (stated_s > 0).all():
            return stated_s
        ends_s = _bins.ENDS * HOUR_S
        odds = ((self.probabilities + 1e-9) * (ends_s > done_s[:, None])).cumsum(axis=1)
        learnt_s = ends_s[(odds < quantile * odds[:, -1:]).sum(axis=1)] - done_s
        return np.where(stated_s > 0, stated_s, learnt_s)


EACH_BIN = RowLengths(probabilities=np.eye(BINS), stated_hours=np.full(BINS, np.nan))
"""One row for each bin of length, from whose costs those of any mix follow."""


@dataclass(frozen=True, eq=False)
class StartCosts:
    """The cost of one unit of each row, where a unit-hour in the mean hour costs 1. Infinity bars a start."""

    hours: Floats
    """From now until each start."""
    on_empty: Floats
    """By cluster, start and row: carbon, electricity and the price of waiting."""
    priced: Floats
    """The same with the price of room."""
    tie: Floats
    """By row. The price of room is a guess, so a start that costs this little more counts as the cheapest."""

    def only(self, allowed: Mask) -> Self:
        """With every start barred that is not `allowed`, which is by cluster, start and row."""
        on_empty = np.where(allowed, self.on_empty, np.inf)
        return replace(self, on_empty=on_empty, priced=np.where(allowed, self.priced, np.inf))


def start_costs(plans: Sequence[Plan], lengths: RowLengths, into_hour: float) -> StartCosts:
    """The costs of work that runs to its end once started, by each cluster's plan. `into_hour` of this hour is over."""
    hours = start_hours(plans[0], into_hour)
    is_stated = np.isfinite(lengths.stated_hours)
    # By price (on empty, with room), cluster, start and row.
    costs = np.empty((2, len(plans), len(hours), len(is_stated)))
    for cluster, plan in enumerate(plans):
        if not is_stated.all():
            np.matmul(_by_bin(plan, hours, into_hour), lengths.probabilities.T, out=costs[:, cluster])
        if is_stated.any():
            distinct_hours, place = distinct_lengths(lengths.stated_hours[is_stated])
            costs[:, cluster][..., is_stated] = _by_length(plan, hours, into_hour, distinct_hours)[..., place]
    on_empty, priced = costs
    return StartCosts(hours, on_empty=on_empty, priced=priced, tie=plans[0].tie * lengths.mean_hours)


def start_hours(plan: Plan, into_hour: float) -> Floats:
    """From now until each start that the plan prices."""
    hours = np.arange(-1.0, len(plan.costs) // (2 * BINS)) - into_hour
    hours[NOW] = 0.0
    hours[IN_A_MINUTE] = min(1 / 60, hours[NEXT_HOUR])
    return hours


def _by_bin(plan: Plan, hours: Floats, into_hour: float) -> Floats:
    """The costs by price, start and bin of length."""
    at_top_of_hour = plan.costs.reshape(2, BINS, -1).transpose(0, 2, 1)
    this_hour = at_top_of_hour[:, 0]
    rise = at_top_of_hour[:, 1] - this_hour
    minute = int(into_hour * 60)
    costs = np.empty((2, len(hours), BINS))
    costs[:, NOW] = this_hour + rise * LATE_START[:, minute - 1] if minute else this_hour
    costs[:, IN_A_MINUTE] = this_hour + rise * LATE_START[:, minute]
    costs[:, NEXT_HOUR:] = at_top_of_hour[:, 1:]
    _, priced = costs
    priced += _tie_breaks(plan, hours) * MEAN_HOURS
    return costs


def _by_length(plan: Plan, hours: Floats, into_hour: float, length_hours: Floats) -> Floats:
    """The costs by price, start and exact length."""
    begins = (hours + into_hour)[:, None]
    both = plan.prices, plan.prices + plan.crowding
    begins_and_ends = begins + np.append(0.0, length_hours)
    emitted = np.array([emitted_by(prices, begins_and_ends) for prices in both])
    costs: Floats = emitted[..., 1:] - emitted[..., :1]
    costs += plan.waiting_price * begins * length_hours
    _, priced = costs
    priced += _tie_breaks(plan, hours) * length_hours
    return costs


def _tie_breaks(plan: Plan, hours: Floats) -> Floats:
    """What each start pays for each hour of work, so that now wins where the price of room makes hours equal."""
    return plan.tie * np.minimum(hours, 1.0)[:, None]


def emitted_by(prices: Floats, hours: Floats) -> Floats:
    """The cost of running one unit from the top of the first hour until each of these. The last day repeats."""
    total = np.concatenate(([0.0], prices.cumsum()))
    if hours.max(initial=0.0) <= len(prices):
        return np.asarray(np.interp(hours, np.arange(len(total)), total))
    days_past_end = np.maximum(np.ceil((hours - len(prices)) / 24), 0)
    last_day = total[-1] - total[-25]
    return np.asarray(np.interp(hours - 24 * days_past_end, np.arange(len(total)), total) + days_past_end * last_day)


def distinct_lengths(hours: Floats) -> tuple[Floats, Ints]:
    """The distinct values of some lengths once rounded, and each one's place among them."""
    grain = np.where(hours < 1, _SHORT_GRAIN_HOURS, _GRAIN_HOURS)
    rounded = np.rint(hours / grain).clip(1, _LONGEST_HOURS / _GRAIN_HOURS) * grain
    return np.unique(rounded, return_inverse=True)
