"""Nodes, and whether each takes pods."""

import sys
from collections.abc import Mapping
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amounts, seconds
from cics_operator.cluster.placement import Taint, taints_of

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
