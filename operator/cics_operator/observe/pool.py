"""The nodes of one ClusterShaping, and what pods and nodes come to in its units. Without a selector it is all nodes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.devices import Devices, is_device_key
from cics_operator.cluster.node_table import NodeTable
from cics_operator.cluster.placement import ANY_NODE, Placement, implies
from cics_operator.cluster.pods import Shape, request
from cics_operator.observe.reach import Reach


class Pool:
    """A reach on one cluster at one moment."""

    def __init__(self, reach: Reach, table: NodeTable, devices: Devices) -> None:
        self.reach, self.table, self.devices = reach, table, devices
        self.weights = {devices.name_of(name): weight for name, weight in reach.weights.items()}
        self._is_plain = len(self.weights) == 1 and not devices.classes
        self._confined: dict[Placement, bool] = {}
        self._others: dict[Reach, Pool] = {}

    def of_other(self, reach: Reach) -> "Pool":
        """The pool of another ClusterShaping of the same cluster."""
        if reach == self.reach:
            return self
        if reach not in self._others:
            self._others[reach] = Pool(reach, self.table, self.devices)
        return self._others[reach]

    def units(self, amounts: Mapping[str, float]) -> float:
        """What these amounts of resources count as."""
        return sum(weight * amounts.get(name, 0.0) for name, weight in self.weights.items())

    def amount(self, shape: Shape, default: float = 0.0, *, together: int = 0) -> float:
        """What one pod counts as. `default` is a LimitRange's, and `together` as for `Devices.demand`."""
        resource = self.reach.resource
        if self._is_plain and not shape.claims:
            return request(shape, resource, default)
        defaulted = request(shape, resource, default) - request(shape, resource)
        return round(self.units(self.devices.demand(shape, together)) + defaulted, 6)

    def total(self, pod_sets: Iterable[tuple[Shape, int]], default: float = 0.0) -> float:
        """What so many pods of each shape, which have yet to be made, count as together."""
        sets, sharers = list(pod_sets), defaultdict[str, int](int)
        for shape, count in sets:
            sharers[shape.shared_claim] += count
        return sum(count * self.amount(shape, default, together=sharers[shape.shared_claim]) for shape, count in sets)

    def confines(self, placement: Placement) -> bool:
        """Whether a pod can run on no other nodes: by its own terms, or because only ours match them at present."""
        if self.reach.nodes == ANY_NODE:
            return True
        if placement not in self._confined:
            doubtful = [term for term in placement.terms if not implies(term, self.reach.nodes)]
            matching = [self.table.matching(term) for term in doubtful]
            are_ours = all(rows.any() and self.members[rows].all() for rows in matching)
            self._confined[placement] = are_ours and ANY_NODE not in doubtful
        return self._confined[placement]

    def covers(self, shape: Shape) -> bool:
        """Whether such a pod asks for what the pool counts, and can get it nowhere else."""
        return self.amount(shape) > 0 and self.confines(shape.placement)

    def uncounted(self, shape: Shape) -> set[str]:
        """The devices that the spec does not name, of those that a pod claims or asks of the resource's maker."""
        resource = self.reach.resource
        if resource == "cpu" and self.amount(shape):
            return set()  # It waits for its cores, whatever else it has.
        maker = resource.partition("/")[0] + "/"
        unnamed = self.devices.demand(shape).keys() - self.named
        return {name for name in unnamed if is_device_key(name) or name.startswith(maker)}

    @property
    def named(self) -> set[str]:
        """The resources that the spec counts or leaves out on purpose."""
        return {self.devices.name_of(name) for name in (self.reach.resource, *dict(self.reach.equivalents))}

    def has_node(self, name: str) -> bool:
        return self.reach.nodes == ANY_NODE or name in self._names

    def in_units(self, matrix: Floats) -> Floats:
        """For each row of a matrix with the table's columns, what it counts as."""
        return matrix @ self.table.row_of(self.weights)

    @property
    def members(self) -> Mask:
        """Its rows of the table."""
        return self.table.matching(self.reach.nodes)

    @cached_property
    def sizes(self) -> Floats:
        """What each row of the table offers. 0 for a node of another pool."""
        return self.in_units(self.table.offered) * self.members

    @cached_property
    def present(self) -> Floats:
        """The same, but a node that takes no new pods counts for just what its pods reserve, and adds no room."""
        return np.where(self.table.is_open, self.sizes, self._reservations)

    @cached_property
    def reserved(self) -> float:
        """What all pods on its nodes count as, whoever they belong to."""
        return float(self._reservations.sum())

    @property
    def _reservations(self) -> Floats:
        return self.in_units(self.table.reserved) * self.members

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset(name for name, is_member in zip(self.table.names, self.members, strict=True) if is_member)
