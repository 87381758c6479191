"""The released names of `adaptive.timing` and `adaptive.spare`, answered by the one rule."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive import _rule
from cics_engine.adaptive._costs import EACH_BIN, IN_A_MINUTE, NOW, StartCosts, start_costs
from cics_engine.adaptive._pooled import Release, choose_for_mixes, released
from cics_engine.adaptive._unseen import openings
from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.spare import Spare
from cics_engine.model.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class LaterStarts:
    """The later starts open to waiting work: in a minute, and at the top of each hour."""

    hours: Floats
    """From now until each start."""
    costs: Floats
    """What each start adds to the cost of a unit, by price (on empty, with room), bin of length and start."""
    tie: float = 0.0
    """With the price of room, a start that costs this little more for each hour of work counts as the cheapest."""

    def first_best(self, on_empty: Floats, priced: Floats, work_hours: Floats) -> Ints:
        """For each row, the first later hour that is the best by either price. Costs are by row and start."""
        return 1 + _rule.first_best(on_empty.T[1:], priced.T[1:], self.tie * work_hours)


def later_starts(plan: Plan, into_hour: float) -> LaterStarts:
    """The plan's costs of starting later, less the cost of starting now. `into_hour` of this hour is over."""
    by_bin = start_costs([plan], EACH_BIN, into_hour)
    added = [(costs[IN_A_MINUTE:] - costs[NOW]).T for (costs,) in (by_bin.on_empty, by_bin.priced)]
    return LaterStarts(by_bin.hours[IN_A_MINUTE:], np.array(added), plan.tie)


def release(backlog: Backlog, later: LaterStarts, free: float, patience_hours: float) -> Release:
    """What each tenant may start now, with `free` units of room."""
    return released(backlog, _by_bin(later), free=free, patience_hours=patience_hours)


def open_to_new_work(usual: Floats, later: LaterStarts, hours_left: Floats) -> Mask:
    """Whether typical work with each of these deadlines should start now."""
    return choose_for_mixes(_by_bin(later), np.tile(usual, (len(hours_left), 1)), hours_left).prefers_now


def opened(
    spare: Spare,
    tenants: tuple[str, ...],
    now_s: float,
    *,
    usual: Floats,
    later: LaterStarts,
    patience_s: float,
    holding: Mask,
    releasing: Mask,
) -> tuple[Spare, Mask]:
    """The record of spare room to keep, and which tenants are open to any work now."""
    found = openings(
        spare,
        tenants,
        now_s,
        usual=usual,
        by_bin=_by_bin(later),
        longest_wait_s=patience_s,
        holding=holding,
        releasing=releasing,
    )
    return found.spare, found.is_open


def _by_bin(later: LaterStarts) -> StartCosts:
    on_empty, priced = (np.insert(costs.T, NOW, 0.0, axis=0)[None] for costs in later.costs)
    return StartCosts(np.insert(later.hours, NOW, 0.0), on_empty=on_empty, priced=priced, tie=later.tie * MEAN_HOURS)
