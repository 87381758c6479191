"""Nodes, and a table of what each offers and what its pods reserve."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_operator.cluster.api import Json
from cics_operator.cluster.devices import Devices
from cics_operator.cluster.fields import amounts, seconds
from cics_operator.cluster.placement import Placement, Taint, Term, matches, taints_of
from cics_operator.cluster.pods import Pod, Shape

PODS = "pods"
"""The resource of which each pod takes one."""
_AUTOSCALER_MARKS = (
    "karpenter.sh/",
    "cluster-autoscaler.kubernetes.io/",
    "k8s.io/cluster-autoscaler",
    "DeletionCandidateOfClusterAutoscaler",
    "ToBeDeletedByClusterAutoscaler",
    # These providers run the autoscaler out of sight, so any of their node pools may have one.
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
    "doks.digitalocean.com/node-pool",
    "eks.amazonaws.com/compute-type",
    "cluster.x-k8s.io/machine",
)
# By these words in a taint's key, a provider or a network or storage plugin says that a node is still starting.
_STARTING = ("not-ready", "uninitialized", "unregistered", "startup-taint")


class Node(NamedTuple):
    allocatable: dict[str, float]
    schedulable: bool
    autoscaled: bool
    labels: Mapping[str, str] = {}
    taints: tuple[Taint, ...] = ()
    created_s: float = 0.0
    system_cpu: float = 0.0
    """The part of its cores that pods cannot have."""


_GONE = Node({}, schedulable=False, autoscaled=False)


def parse_node(item: Json) -> Node:
    metadata, spec, status = item["metadata"], item.get("spec", {}), item.get("status", {})
    unready = any(c["type"] == "Ready" and c["status"] != "True" for c in status.get("conditions", ()))
    taints = [taint["key"] for taint in spec.get("taints", ())]
    unready = unready or any(word in taint.key for taint in taints_of(spec) for word in _STARTING)
    control_plane = "node-role.kubernetes.io/control-plane" in taints
    marks = (*metadata.get("labels", ()), *metadata.get("annotations", ()), *taints)
    allocatable = amounts(status.get("allocatable"))
    return Node(
        allocatable=allocatable,
        schedulable=not (spec.get("unschedulable") or unready or control_plane),
        autoscaled=any(mark.startswith(_AUTOSCALER_MARKS) for mark in marks),
        labels={sys.intern(key): sys.intern(value) for key, value in metadata.get("labels", {}).items()},
        taints=taints_of(spec),
        created_s=seconds(metadata["creationTimestamp"]),
        system_cpu=max(amounts(status.get("capacity")).get("cpu", 0.0) - allocatable.get("cpu", 0.0), 0.0),
    )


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
