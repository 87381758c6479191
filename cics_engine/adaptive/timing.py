"""Releases a tenant's waiting work when no later start within its deadline is cheaper than now.

Every start is priced twice: on an empty cluster, and with the price of room that the plan gives crowded hours.
"""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import BINS, LATE_START, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.model.arrays import Floats, Ints

# Work is urgent in this last part of its time.
_URGENT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class LaterStarts:
    """The later starts open to waiting work: in a minute, and at the top of each hour."""

    hours: Floats
    """From now until each start."""
    costs: Floats
    """What each start adds to the cost of a core: `on_empty` and `priced`, each by bin of length and start."""
    tie: float = 0.0
    """With the price of room, a start that costs this little more for each hour of work counts as the cheapest."""

    def first_best(self, on_empty: Floats, priced: Floats, work_hours: Floats) -> Ints:
        """For each row of work, the first later hour in which no start after it will seem cheaper by both prices.

        The costs are by row and start, and infinite past the row's deadline.
        """
        on_empty, priced = on_empty[:, 1:], priced[:, 1:]
        near_enough = priced <= priced.min(axis=1, keepdims=True) + self.tie * work_hours[:, None]
        return np.asarray(1 + np.minimum(on_empty.argmin(axis=1), near_enough.argmax(axis=1)))


@dataclass(frozen=True, eq=False)
class Release:
    """One value for each tenant of the backlog."""

    now: Floats
    """The units to let in now."""
    holding: np.ndarray
    """Whether any of its work is still held after that."""
    later: Floats
    """The units of the first group that waits for a better hour."""
    later_hour: Ints
    """That hour, counted from the current one."""


def later_starts(plan: Plan, into_hour: float) -> LaterStarts:
    """The plan's costs of starting later, less the cost of starting now. `into_hour` of this hour is over."""
    hourly = plan.costs.reshape(2, BINS, -1)
    hours: Floats = np.arange(hourly.shape[-1], dtype=np.float64) - into_hour
    hours[0] = min(1 / 60, hours[1])
    this_hour, slope, minute = hourly[..., 0], hourly[..., 1] - hourly[..., 0], int(into_hour * 60)
    gone = LATE_START[:, minute - 1] if minute else 0.0
    costs = hourly - (this_hour + slope * gone)[..., None]
    costs[..., 0] = slope * (LATE_START[:, minute] - gone)
    _, priced = costs
    priced += MEAN_HOURS[:, None] * (plan.tie * np.minimum(hours, 1.0))
    return LaterStarts(hours, costs, plan.tie)


def release(backlog: Backlog, later: LaterStarts, free: float, patience_hours: float) -> Release:
    """What each tenant may start now. Where the `free` room is short, it goes to the work that gains most from it."""
    count, places = backlog.hours_left.shape
    on_empty, priced = (_holding_costs(backlog, costs, later.hours) for costs in later.costs)
    # By tenant and number of groups, the units in that many at the front of its line.
    ahead, tenant = np.zeros((count, places + 1)), np.arange(count)
    ahead[:, 1:] = backlog.mixes.sum(axis=2).cumsum(axis=1)
    worth_its_room = _groups_to_start(priced)
    # Work that would start now on an empty cluster may take any room that is left, whatever its price.
    admitted = np.maximum(_groups_to_start(on_empty), worth_its_room)
    now, first_held = ahead[tenant, admitted], np.minimum(admitted, places - 1)
    waits, holding = ahead[tenant, first_held + 1] - now, now < ahead[:, -1]
    usable = now if backlog.headroom is None else np.minimum(now, backlog.headroom)
    if usable.sum() > free:
        worthwhile = np.minimum(ahead[tenant, worth_its_room], usable)
        urgent = backlog.hours_left < _URGENT_SHARE * patience_hours
        pressed = np.minimum((ahead[:, 1:] * urgent).max(axis=1), worthwhile)
        given = _by_rank(free, (pressed, worthwhile, usable))
        now, holding = np.where(given < usable, given, now), holding | (given < usable)
    work_hours = backlog.mixes[tenant, first_held] @ MEAN_HOURS
    later_hour = later.first_best(on_empty[first_held, tenant], priced[first_held, tenant], work_hours)
    return Release(now, holding, waits, later_hour)


def _holding_costs(backlog: Backlog, costs: Floats, hours: Floats) -> Floats:
    """By place, tenant and start: what it costs to hold that group until then, with those behind it at their best."""
    holding: Floats = backlog.mixes.transpose(1, 0, 2) @ costs
    np.copyto(holding, np.inf, where=hours > backlog.hours_left.T[..., None])
    # A group cannot start before those ahead of it, so each line is solved from its end.
    for place in range(len(holding) - 1, 0, -1):
        holding[place - 1] += np.minimum.accumulate(holding[place, :, ::-1], axis=1)[:, ::-1]
    return holding


def _groups_to_start(holding: Floats) -> Ints:
    """For each tenant, how many groups to start now so that holding the rest costs least. Holding none costs 0."""
    from_place = np.zeros((len(holding) + 1, holding.shape[1]))
    from_place[:-1] = holding.min(axis=2)
    return np.asarray(len(holding) - from_place[::-1].argmin(axis=0))


def _by_rank(free: float, ranks: tuple[Floats, ...]) -> Floats:
    """Shares out `free` over ranks of asks, each of which includes those before it. The first is always met in full."""
    given = np.zeros(len(ranks[0]))
    for asked in ranks:
        if given.any() and asked.sum() > free:
            more = asked - given
            return given + more * max(0.0, free - given.sum()) / max(more.sum(), 1e-9)
        given = asked
    return given


def open_to_new_work(usual: Floats, later: LaterStarts, hours_left: Floats) -> np.ndarray:
    """Whether typical work with each of these deadlines should start now."""
    on_empty, priced = np.logical_or.accumulate(usual @ later.costs < 0, axis=1)
    first_cheaper = len(later.hours) - (on_empty & priced).sum()
    if first_cheaper == len(later.hours):
        return np.ones(len(hours_left), dtype=bool)
    return np.asarray(hours_left < later.hours[first_cheaper])
