"""A snapshot's waiting rows on a pool's nodes, as the engine asks about them."""

import math
from collections.abc import Sequence

from cics_operator.observe.room import NodeRoom
from cics_operator.observe.rows import WaitingRow


class WaitingOnNodes:
    """A row without `pods`, such as a paused Job's, needs no node yet."""

    def __init__(self, room: NodeRoom, rows: Sequence[WaitingRow]) -> None:
        self._room, self._rows = room, rows

    def fitting(self) -> "_Fitting":
        return _Fitting(self._room, self._rows)


class _Fitting:
    def __init__(self, room: NodeRoom, rows: Sequence[WaitingRow]) -> None:
        self._room, self._rows, self._left = room, rows, room.fresh()

    def admit(self, row: int, *, is_due: bool) -> bool:
        room, work = self._room, self._rows[row]
        trials = [room.trial_of(shape, work.tenant) for shape, _ in work.pods]
        if not is_due and any(room.may_try(self._left, trial) <= 0 for trial in trials):
            return False
        # A gang takes all or nothing, so it is tried on a copy.
        is_gang = sum(count for _, count in work.pods) > 1
        left = self._left.copy() if is_gang else self._left
        may_wait_for_nodes = not is_gang or room.may_leave_gangs_pending
        for (shape, count), trial in zip(work.pods, trials, strict=True):
            need = room.need_of(shape)
            placed = left.put(need, count if is_due else min(count, left.within_headroom(need)))
            if placed < count:
                has_pending_members = left.pending[need.pod_class] > self._left.pending[need.pod_class]
                if not (
                    is_due or has_pending_members or (may_wait_for_nodes and room.may_leave_pending(left, need) > 0)
                ):
                    return False
                left.leave_pending(need, count - placed)
            left.on_trial[trial] += placed
        self._left = left
        return True

    def admit_part(self, row: int) -> float:
        room, left, work = self._room, self._left, self._rows[row]
        admitted = 0
        for template, count in work.pods:
            shape = room.as_admitted(template)
            need, trial = room.need_of(shape), room.trial_of(shape, work.tenant)
            # A Job takes up a rise of its quota only once a minute, which is too slow for trying a few at a time.
            most = int(max(min(count, room.may_try(left, trial)), 0)) if room.is_doubted(trial) else count
            placed = left.put(need, min(most, left.within_headroom(need)))
            left.on_trial[trial] += placed
            if pending := int(max(min(most - placed, room.may_leave_pending(left, need)), 0)):
                left.leave_pending(need, pending)
            admitted += placed + pending
        return admitted / sum(count for _, count in work.pods) if work.pods else 1.0

    def could_use(self, row: int) -> float:
        shapes = [shape for shape, _ in self._rows[row].pods]
        return self._room.could_use(self._left, shapes) if shapes else math.inf
