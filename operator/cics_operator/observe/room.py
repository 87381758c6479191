"""Room as the scheduler sees it: which released pods can still start, and how many more the nodes can take.

Pods that ask for the same amounts of the same nodes are one *class*. Its pods are let go while they fit on a node.
Beyond that, a few are left Pending for an autoscaler to see, and other classes go on.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.devices import is_device_key
from cics_operator.cluster.node_table import PODS
from cics_operator.cluster.placement import ANY_TAINT
from cics_operator.cluster.pods import Pod, Shape
from cics_operator.observe.capacity import Source
from cics_operator.observe.free_room import FreeRoom, Need, PodClass, Trial
from cics_operator.observe.selection import Scope

# Where a pool can grow, this many of a class may be Pending, or so many for each that new nodes have lately taken.
_PENDING, _PENDING_FOR_EACH_TAKEN, _LATELY_S = 10, 2, 900.0
# Of pods whose demands only the scheduler can judge, this many go at once, or this share of those that have nodes.
_ON_TRIAL, _ON_TRIAL_SHARE = 4, 0.25
# A node or a volume that has not been made for a pod in this time is not going to be.
_PROVISIONING_S = 1800.0
_VOLUME_IS_GONE = re.compile(r'persistentvolumeclaim "[^"]*" (not found|is being deleted)')
_VOLUME_IS_UNBOUND = "unbound immediate PersistentVolumeClaims"


class Wait(NamedTuple):
    """What one look hands to the next about a released pod that has no node."""

    since_s: float
    """When that was first seen, or when it was last in line."""
    beside_room_s: float = 0.0
    """For how long in all it has stayed refused though it seemed to fit."""
    fitted_at_s: float | None = None
    """The time of the last look, if that found it so."""

    @property
    def is_written_off(self) -> bool:
        """Whether it has had its chance. It is then not in line when other work takes the room."""
        return self.beside_room_s >= _PROVISIONING_S

    def beside_room(self, now_s: float) -> "Wait":
        """After a look that finds it refused though it seems to fit."""
        more_s = 0.0 if self.fitted_at_s is None else max(now_s - self.fitted_at_s, 0.0)
        return Wait(self.since_s, self.beside_room_s + more_s, fitted_at_s=now_s)


class Unplaced(NamedTuple):
    """A released pod that has no node."""

    key: str
    pod: Pod
    wait: Wait
    is_refused: bool
    """Whether the scheduler has turned it down, or has had the time to answer."""


class Prospect(NamedTuple):
    """What may become of such a pod."""

    could_start: bool
    counted: float
    """What its start could add to the load: no more than its nodes have free or may gain, as it waits for the rest."""


NO_PROSPECT = Prospect(could_start=False, counted=0.0)


class NodeRoom:
    """One pool's nodes at one look, with the flexible pods that are `placed` on them and those that are `unplaced`."""

    def __init__(self, scope: Scope, placed: Sequence[Pod], unplaced: Iterable[Unplaced], now_s: float) -> None:
        self._pool, self._table, self._placed, self._now_s = scope.pool, scope.pool.table, placed, now_s
        self._growth, self._headroom = scope.capacity.growth, _headroom(scope)
        self._has_ceiling = scope.capacity.source is not Source.NODES
        self._classes: dict[Shape, PodClass] = {}
        self._needs: dict[PodClass, Need] = {}
        self._hopeless: set[PodClass] = set()
        """The classes with a pod that no node can hold, and for which none has come."""
        self._doubted: set[Trial] = set()
        self.prospects: dict[str, Prospect] = {}
        self.waits: dict[str, Wait] = {}
        """Both by the key of each unplaced pod."""
        oldest_first = sorted(unplaced, key=lambda each: each.pod.created_s)
        without_room = [each for each in oldest_first if not self._add_if_it_fits(each)]
        self._add_without_room(without_room)

    def fresh(self) -> FreeRoom:
        """The room that the released pods leave, for one decision to take from."""
        return self._left.copy()

    def need_of(self, shape: Shape) -> Need:
        pod_class = self._class_of(shape)
        if pod_class not in self._needs:
            self._needs[pod_class] = self._measured(pod_class)
        return self._needs[pod_class]

    def trial_of(self, shape: Shape, namespace: str) -> Trial:
        return Trial(self._class_of(shape), namespace, shape.placement.opaque)

    def as_admitted(self, template: Shape) -> Shape:
        """A guess at the pod of a template, to which admission adds tolerations: those of a pod like it, or all."""
        own = template.placement
        alike = (each.placement.tolerations for each in self._left.pending if each.placement.terms == own.terms)
        return template._replace(placement=own._replace(tolerations=next(alike, frozenset([ANY_TAINT]))))

    def is_doubted(self, trial: Trial) -> bool:
        """Whether the scheduler has refused one of its pods that should fit."""
        return trial in self._doubted

    def may_try(self, left: FreeRoom, trial: Trial) -> float:
        """How many more pods that seem to fit may go before the scheduler has bound the last."""
        if self.is_doubted(trial):
            return max(_ON_TRIAL, self._most_pending(trial.pod_class)) - left.on_trial[trial]
        if trial.opaque:
            return max(_ON_TRIAL, _ON_TRIAL_SHARE * self._placed_by_class[trial.pod_class]) - left.on_trial[trial]
        return math.inf

    def may_leave_pending(self, left: FreeRoom, need: Need) -> float:
        """How many more pods that fit on no node may go all the same."""
        if left.fits(need):
            return 0  # They wait for the headroom, and need no node.
        most = self._most_pending(need.pod_class)
        # A pod that asks no less than one that is Pending would tell a scheduler or an autoscaler nothing new.
        if any(map(need.pod_class.asks_at_least, self._hopeless if most > 1 else left.pending.keys())):
            return 0
        return min(most - left.pending[need.pod_class], left.within_headroom(need) if need.eligible.any() else math.inf)

    @property
    def may_leave_gangs_pending(self) -> bool:
        """Part of a gang would take what is free and wait for the rest, which is of use only if it brings nodes."""
        return self._growth > 0 or not self._placed

    def could_use(self, left: FreeRoom, shapes: Iterable[Shape]) -> float:
        """The units that are free on the nodes that such pods may use, and those that the pool may gain."""
        eligible = np.any([self.need_of(shape).eligible for shape in shapes], axis=0)
        return float(self._pool.in_units(left.free[eligible]).clip(min=0).sum()) + self._growth

    @cached_property
    def _left(self) -> FreeRoom:
        return FreeRoom(self._table.offered - self._table.reserved, self._spare_memory())

    def _add_if_it_fits(self, each: Unplaced) -> bool:
        """Enters a pod for which some node has room by our table. One that stays refused gives that room back."""
        need = self.need_of(each.pod.shape)
        if not self._left.fits(need):
            return False
        each = each._replace(wait=each.wait.beside_room(self._now_s)) if each.is_refused else each
        if could_start := not each.is_refused or _may_be_helped(each):
            self._left.put(need, 1)
        self._put_on_trial(each)
        self.prospects[each.key] = Prospect(True, need.units) if could_start else NO_PROSPECT
        self.waits[each.key] = each.wait
        return True

    def _add_without_room(self, pods: Sequence[Unplaced]) -> None:
        if not pods:
            return
        free, growth = self._pool.in_units(self._left.free).clip(min=0), self._growth
        for each in pods:
            need = self.need_of(each.pod.shape)
            # To be in line is to wait only for other batch work to end, which may take any time.
            is_in_line = _lacks_only_a_place(each) and bool(need.fits_in(self._free_of_batch).any())
            since_s = self._now_s if is_in_line else each.wait.since_s
            self.waits[each.key] = Wait(since_s, each.wait.beside_room_s)
            awaits_node = _may_be_helped(each) and self._now_s - since_s < _PROVISIONING_S
            if not each.is_refused:
                prospect = Prospect(True, need.units)
            elif is_in_line or (awaits_node and self._growth >= need.units):
                on_nodes = _drawn(free, need.eligible, need.units)
                on_new_nodes = min(need.units - on_nodes, growth)
                growth -= on_new_nodes
                prospect = Prospect(True, round(on_nodes + on_new_nodes, 6))
            else:
                prospect = NO_PROSPECT
            self.prospects[each.key] = prospect
            if prospect.could_start:
                self._left.leave_pending(need, 1, share=prospect.counted / need.units if need.units else 0.0)
            elif self._speaks_for_its_class(each):
                self._left.leave_pending(need, 1, share=0.0)
                self._hopeless.add(need.pod_class)
            else:
                self._put_on_trial(each)

    def _speaks_for_its_class(self, each: Unplaced) -> bool:
        """Whether the rest would get no node either. An autoscaler may have spurned it for its volume or affinity."""
        return _lacks_only_a_place(each) and not (each.pod.shape.placement.opaque and self._growth > 0)

    def _put_on_trial(self, each: Unplaced) -> None:
        trial = self.trial_of(each.pod.shape, each.pod.namespace)
        self._left.on_trial[trial] += 1
        if each.is_refused:
            self._doubted.add(trial)

    def _most_pending(self, pod_class: PodClass) -> int:
        taken = self._on_new_nodes[pod_class]
        # Without a known ceiling, new nodes may be all that shows an autoscaler.
        can_grow = self._growth > 0 or (taken > 0 and not self._has_ceiling)
        return max(_PENDING, _PENDING_FOR_EACH_TAKEN * taken) if can_grow else 1

    def _class_of(self, shape: Shape) -> PodClass:
        if (known := self._classes.get(shape)) is None:
            demand = tuple(sorted(self._pool.devices.demand(shape).items()))
            known = self._classes[shape] = PodClass(demand, shape.placement._replace(opaque=0))
        return known

    def _measured(self, pod_class: PodClass) -> Need:
        table, asked = self._table, dict(pod_class.demand)
        demand = table.row_of(asked | {PODS: 1.0})
        # Only the scheduler knows where the devices are of a class that we cannot judge.
        is_offered = all(name in table.resources or is_device_key(name) for name in asked)
        demand[np.array(list(map(is_device_key, table.resources)), bool) & ~table.offered.any(axis=0)] = 0.0
        allowed = table.allowing(pod_class.placement) & self._pool.members & table.is_open & is_offered
        need = Need(pod_class, demand, allowed, units=self._pool.units(asked), memory=asked.get("memory", 0.0))
        return need._replace(eligible=need.fits_in(table.offered))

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
        return Counter(self._class_of(pod.shape) for pod in self._placed)

    @cached_property
    def _on_new_nodes(self) -> Counter[PodClass]:
        """By class, the pods on nodes that were lately made, and after them, which shows an autoscaler at work."""
        nodes = zip(self._table.names, self._table.nodes, strict=True)
        made_s = {name: node.created_s for name, node in nodes if self._now_s - node.created_s < _LATELY_S}
        taken = (pod for pod in self._placed if made_s.get(pod.node, -math.inf) > pod.created_s)
        return Counter(self._class_of(pod.shape) for pod in taken)

    @cached_property
    def _free_of_batch(self) -> Floats:
        """What each node would have free once all the flexible work on it had ended."""
        free = self._table.offered - self._table.reserved
        rows = {name: row for row, name in enumerate(self._table.names)}
        for (node, shape), count in Counter((pod.node, pod.shape) for pod in self._placed).items():
            free[rows[node]] += count * self.need_of(shape).demand
        return free


def _headroom(scope: Scope) -> float:
    """As a share. Where it comes to no whole GPU, keeping memory for one would only leave a node idle."""
    spec = scope.spec
    return 0.0 if spec.whole_units and spec.headroom * scope.capacity.amount < 1 else spec.headroom


def _may_be_helped(each: Unplaced) -> bool:
    """Whether a scheduler has answered, and nothing shows that the pod would be refused whatever is made for it."""
    why = each.pod.unschedulable
    return bool(why) and not (each.wait.is_written_off or _VOLUME_IS_GONE.search(why))


def _lacks_only_a_place(each: Unplaced) -> bool:
    return _may_be_helped(each) and _VOLUME_IS_UNBOUND not in each.pod.unschedulable


def _drawn(free: Floats, eligible: Mask, amount: float) -> float:
    """Takes up to this amount out of what those nodes have free, and says how much that was."""
    available = free * eligible
    taken = np.clip(amount - (available.cumsum() - available), 0.0, available)
    free -= taken
    return float(taken.sum())
