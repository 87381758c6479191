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
    """Pods that the scheduler treats alike."""

    demand: Requests
    placement: Placement

    def is_harder_than(self, other: "PodClass") -> bool:
        """Whether no node that refuses the other can take this."""
        own = dict(self.demand)
        return self.placement == other.placement and all(own.get(name, 0.0) >= each for name, each in other.demand)


class Need(NamedTuple):
    """A class in the columns and rows of the table."""

    demand: Floats
    eligible: Mask
    """The open nodes that it may use, and that would be large enough if they were empty."""
    units: float
    memory: float


def holding(free: Floats, need: Need) -> Mask:
    """The eligible nodes on which this much free room holds one pod."""
    return np.asarray(need.eligible & (free.clip(min=0) + _EPSILON >= need.demand).all(axis=1))


class FreeRoom:
    """What each node has `free`, and the `memory` that is left within the headroom, while pods take them."""

    def __init__(self, free: Floats, memory: float) -> None:
        self.free, self.memory = free, memory
        self.shown = Counter[PodClass]()
        """The pods that are left Pending."""
        self.tried = Counter[PodClass]()
        """Those that this decision has put on nodes."""
        self._last_node: dict[PodClass, int] = {}

    def copy(self) -> "FreeRoom":
        left = FreeRoom(self.free.copy(), self.memory)
        left.shown, left.tried = self.shown.copy(), self.tried.copy()
        return left

    def fits(self, need: Need) -> bool:
        return bool(holding(self.free, need).any())

    def within_headroom(self, need: Need) -> int:
        return int(min(max(self.memory, 0.0) / need.memory, sys.maxsize)) if need.memory else sys.maxsize

    def put(self, pod_class: PodClass, need: Need, count: int) -> int:
        """Puts up to so many pods on the first nodes that hold them, and says how many."""
        for placed in range(count):
            node = self._last_node.get(pod_class)
            if node is None or (self.free[node] + _EPSILON < need.demand).any():
                roomy = holding(self.free, need)
                if not roomy.any():
                    return placed
                node = self._last_node[pod_class] = int(roomy.argmax())
            self.free[node] -= need.demand
            self.memory -= need.memory
        return count
