"""What a decision means for each waiting workload. Status, events, metrics and savings all read this one record."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.snapshot import Snapshot

# Below a quota's resolution of one millicore.
_NOTHING = 5e-4


class Reason(IntEnum):
    """Why a workload starts or is held."""

    NOT_LIMITED = 0
    WITHIN_BUDGET = 1
    DUE = 2
    """It can wait no longer."""
    CLEANER_HOUR = 3
    """It, or its tenant, gets room at a later hour."""
    NO_ROOM = 4
    """No later hour is better, and it starts as running work ends."""

    @property
    def title(self) -> str:
        """As Kubernetes spells a reason."""
        return self.name.title().replace("_", "")


@dataclass(frozen=True, eq=False)
class WorkloadDecisions:
    """One value for each row of `Snapshot.waiting`."""

    admitted: Floats
    """How much of it its tenant's limit has room for, older work first. Under a quota a newer one may take that."""
    held: NDArray[np.bool_]
    reason: Ints
    planned_start_s: Floats
    latest_start_s: Floats
    """When it falls due, and is let in whatever the curve says."""

    @classmethod
    def under(
        cls,
        snapshot: Snapshot,
        limits: Floats | None,
        due: NDArray[np.bool_] | bool = False,
        later: NDArray[np.bool_] | None = None,
    ) -> Self:
        """What starts and what is held under these limits, with no times.

        `due` marks the rows that cannot wait, and `later` those that wait for an hour of their own.
        """
        waiting, running = snapshot.waiting, snapshot.running
        admitted, never = waiting.amount, np.full(len(waiting), np.inf)
        if limits is not None and len(waiting):
            asked = waiting.amount if later is None else waiting.amount * ~later
            room = (limits - np.bincount(running.tenant, running.amount, len(limits)))[waiting.tenant]
            if snapshot.by_workload:
                admitted = asked * (due | _fit_whole(snapshot, asked, limits, room))
            else:
                admitted = np.clip(room - (_ahead(snapshot, asked) if room.max() > 0 else 0.0), 0.0, asked)
        held = admitted < waiting.amount - _NOTHING
        starting = Reason.NOT_LIMITED if limits is None else Reason.WITHIN_BUDGET
        return cls(admitted, held, np.where(held, Reason.NO_ROOM.value, starting.value), never, never)

    def timed(self, now_s: float, due_s: Floats, opens_s: Floats) -> Self:
        """With planned and latest starts, from when each row falls due and when its tenant next gets room."""
        reason = np.where(self.held & (opens_s < np.inf), Reason.CLEANER_HOUR.value, self.reason)
        reason[(due_s <= now_s) & (reason == Reason.WITHIN_BUDGET.value)] = Reason.DUE.value
        planned_s = np.where(self.held, np.maximum(np.minimum(opens_s, due_s), now_s), now_s)
        return replace(self, reason=reason, planned_start_s=planned_s, latest_start_s=due_s)


def _fit_whole(snapshot: Snapshot, asked: Floats, limits: Floats, room: Floats) -> NDArray[np.bool_]:
    """The rows at the front of each tenant's line that its room takes. One larger than its limit is passed over."""
    waiting = snapshot.waiting
    possible = waiting.amount <= limits[waiting.tenant] + _NOTHING
    fits = possible & (_ahead(snapshot, asked * possible) + waiting.amount <= room + _NOTHING)
    # Where a tenant's own quota binds before our limit does, its own queue knows best what goes next.
    left_alone = np.zeros(len(limits), bool) if snapshot.ceilings is None else limits + _NOTHING >= snapshot.ceilings
    return np.asarray(fits | left_alone[waiting.tenant])


def _ahead(snapshot: Snapshot, amount: Floats) -> Floats:
    """For each waiting row, the amount of the older waiting rows of its tenant."""
    waiting = snapshot.waiting
    order = np.lexsort((waiting.submitted_s, waiting.tenant))
    before, ahead = amount[order].cumsum() - amount[order], np.empty(len(waiting))
    ahead[order] = before - before[waiting.tenant[order].searchsorted(waiting.tenant[order])]
    return ahead
