"""A table of what each node offers and what its pods reserve."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.devices import Devices
from cics_operator.cluster.nodes import Node
from cics_operator.cluster.occupancy import Occupancy
from cics_operator.cluster.placement import Placement, Term, matches
from cics_operator.cluster.pods import Pod, Shape

PODS = "pods"
"""The resource of which each pod takes one."""
_GONE = Node({}, schedulable=False, autoscaled=False)


class NodeTable:
    """One row for each node, also for one that has gone and still has pods, and one column for each resource."""

    def __init__(self, nodes: Mapping[str, Node], pods: Iterable[Pod], devices: Devices) -> None:
        loads = _loads(pods, devices)
        self.names = [*nodes, *(loads.keys() - nodes.keys())]
        self.nodes = [nodes.get(name, _GONE) for name in self.names]
        # Where a device plugin and DRA serve the same name, Kubernetes uses the plugin.
        offers = [
            {**devices.offered.get(name, {}), **{key: amount for key, amount in node.allocatable.items() if amount}}
            for name, node in zip(self.names, self.nodes, strict=True)
        ]
        self.resources = sorted({resource for each in (*offers, *loads.values()) for resource in each})
        self.offered = self._matrix(offers)
        self.reserved = self._matrix([loads.get(name, {}) for name in self.names])
        self.is_open = np.array([node.schedulable for node in self.nodes], bool)
        self._matching: dict[Term, Mask] = {}

    def matching(self, term: Term) -> Mask:
        """The rows whose labels match."""
        if term not in self._matching:
            self._matching[term] = np.array([matches(term, node.labels) for node in self.nodes], bool)
        return self._matching[term]

    def allowing(self, placement: Placement) -> Mask:
        """The rows whose labels and taints let a pod run there."""
        matching = np.any([self.matching(term) for term in placement.terms], axis=0)
        tolerated = {taints: placement.tolerates(taints) for taints in {node.taints for node in self.nodes}}
        return np.asarray(matching & np.array([tolerated[node.taints] for node in self.nodes], bool), bool)

    def row_of(self, by_resource: Mapping[str, float]) -> Floats:
        """These amounts in the order of the columns."""
        return np.array([by_resource.get(resource, 0.0) for resource in self.resources], float)

    def _matrix(self, rows: Sequence[Mapping[str, float]]) -> Floats:
        cells = [row.get(resource, 0.0) for row in rows for resource in self.resources]
        return np.array(cells, float).reshape(len(rows), len(self.resources))


_TABLES = WeakKeyDictionary[Occupancy, tuple[int, NodeTable]]()


def node_table_of(occupancy: Occupancy, now_s: float) -> NodeTable:
    """The table at this moment. All who ask about one occupancy share it, until a pod outstays its grace period."""
    dead, known = occupancy.count_dead(now_s), _TABLES.get(occupancy)
    if known is None or known[0] != dead:
        known = dead, NodeTable(occupancy.nodes, occupancy.bound_pods(now_s), occupancy.devices)
        _TABLES[occupancy] = known
    return known[1]


def _loads(pods: Iterable[Pod], devices: Devices) -> dict[str, dict[str, float]]:
    """By node, what these bound pods reserve."""
    shapes: dict[int, Shape] = {}
    counts = Counter[tuple[str, int]]()
    for pod in pods:
        shapes[id(pod.shape)] = pod.shape
        counts[pod.node, id(pod.shape)] += 1
    demands = {key: {**devices.demand(shape), PODS: 1.0} for key, shape in shapes.items()}
    loads = defaultdict[str, dict[str, float]](lambda: defaultdict(float))
    for (node, key), count in counts.items():
        for resource, amount in demands[key].items():
            loads[node][resource] += count * amount
    return dict(loads)
