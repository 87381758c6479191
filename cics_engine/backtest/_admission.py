"""Starts work within one step of a replay, each piece at the moment that there is room for it."""

import heapq
import math
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from cics_engine.model.arrays import Floats, Ints

_EPSILON = 1e-9
_EXEMPT = -1


@dataclass(frozen=True, eq=False)
class Asks:
    """Work that wants to start during the step, in the order in which it is served."""

    tenant: Ints
    amount: Floats
    from_s: Floats
    """The start of the step, or the work's submission if that is later. It never falls along the rows."""
    seconds: Floats
    exempt: np.ndarray
    """Whether it may start whatever its tenant's limit."""
    piece: Floats | None = None
    """It starts in multiples of this or, where that is 0 or None, in whole cores."""


@dataclass(frozen=True, eq=False)
class FreeRoom:
    """What is free at the start of the step, and the running work that ends during it."""

    cluster: float
    tenants: Floats
    """Each tenant's limit less what it runs."""
    ending_s: Floats
    ending_tenant: Ints
    ending_amount: Floats


def admitted(asks: Asks, room: FreeRoom, until_s: float) -> tuple[Ints, Floats, Floats]:
    """The row of `asks`, the time and the amount of each start before `until_s`, in order of time."""
    count = len(room.tenants)
    reachable = room.tenants + np.bincount(room.ending_tenant, room.ending_amount, count) > _EPSILON
    rows = np.flatnonzero((asks.exempt | reachable[asks.tenant]) & (asks.amount > 0))
    tenant, amount = asks.tenant[rows], asks.amount[rows]
    crowded = np.bincount(tenant, amount, count) > room.tenants + _EPSILON
    if amount.sum() <= room.cluster + _EPSILON and not (crowded[tenant] & ~asks.exempt[rows]).any():
        return rows, asks.from_s[rows], amount
    starts = np.array(_Contest(asks, room, until_s).run(rows.tolist())).reshape(-1, 3)
    return starts[:, 0].astype(np.int64), starts[:, 1], starts[:, 2]


class _Contest:
    """A step in which not everything fits, replayed one arrival and one end at a time."""

    def __init__(self, asks: Asks, room: FreeRoom, until_s: float) -> None:
        self._asks, self._until_s = asks, until_s
        self._tenant: list[int] = asks.tenant.tolist()
        self._left: list[float] = asks.amount.tolist()
        piece = np.zeros(len(asks.amount)) if asks.piece is None else asks.piece
        self._piece: list[float] = np.where(piece > 0, piece, 1.0).tolist()
        self._smallest = float(np.minimum(asks.amount, self._piece).min(where=asks.amount > 0, initial=1.0))
        self._free = room.cluster
        self._tenant_free: list[float] = room.tenants.tolist()
        columns = room.ending_s.tolist(), room.ending_tenant.tolist(), room.ending_amount.tolist()
        self._ends: list[tuple[float, int, float]] = sorted(zip(*columns, strict=True))
        self._lines: dict[int, list[int]] = defaultdict(list)
        self._starts: list[tuple[int, float, float]] = []

    def run(self, rows: list[int]) -> list[tuple[int, float, float]]:
        from_s: list[float] = self._asks.from_s.tolist()
        line: list[int] = np.where(self._asks.exempt, _EXEMPT, self._asks.tenant).tolist()
        coming = deque(rows)
        while coming or (self._lines and self._ends):
            now_s = min(from_s[coming[0]] if coming else math.inf, self._ends[0][0] if self._ends else math.inf)
            while self._ends and self._ends[0][0] <= now_s:
                _, tenant, amount = heapq.heappop(self._ends)
                self._free += amount
                self._tenant_free[tenant] += amount
            while coming and from_s[coming[0]] <= now_s:
                row = coming.popleft()
                self._lines[line[row]].append(row)
            self._serve(now_s)
        return self._starts

    def _serve(self, now_s: float) -> None:
        """Gives what is free to the lines, in the order of their rows.

        A row that does not fit is passed over, as Kubernetes' scheduler passes over a pod.
        """
        if self._free + _EPSILON < self._smallest:
            return
        # For each line: whether a limit binds it, its next row, and that row's place in it.
        turns = [(line != _EXEMPT, rows[0], line, 0) for line, rows in self._lines.items()]
        heapq.heapify(turns)
        while turns and self._free + _EPSILON >= self._smallest:
            is_limited, row, line, place = heapq.heappop(turns)
            room = min(self._free, self._tenant_free[line]) if is_limited else self._free
            if room + _EPSILON < self._smallest:
                continue
            left, piece, rows = self._left[row], self._piece[row], self._lines[line]
            amount = left if left <= room + _EPSILON else math.floor((room + _EPSILON) / piece) * piece
            if amount > 0:
                self._start(row, now_s, amount)
            if amount < left:
                place += 1
            else:
                del rows[place]
            if place < len(rows):
                heapq.heappush(turns, (is_limited, rows[place], line, place))
            elif not rows:
                del self._lines[line]

    def _start(self, row: int, now_s: float, amount: float) -> None:
        tenant = self._tenant[row]
        self._left[row] -= amount
        self._free -= amount
        self._tenant_free[tenant] -= amount
        self._starts.append((row, now_s, amount))
        if (end_s := now_s + float(self._asks.seconds[row])) < self._until_s:
            heapq.heappush(self._ends, (end_s, tenant, amount))
