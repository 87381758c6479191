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
    """Its tenant gets room at a later hour."""
    NO_ROOM = 4
    """No later hour is better, and it starts as running work ends."""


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
    def under(cls, snapshot: Snapshot, limits: Floats | None) -> Self:
        """What starts and what is held under these limits, with no times."""
        waiting, running = snapshot.waiting, snapshot.running
        admitted, never = waiting.amount, np.full(len(waiting), np.inf)
        if limits is not None and len(waiting):
            room = (limits - np.bincount(running.tenant, running.amount, len(limits)))[waiting.tenant]
            admitted = np.clip(room - _ahead(snapshot) if room.max() > 0 else room, 0.0, waiting.amount)
        held = admitted < waiting.amount - _NOTHING
        starting = Reason.NOT_LIMITED if limits is None else Reason.WITHIN_BUDGET
        return cls(admitted, held, np.where(held, Reason.NO_ROOM.value, starting.value), never, never)

    def timed(self, now_s: float, due_s: Floats, opens_s: Floats) -> Self:
        """With planned and latest starts, from when each row falls due and when its tenant next gets room."""
        reason = np.where(self.held & (opens_s < np.inf), Reason.CLEANER_HOUR.value, self.reason)
        reason[(due_s <= now_s) & (reason == Reason.WITHIN_BUDGET.value)] = Reason.DUE.value
        planned_s = np.where(self.held, np.maximum(np.minimum(opens_s, due_s), now_s), now_s)
        return replace(self, reason=reason, planned_start_s=planned_s, latest_start_s=due_s)


def _ahead(snapshot: Snapshot) -> Floats:
    """For each waiting row, the older waiting work of its tenant."""
    waiting = snapshot.waiting
    order = np.lexsort((waiting.submitted_s, waiting.tenant))
    before, ahead = waiting.amount[order].cumsum() - waiting.amount[order], np.empty(len(waiting))
    ahead[order] = before - before[waiting.tenant[order].searchsorted(waiting.tenant[order])]
    return ahead
