"""The room that is free on each node, and the placing of pods in it."""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.placement import Placement
from cics_operator.cluster.pods import Requests

_EPSILON = 1e-6


class PodClass(NamedTuple):
    """Pods that ask for the same amounts of the same nodes."""

    demand: Requests
    placement: Placement

    def asks_at_least(self, other: "PodClass") -> bool:
        """Whether no node that lacks room for the other has room for this."""
        own = dict(self.demand)
        return self.placement == other.placement and all(own.get(name, 0.0) >= each for name, each in other.demand)


class Need(NamedTuple):
    """A class in the columns and rows of a table of nodes."""

    pod_class: PodClass
    demand: Floats
    eligible: Mask
    """The open nodes that it may use, and that would be large enough if they were empty."""
    units: float
    memory: float

    def fits_in(self, free: Floats) -> Mask:
        """The eligible nodes on which this much free room holds one pod."""
        return np.asarray(self.eligible & (free.clip(min=0) + _EPSILON >= self.demand).all(axis=1))


class Trial(NamedTuple):
    """Pods of one class that the scheduler may turn down together, for a reason that we cannot judge."""

    pod_class: PodClass
    namespace: str
    opaque: int


class FreeRoom:
    """What each node has `free`, and the `memory` that is left within the headroom, while pods take them."""

    def __init__(self, free: Floats, memory: float) -> None:
        self.free, self.memory = free, memory
        self.pending = Counter[PodClass]()
        """The released pods that fit on no node."""
        self.on_trial = Counter[Trial]()
        """Those that fit by our judgement, and that the scheduler has not bound."""
        self._last_node: dict[PodClass, int] = {}

    def copy(self) -> "FreeRoom":
        room = FreeRoom(self.free.copy(), self.memory)
        room.pending, room.on_trial = self.pending.copy(), self.on_trial.copy()
        return room

    def fits(self, need: Need) -> bool:
        return bool(need.fits_in(self.free).any())

    def within_headroom(self, need: Need) -> int:
        """How many such pods the memory is enough for."""
        return int(min(max(self.memory, 0.0) / need.memory, sys.maxsize)) if need.memory else sys.maxsize

    def put(self, need: Need, count: int) -> int:
        """Puts up to so many pods on the first nodes that hold them, and says how many."""
        for placed in range(count):
            node = self._last_node.get(need.pod_class)
            if node is None or (self.free[node] + _EPSILON < need.demand).any():
                roomy = need.fits_in(self.free)
                if not roomy.any():
                    return placed
                node = self._last_node[need.pod_class] = int(roomy.argmax())
            self.free[node] -= need.demand
            self.memory -= need.memory
        return count

    def leave_pending(self, need: Need, count: int, *, share: float = 1.0) -> None:
        """Enters pods that fit on no node. This `share` of their memory is kept for them, if a node could hold it."""
        self.pending[need.pod_class] += count
        if need.eligible.any():
            self.memory -= share * count * need.memory
