"""Opens a tenant's gate when no later start within its deadline is cheaper than now."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import BINS, LATE_START, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.model.arrays import Floats, Ints

# Work is urgent in this last part of its time.
_URGENT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Delays:
    """The later starts open to waiting work: in a minute, and at the top of each hour."""

    hours: Floats
    costs: Floats
    """What each adds to the cost of a core, by bin of length: on an empty cluster, then with the price of room."""
    tie: float = 0.0
    """With the price of room, a start that costs this little more for each hour of work counts as the cheapest."""

    def first_best(self, costs: Floats, work_hours: Floats) -> Ints:
        """For each row of work, the first start at which no later one will seem cheaper, by either pricing.

        `costs` is by pricing, row and start, and infinite past the row's deadline.
        """
        # Only the tops of later hours, since this one's costs move in a straight line.
        on_empty, priced = costs[..., 1:]
        near_enough = priced <= priced.min(axis=1, keepdims=True) + self.tie * work_hours[:, None]
        return np.asarray(1 + np.minimum(on_empty.argmin(axis=1), near_enough.argmax(axis=1)))


@dataclass(frozen=True, eq=False)
class Release:
    """For each tenant of the backlog."""

    now: Floats
    """The units to let in now."""
    holding: np.ndarray
    later: Floats
    """The units of the first lot that waits for a better hour."""
    later_hour: Ints
    """That hour, counted from the current one."""


def delays(plan: Plan, into_hour: float) -> Delays:
    hourly = plan.costs.reshape(2, BINS, -1)
    hours: Floats = np.arange(hourly.shape[2], dtype=np.float64) - into_hour
    hours[0] = min(1 / 60, hours[1])
    slope = hourly[..., 1] - hourly[..., 0]
    minute = int(into_hour * 60)
    gone = LATE_START[:, minute - 1] if minute else 0.0
    costs = hourly - (hourly[..., 0] + slope * gone)[..., None]
    costs[..., 0] = slope * (LATE_START[:, minute] - gone)
    costs[1] += MEAN_HOURS[:, None] * (plan.tie * np.minimum(hours, 1.0))
    return Delays(hours, costs, plan.tie)


def release(backlog: Backlog, later: Delays, free: float, patience_hours: float) -> Release:
    """`free` is the room that is not in use. Where it is short, it goes to the work that has most to gain from it."""
    count, places = backlog.hours_left.shape
    # By pricing, place, tenant and start.
    costs = backlog.mixes.transpose(1, 0, 2) @ later.costs[:, None]
    np.copyto(costs, np.inf, where=later.hours > backlog.hours_left.T[..., None])
    # A lot cannot start before those ahead of it, so each line is solved from its end.
    for place in range(places - 1, 0, -1):
        costs[:, place - 1] += np.minimum.accumulate(costs[:, place, :, ::-1], axis=2)[..., ::-1]
    holding_from = np.zeros((2, places + 1, count))
    holding_from[:, :places] = costs.min(axis=3)
    on_empty, on_priced = places - holding_from[:, ::-1].argmin(axis=1)

    ahead, tenant = np.zeros((count, places + 1)), np.arange(count)
    ahead[:, 1:] = backlog.mixes.sum(axis=2).cumsum(axis=1)
    # Work that would start now on an empty cluster may take any room that is left, whatever its price.
    admitted = np.maximum(on_empty, on_priced)
    now = ahead[tenant, admitted]
    first = np.minimum(admitted, places - 1)
    waits = ahead[tenant, first + 1] - now
    holding = now < ahead[:, -1]
    usable = now if backlog.headroom is None else np.minimum(now, backlog.headroom)
    if usable.sum() > free:
        priced = np.minimum(ahead[tenant, on_priced], usable)
        urgent = backlog.hours_left < _URGENT_SHARE * patience_hours
        pressed = np.minimum((ahead[:, 1:] * urgent).max(axis=1), priced)
        given = _by_rank(free, (pressed, priced, usable))
        now, holding = np.where(given < usable, given, now), holding | (given < usable)
    return Release(
        now, holding, waits, later.first_best(costs[:, first, tenant], backlog.mixes[tenant, first] @ MEAN_HOURS)
    )


def _by_rank(free: float, ranks: tuple[Floats, ...]) -> Floats:
    """Each rank holds those before it. The first that asks for anything is left to the fair shares in full."""
    given = np.zeros(len(ranks[0]))
    for asked in ranks:
        if given.any() and asked.sum() > free:
            more = asked - given
            return given + more * max(0.0, free - given.sum()) / max(more.sum(), 1e-9)
        given = asked
    return given


def open_to_new_work(usual: Floats, later: Delays, hours_left: Floats) -> np.ndarray:
    """Whether typical work with each of these deadlines should start now."""
    cheaper = np.logical_or.accumulate(usual @ later.costs < 0, axis=1)
    first_cheaper = len(later.hours) - (cheaper[0] & cheaper[1]).sum()
    if first_cheaper == len(later.hours):
        return np.ones(len(hours_left), dtype=bool)
    return np.asarray(hours_left < later.hours[first_cheaper])
