"""A snapshot's waiting rows on a pool's nodes, as the engine asks about them."""

import math
from collections.abc import Sequence

from cics_operator.observe.room import NodeRoom
from cics_operator.observe.rows import PodSets


class WaitingOnNodes:
    """`rows` has the pods of each row. One without any, such as a paused Job, needs no node yet."""

    def __init__(self, room: NodeRoom, rows: Sequence[PodSets]) -> None:
        self._room, self._rows = room, rows

    def fitting(self) -> "_Fitting":
        return _Fitting(self._room, self._rows)


class _Fitting:
    def __init__(self, room: NodeRoom, rows: Sequence[PodSets]) -> None:
        self._room, self._rows, self._left = room, rows, room.fresh()

    def admit(self, row: int, *, is_due: bool) -> bool:
        room, sets = self._room, self._rows[row]
        is_gang = sum(count for _, count in sets) > 1
        left = self._left.copy() if is_gang else self._left
        for shape, count in sets:
            if without_room := count - room.take(left, shape, count):
                if not (is_due or (room.may_show(left, shape) > 0 and (room.may_show_gangs or not is_gang))):
                    return False
                room.show(left, shape, without_room)
        self._left = left
        return True

    def admit_part(self, row: int) -> float:
        room, left, sets = self._room, self._left, self._rows[row]
        admitted = 0
        for template, count in sets:
            shape = room.as_admitted(template)
            taken = room.take(left, shape, count)
            if shown := int(max(min(count - taken, room.may_show(left, shape)), 0)):
                room.show(left, shape, shown)
            admitted += taken + shown
        return admitted / sum(count for _, count in sets) if sets else 1.0

    def could_use(self, row: int) -> float:
        shapes = [shape for shape, _ in self._rows[row]]
        return self._room.could_use(self._left, shapes) if shapes else math.inf
