"""Kueue's queues and Workloads."""

import sys
from collections import Counter
from typing import NamedTuple, Self

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amounts, controller_of, seconds, true_conditions
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.pods import Shape, owner_of, shape_of

_API = "/apis/kueue.x-k8s.io/v1beta2"
_SERVICE_OWNERS = {"Deployment", "StatefulSet", "LeaderWorkerSet"}


class ClusterQueue(NamedTuple):
    name: str
    generation: int
    annotations: dict[str, str]
    spec: Json

    @classmethod
    def parse(cls, item: Json) -> Self:
        metadata = item["metadata"]
        return cls(metadata["name"], metadata["generation"], metadata.get("annotations", {}), item["spec"])


class LocalQueue(NamedTuple):
    namespace: str
    name: str
    cluster_queue: str


class Workload(NamedTuple):
    namespace: str
    local_queue: str
    pod_sets: tuple[tuple[Shape, int], ...]
    created_s: float
    owner: int
    admitted_by: str
    admitted_s: float
    usage: dict[tuple[str, str], float]
    """By resource and flavor, once admitted."""
    refusal: str
    """Kueue's reason for not admitting it, once it has tried."""
    service: bool


def parse_local_queue(item: Json) -> LocalQueue:
    return LocalQueue(item["metadata"]["namespace"], item["metadata"]["name"], item["spec"]["clusterQueue"])


def parse_workload(item: Json) -> Workload | None:
    metadata, spec, conditions = item["metadata"], item["spec"], true_conditions(item)
    if "Finished" in conditions or not spec.get("active", True):
        return None
    admission = item.get("status", {}).get("admission") or {}
    usage: Counter[tuple[str, str]] = Counter()
    for assignment in admission.get("podSetAssignments", ()):
        for resource, used in amounts(assignment.get("resourceUsage")).items():
            usage.update({(resource, assignment.get("flavors", {}).get(resource, "")): used})
    pod_sets = tuple((shape_of(pods["template"]["spec"]), pods.get("count", 1)) for pods in spec["podSets"])
    owner = (controller_of(metadata) or next(iter(metadata.get("ownerReferences", ())), {})).get("kind")
    waiting = (c for c in item.get("status", {}).get("conditions") or () if c["type"] == "QuotaReserved")
    refusal = "" if admission else next((c.get("message", "") for c in waiting), "")
    return Workload(
        sys.intern(metadata["namespace"]),
        sys.intern(spec.get("queueName", "")),
        pod_sets,
        seconds(metadata["creationTimestamp"]),
        owner_of(metadata),
        sys.intern(admission.get("clusterQueue", "")),
        seconds(conditions.get("QuotaReserved", {}).get("lastTransitionTime") or metadata["creationTimestamp"]),
        dict(usage),
        # Only this answer is about the Workload itself. Others tell of an eviction, or of a queue that we stopped.
        sys.intern(refusal)
        if refusal.startswith(("couldn't assign flavors", "workload namespace", "resources"))
        else "",
        owner in _SERVICE_OWNERS or (owner == "Pod" and any(shape.restarts_for_ever for shape, _ in pod_sets)),
    )


CLUSTER_QUEUES = Kind(f"{_API}/clusterqueues", ClusterQueue.parse, optional=True)
LOCAL_QUEUES = Kind(f"{_API}/localqueues", parse_local_queue, optional=True, any_version=True)
WORKLOADS = Kind(f"{_API}/workloads", parse_workload, optional=True)
