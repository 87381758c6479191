"""Room as the scheduler sees it: which released pods can still start, and how many more the nodes can take.

Pods that the scheduler treats alike are one *class*. Its pods are let go while they fit on a node. Beyond that, a few
are left Pending for an autoscaler to see, and other classes go on.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.devices import is_device_key
from cics_operator.cluster.nodes import PODS
from cics_operator.cluster.placement import ANY_TAINT
from cics_operator.cluster.pods import Pod, Shape
from cics_operator.observe.free_room import FreeRoom, Need, PodClass, holding
from cics_operator.observe.selection import Scope

# Where a pool can grow, this many of a class may be Pending, or so many for each that new nodes have lately taken.
_SHOWN, _SHOWN_FOR_EACH_TAKEN, _LATELY_S = 10, 2, 900.0
# Of a class whose demands only the scheduler can judge, this many go at once, or this share of those that have nodes.
_TRIED, _TRIED_SHARE = 4, 0.25
# An autoscaler that has made no node for a pod in this time is not going to.
_NODE_COMES_S = 1800.0


class Unplaced(NamedTuple):
    """A released pod that has no node."""

    key: str
    pod: Pod
    pending_s: float
    is_refused: bool
    """Whether the scheduler has turned it down, or has had the time to answer."""


class Prospect(NamedTuple):
    """What may become of such a pod."""

    could_start: bool
    counted: float
    """What its start could add to the load: no more than its nodes have free or may gain, as it waits for the rest."""


class NodeRoom:
    """One pool's nodes at one look, with the flexible pods that are `placed` on them and those that are `unplaced`."""

    def __init__(self, scope: Scope, placed: Sequence[Pod], unplaced: Iterable[Unplaced], now_s: float) -> None:
        self._pool, self._table, self._placed, self._now_s = scope.pool, scope.pool.table, placed, now_s
        self._growth, self._headroom = scope.capacity.growth, scope.spec.headroom
        self._classes: dict[Shape, PodClass] = {}
        self._needs: dict[PodClass, Need] = {}
        self._refused: set[PodClass] = set()
        self._hopeless: set[PodClass] = set()
        self._unanswered = Counter[PodClass]()
        self.prospects: dict[str, Prospect] = {}
        """By the key of each unplaced pod."""
        oldest_first = sorted(unplaced, key=lambda each: each.pod.created_s)
        self._add_unanswered([each for each in oldest_first if not each.is_refused])
        self._add_refused([each for each in oldest_first if each.is_refused])

    @cached_property
    def _left(self) -> FreeRoom:
        """The room that the released pods leave."""
        return FreeRoom(self._table.offered - self._table.reserved, self._spare_memory())

    def class_of(self, shape: Shape) -> PodClass:
        if (known := self._classes.get(shape)) is None:
            demand = self._pool.devices.demand(shape)
            known = self._classes[shape] = PodClass(tuple(sorted(demand.items())), shape.placement)
        return known

    def as_admitted(self, template: Shape) -> Shape:
        """A guess at the pod of a template, to which admission adds tolerations: those of a pod like it, or all."""
        own = template.placement
        pending = (each.placement for each in self._left.shown)
        alike = (each for each in pending if (each.terms, each.opaque) == (own.terms, own.opaque))
        return template._replace(placement=next(alike, own._replace(tolerations=frozenset([ANY_TAINT]))))

    def fresh(self) -> FreeRoom:
        """The room that is left, for one decision to take from."""
        return self._left.copy()

    def take(self, left: FreeRoom, shape: Shape, count: int) -> int:
        """Puts up to so many pods on nodes where they surely fit within the headroom, and says how many."""
        pod_class = self.class_of(shape)
        need = self._need(pod_class)
        if pod_class in self._refused:
            return 0
        untried = left.tried[pod_class] + self._unanswered[pod_class]
        if pod_class.placement.opaque and untried >= max(_TRIED, _TRIED_SHARE * self._placed_by_class[pod_class]):
            return 0
        taken = left.put(pod_class, need, min(count, left.within_headroom(need)))
        left.tried[pod_class] += taken
        return taken

    def may_show(self, left: FreeRoom, shape: Shape) -> float:
        """How many more pods that fit on no node may be left Pending."""
        pod_class = self.class_of(shape)
        need = self._need(pod_class)
        if pod_class not in self._refused and left.fits(need):
            return 0  # It waits for the headroom or for the scheduler's answer, and needs no node.
        can_grow = self._growth > 0 or self._on_new_nodes[pod_class] > 0
        # A pod that is no easier to place than one that is Pending would tell a scheduler or an autoscaler nothing new.
        if any(map(pod_class.is_harder_than, self._hopeless if can_grow else left.shown.keys())):
            return 0
        most = max(_SHOWN, _SHOWN_FOR_EACH_TAKEN * self._on_new_nodes[pod_class]) if can_grow else 1
        return min(most - left.shown[pod_class], left.within_headroom(need) if need.eligible.any() else math.inf)

    def show(self, left: FreeRoom, shape: Shape, count: int) -> None:
        pod_class = self.class_of(shape)
        need = self._need(pod_class)
        left.shown[pod_class] += count
        left.memory -= count * need.memory if need.eligible.any() else 0.0

    @property
    def may_show_gangs(self) -> bool:
        """Part of a gang would take what is free and wait for the rest, which is of use only if it brings nodes."""
        return self._growth > 0 or not self._placed

    def could_use(self, left: FreeRoom, shapes: Iterable[Shape]) -> float:
        """The units that are free on the nodes that such pods may use, and those that the pool may gain."""
        eligible = np.any([self._need(self.class_of(shape)).eligible for shape in shapes], axis=0)
        return float(self._pool.in_units(left.free[eligible]).clip(min=0).sum()) + self._growth

    def _add_unanswered(self, pods: Sequence[Unplaced]) -> None:
        for shape, count in Counter(each.pod.shape for each in pods).items():
            pod_class = self.class_of(shape)
            self._unanswered[pod_class] += count
            if without_room := count - self._left.put(pod_class, self._need(pod_class), count):
                self.show(self._left, shape, without_room)
        self.prospects |= {each.key: Prospect(True, self._pool.amount(each.pod.shape)) for each in pods}

    def _add_refused(self, pods: Sequence[Unplaced]) -> None:
        if not pods:
            return
        free, growth = self._pool.in_units(self._left.free).clip(min=0), self._growth
        for each in pods:
            pod_class = self.class_of(each.pod.shape)
            need = self._need(pod_class)
            self._refused.add(pod_class)
            self._left.shown[pod_class] += 1
            if not self._could_start(each, need):
                self._hopeless.add(pod_class)
                self.prospects[each.key] = Prospect(False, 0.0)
                continue
            on_nodes = _drawn(free, need.eligible, need.units)
            on_new_nodes = min(need.units - on_nodes, growth)
            growth -= on_new_nodes
            counted = round(on_nodes + on_new_nodes, 6)
            self._left.memory -= need.memory * counted / need.units if need.eligible.any() and counted else 0.0
            self.prospects[each.key] = Prospect(True, counted)

    def _could_start(self, each: Unplaced, need: Need) -> bool:
        """Whether a refused pod only waits for other batch work to end, or for a node that may be on its way."""
        why = each.pod.unschedulable
        if not why or "persistentvolumeclaim" in why.lower():
            return False
        fits_after_batch = bool(holding(self._free_of_batch, need).any())
        if fits_after_batch and ("Insufficient" in why or not self._left.fits(need)):
            return True
        return each.pending_s < _NODE_COMES_S and (fits_after_batch or self._growth >= need.units)

    def _need(self, pod_class: PodClass) -> Need:
        if (need := self._needs.get(pod_class)) is None:
            table, asked = self._table, dict(pod_class.demand)
            demand = table.row_of(asked | {PODS: 1.0})
            # Only the scheduler knows where the devices are of a class that we cannot judge.
            is_offered = all(name in table.resources or is_device_key(name) for name in asked)
            demand[np.array(list(map(is_device_key, table.resources)), bool) & ~table.offered.any(axis=0)] = 0.0
            allowed = table.allowing(pod_class.placement) & self._pool.members & table.is_open & is_offered
            need = Need(demand, allowed, self._pool.units(asked), asked.get("memory", 0.0))
            need = self._needs[pod_class] = need._replace(eligible=holding(table.offered, need))
        return need

    def _spare_memory(self) -> float:
        """What may be released before the headroom is reached. New nodes are taken to be like the present ones."""
        pool, table = self._pool, self._table
        rows = (pool.sizes > 0) & table.is_open
        if "memory" not in table.resources or not rows.any() or not self._headroom:
            return math.inf
        column = table.resources.index("memory")
        most = float(table.offered[rows, column].sum()) * (1 + self._growth / float(pool.sizes[rows].sum()))
        return (1 - self._headroom) * most - float(table.reserved[rows, column].sum()) if most > 0 else math.inf

    @cached_property
    def _placed_by_class(self) -> Counter[PodClass]:
        return Counter(self.class_of(pod.shape) for pod in self._placed)

    @cached_property
    def _on_new_nodes(self) -> Counter[PodClass]:
        """By class, the pods on nodes that were lately made, and after them, which shows an autoscaler at work."""
        nodes = zip(self._table.names, self._table.nodes, strict=True)
        made_s = {name: node.created_s for name, node in nodes if self._now_s - node.created_s < _LATELY_S}
        taken = (pod for pod in self._placed if made_s.get(pod.node, -math.inf) > pod.created_s)
        return Counter(self.class_of(pod.shape) for pod in taken)

    @cached_property
    def _free_of_batch(self) -> Floats:
        """What each node would have free once all the flexible work on it had ended."""
        free = self._table.offered - self._table.reserved
        rows = {name: row for row, name in enumerate(self._table.names)}
        for (node, shape), count in Counter((pod.node, pod.shape) for pod in self._placed).items():
            free[rows[node]] += count * self._need(self.class_of(shape)).demand
        return free


def _drawn(free: Floats, eligible: Mask, amount: float) -> float:
    """Takes up to this amount out of what those nodes have free, and says how much that was."""
    available = free * eligible
    taken = np.clip(amount - (available.cumsum() - available), 0.0, available)
    free -= taken
    return float(taken.sum())
