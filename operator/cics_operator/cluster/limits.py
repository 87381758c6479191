"""The objects that limit work: ResourceQuotas, LimitRanges and Kueue's queues and Workloads."""

import sys
from collections import Counter
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import SHAPING_LABEL, amount, amounts, controller_of, seconds, true_conditions
from cics_operator.cluster.pods import Shape, owner_of, shape_of

QUOTAS = "/api/v1/resourcequotas"
KUEUE = "/apis/kueue.x-k8s.io/v1beta2"
CLUSTER_QUEUES = f"{KUEUE}/clusterqueues"
DO_NOT_PROPAGATE = "propagate.hnc.x-k8s.io/none"
"""Keeps the Hierarchical Namespace Controller from copying an object to child namespaces."""
_SERVICE_OWNERS = {"Deployment", "StatefulSet", "LeaderWorkerSet"}


class Quota(NamedTuple):
    namespace: str
    name: str
    shaping: str
    """The ClusterShaping that wrote it. Empty for a team's own."""
    labels: dict[str, str]
    annotations: dict[str, str]
    owner_uids: tuple[str, ...]
    hard: dict[str, float]
    scopes: tuple[str, ...]
    scope_selector: Json | None
    in_force: dict[str, float]
    """`status.hard`, which is what admission reads."""


class LimitRange(NamedTuple):
    namespace: str
    default_requests: dict[str, float]


class ClusterQueue(NamedTuple):
    name: str
    generation: int
    annotations: dict[str, str]
    spec: Json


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


def quota_name(shaping: str) -> str:
    return f"cics-{shaping}"


def parse_quota(item: Json) -> Quota:
    metadata, spec = item["metadata"], item.get("spec", {})
    labels, owners = metadata.get("labels", {}), metadata.get("ownerReferences", ())
    # Ours by any one of its marks, so that removing a label does not orphan it. A copy under another name is not.
    shaping = metadata["name"].removeprefix("cics-")
    marked = (
        labels.get(SHAPING_LABEL) == shaping
        or any(owner["kind"] == "ClusterShaping" for owner in owners)
        or any(key.startswith("cics.dev/") for key in metadata.get("annotations", ()))
    )
    notes = metadata.get("annotations", {}).items()
    return Quota(
        sys.intern(metadata["namespace"]),
        metadata["name"],
        shaping if marked and metadata["name"] == quota_name(shaping) else "",
        labels,
        {key: sys.intern(text) for key, text in notes if key.startswith(("cics.dev/", DO_NOT_PROPAGATE))},
        tuple(owner["uid"] for owner in owners),
        {name: amount(value) for name, value in spec.get("hard", {}).items()},
        tuple(spec.get("scopes", ())),
        spec.get("scopeSelector"),
        {name: amount(value) for name, value in item.get("status", {}).get("hard", {}).items()},
    )


def parse_limit_range(item: Json) -> LimitRange:
    defaults: dict[str, float] = {}
    for limit in item["spec"].get("limits") or ():
        if limit["type"] == "Container":
            defaults |= amounts(limit.get("defaultRequest"))
    return LimitRange(item["metadata"]["namespace"], defaults)


def parse_cluster_queue(item: Json) -> ClusterQueue:
    metadata = item["metadata"]
    return ClusterQueue(metadata["name"], metadata["generation"], metadata.get("annotations", {}), item["spec"])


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
