"""The one rule for when work starts: now, unless a later start within its deadline is cheaper.

Its rows may be single workloads, a tenant's pooled backlog, or running work that could be paused. Only their costs
differ. A single cluster is a fleet of one.
"""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive._costs import IN_A_MINUTE, NEXT_HOUR, NOW, StartCosts
from cics_engine.model.arrays import Floats, Ints, Mask

# Equal costs may differ by this much after rounding, and then the work should not wait.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Choice:
    """What the rule says of each row. Whether there is room for it is decided afterwards."""

    worth_its_room: Mask
    """By cluster and row: whether starting there now is its cheapest start, with the price of room."""
    best_on_empty: Mask
    """By cluster and row: whether that would be so on empty clusters. It may then take room that nobody else wants."""
    cost_now: Floats
    """By cluster and row: what a unit costs there now, without the price of room."""
    loss: Floats
    """What a unit loses by starting now rather than later, with the price of room. A gain is below 0."""
    saving: Floats
    """By cluster and row: what a unit saves by not starting there now, but at the start that it would choose."""
    later_hour: Ints
    """The hour at which it is expected to start if it does not now, counted from the current one."""
    later_cluster: Ints

    @property
    def prefers_now(self) -> Mask:
        """Whether each row would start now on some cluster, given room."""
        return np.asarray((self.worth_its_room | self.best_on_empty).any(axis=0))


def choose(costs: StartCosts, hours_left: Floats) -> Choice:
    """Compares each row's start now with its cheapest later one, on any cluster and within its `hours_left`."""
    too_late = costs.hours[:, None] > hours_left
    on_empty = _on_cheapest_cluster(costs.on_empty, too_late)
    priced = _on_cheapest_cluster(costs.priced, too_late)
    best_on_empty = on_empty[IN_A_MINUTE:].min(axis=0)
    best_priced = priced[IN_A_MINUTE:].min(axis=0)

    later_start = NEXT_HOUR + first_best(on_empty[NEXT_HOUR:], priced[NEXT_HOUR:], costs.tie)
    rows = np.arange(len(hours_left))

    cost_now, priced_now = costs.on_empty[:, NOW], costs.priced[:, NOW]
    is_allowed = cost_now < np.inf
    return Choice(
        worth_its_room=is_allowed & (priced_now <= best_priced + _ROUNDING),
        best_on_empty=is_allowed & (cost_now <= best_on_empty + _ROUNDING),
        cost_now=cost_now,
        loss=priced_now.min(axis=0) - best_priced,
        saving=np.maximum(priced_now - np.minimum(best_priced, priced[NOW]), 0.0),
        later_hour=later_start - IN_A_MINUTE,
        later_cluster=costs.priced[:, later_start, rows].argmin(axis=0),
    )


def first_best(on_empty: Floats, priced: Floats, tie: Floats) -> Ints:
    """For each row, the first of these starts that is the best by either price. As the hours pass, it takes that."""
    near_enough = priced <= priced.min(axis=0) + tie
    cleanest = on_empty <= on_empty.min(axis=0)
    return np.asarray((near_enough | cleanest).argmax(axis=0))


def _on_cheapest_cluster(costs: Floats, too_late: Mask) -> Floats:
    """The least cost by start and row, and infinity past the row's deadline."""
    return np.where(too_late, np.inf, costs[0] if len(costs) == 1 else costs.min(axis=0))
