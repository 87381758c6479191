"""The record of a decision: start, hold or pause, and where. Enforcers, the backtest and all reports go by it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cics_engine.model._plain import Reason as Reason
from cics_engine.model.arrays import Floats, Ints, Mask, no_ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot

NOTHING = 5e-4
"""An amount below a quota's resolution of one millicore."""
HOLD, ANYWHERE = -1, -2
"""In place of a cluster: the row waits, or it is due and goes to whichever of its clusters takes it first."""


@dataclass(frozen=True, eq=False)
class WorkloadDecisions:
    """What becomes of each row of `Snapshot.waiting`, and of `Snapshot.pausable`."""

    admitted: Floats
    """How much of the row starts: all or none of a workload that is let in by itself.

    Under a quota it is what the tenant's limit has room for, older work first, though a newer row may take that.
    """
    held: Mask
    reason: Ints
    planned_start_s: Floats
    latest_start_s: Floats
    """When it falls due, and is let in whatever the curve says, or the end of a firm limit that it waits for."""
    cluster: Ints = field(default_factory=no_ints, kw_only=True)
    """The cluster of a fleet on which it starts, or else `HOLD` or `ANYWHERE`. A single cluster is number 0."""
    planned_cluster: Ints = field(default_factory=no_ints, kw_only=True)
    """Where it starts, or is expected to."""
    pauses_until_s: Floats | None = field(default=None, kw_only=True)
    """For each row of `Snapshot.pausable` that is to be paused now, when it should resume. NaN for any other."""
    shed: Mask | None = field(default=None, kw_only=True)
    """Which of those pauses are for a power limit."""

    @classmethod
    def under(
        cls,
        snapshot: Snapshot,
        limits: Floats | None,
        due: Mask | bool = False,
        later: Mask | None = None,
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
                if waiting.done_s is not None:
                    # What we have paused waits for us and not for a limit, so it resumes when due, room or none.
                    admitted = np.where(due & (waiting.done_s > 0), waiting.amount, admitted)
        held = admitted < waiting.amount - NOTHING
        starting = Reason.NOT_LIMITED if limits is None else Reason.WITHIN_BUDGET
        return cls(
            admitted=admitted,
            held=held,
            reason=np.where(held, Reason.NO_ROOM.value, starting.value),
            planned_start_s=never,
            latest_start_s=never,
            cluster=np.where(held, HOLD, 0),
            planned_cluster=np.zeros(len(waiting), np.int64),
        )

    def timed(self, now_s: float, due_s: Floats, opens_s: Floats) -> Self:
        """With planned and latest starts, from when each row falls due and when its tenant next gets room."""
        reason = np.where(self.held & (opens_s < np.inf), Reason.CLEANER_HOUR.value, self.reason)
        reason[(due_s <= now_s) & (reason == Reason.WITHIN_BUDGET.value)] = Reason.DUE.value
        planned_s = np.where(self.held, np.maximum(np.minimum(opens_s, due_s), now_s), now_s)
        return replace(self, reason=reason, planned_start_s=planned_s, latest_start_s=due_s)

    def waiting_for_power(self, lacking_until_s: Floats, firm_until_s: Floats) -> Self:
        """With the reason and the times of the held rows for which a limit has no room until then, or a firm one.

        Both are NaN for any other row. One that waits for a cleaner hour after the limit keeps its reason.
        """
        waits_longer = (self.reason == Reason.CLEANER_HOUR.value) & (self.planned_start_s > lacking_until_s + HOUR_S)
        waits = self.held & ~np.isnan(lacking_until_s) & ~waits_longer
        latest_s = np.where(self.held, np.fmax(self.latest_start_s, firm_until_s), self.latest_start_s)
        return replace(
            self,
            reason=np.where(waits, Reason.POWER_LIMIT.value, self.reason),
            planned_start_s=np.where(waits, np.fmin(lacking_until_s, latest_s), self.planned_start_s),
            latest_start_s=latest_s,
        )


def _fit_whole(snapshot: Snapshot, asked: Floats, limits: Floats, room: Floats) -> Mask:
    """The rows at the front of each tenant's line that its room takes. One larger than its limit is passed over."""
    waiting = snapshot.waiting
    possible = waiting.amount <= limits[waiting.tenant] + NOTHING
    fits = possible & (_ahead(snapshot, asked * possible) + waiting.amount <= room + NOTHING)
    # Where a tenant's own quota binds before our limit does, its own queue knows best what goes next.
    left_alone = np.zeros(len(limits), bool) if snapshot.ceilings is None else limits + NOTHING >= snapshot.ceilings
    return np.asarray(fits | left_alone[waiting.tenant])


def _ahead(snapshot: Snapshot, amount: Floats) -> Floats:
    """For each waiting row, the amount of the older waiting rows of its tenant."""
    waiting = snapshot.waiting
    order = np.lexsort((waiting.submitted_s, waiting.tenant))
    before, ahead = amount[order].cumsum() - amount[order], np.empty(len(waiting))
    ahead[order] = before - before[waiting.tenant[order].searchsorted(waiting.tenant[order])]
    return ahead
