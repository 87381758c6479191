"""Pods and pod templates, with their requests counted as a ResourceQuota counts them."""

import hashlib
import math
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from cics_engine.model._plain import owner_id
from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import (
    Reference,
    amounts,
    annotation,
    brief,
    controller_of,
    owned_by,
    seconds,
    true_conditions,
)
from cics_operator.cluster.placement import Placement, placement_of
from cics_operator.integrations import spark
from cics_operator.integrations.origin import Origin, RunId, origin_of_pod

GATE = "cics.dev/carbon"
HELD_CONDITION = "cics.dev/Held"
HOLD_FACTS = "gate.cics.dev/hold"
"""The annotation that has as JSON what that condition says in words."""
_CANNOT_START = {"ErrImagePull", "ImagePullBackOff", "InvalidImageName", "CreateContainerConfigError"}

Requests = tuple[tuple[str, float], ...]
Labels = tuple[tuple[str, str], ...]


class Container(NamedTuple):
    name: str
    requests: Requests
    stage: str
    """`app`, `sidecar` or `init`."""


class DeviceClaim(NamedTuple):
    """Where a pod's devices are asked for, under Dynamic Resource Allocation."""

    key: str
    """The `namespace/name` of a ResourceClaimTemplate or, if it `is_shared`, of a ResourceClaim."""
    is_shared: bool


class Shape(NamedTuple):
    """What a pod asks for. Equal shapes are one object, since a cluster has far fewer shapes than pods."""

    containers: tuple[Container, ...]
    pod_level: Requests
    overhead: Requests
    priority_class: str
    restarts_for_ever: bool
    """Whether its `restartPolicy` is Always, which no work that ends can have."""
    placement: Placement = Placement()
    claims: tuple[DeviceClaim, ...] = ()

    @property
    def shared_claim(self) -> str:
        """The first ResourceClaim that it names, which other pods may name too."""
        return next((claim.key for claim in self.claims if claim.is_shared), "") if self.claims else ""

    @property
    def without_cpu_request(self) -> str | None:
        """The first container for which a CPU quota would reject the pod, however large the quota."""
        if self.pod_level:
            return None
        return next((c.name for c in self.containers if "cpu" not in dict(c.requests)), None)


class Gated(NamedTuple):
    """What matters only while a pod has scheduling gates."""

    gates: tuple[str, ...]
    uid: str


class Pod(NamedTuple):
    namespace: str
    name: str
    shape: Shape
    created_s: float
    node: str
    """Empty until it is bound."""
    priority: int
    controller_kind: str
    controller_uid: str
    owned_by: Reference | None
    spark_role: str
    unschedulable: str
    """Why the scheduler has not bound it, or its node cannot start it. Empty while nothing is known to be wrong."""
    dead_s: float
    """When a terminating pod stops counting against quotas, however long it lingers. Infinity for any other."""
    started_s: float
    """When its first container started. Until then, when its node took it, we let it go or it was created."""
    origin: Origin
    annotations: Annotations
    gated: Gated | None
    labels: Labels
    """Kept only for a gated pod and one that may be a service's, which a disruption budget may count together."""
    hold_facts: str
    """Our annotation, while our condition says that it is held."""
    is_nominated: bool = False
    """Whether the scheduler is making room for it on a node."""

    @property
    def has_our_gate(self) -> bool:
        return self.gated is not None and GATE in self.gated.gates


@lru_cache(maxsize=8192)
def request(shape: Shape, resource: str, default: float = 0.0) -> float:
    """The larger of what runs together and what starting needs, plus overhead. `default` is a LimitRange's."""
    running = sidecars = starting = 0.0
    for container in shape.containers:
        own = dict(container.requests).get(resource, default)
        if container.stage == "init":
            starting = max(starting, sidecars + own)
        else:
            running += own
            sidecars += own if container.stage == "sidecar" else 0.0
    return dict(shape.pod_level).get(resource, max(running, starting)) + dict(shape.overhead).get(resource, 0.0)


@lru_cache(maxsize=8192)
def requests_of(shape: Shape) -> Mapping[str, float]:
    """All that it requests, by resource."""
    lists = (shape.pod_level, shape.overhead, *(container.requests for container in shape.containers))
    names = {name for requests in lists for name, _ in requests}
    return {name: amount for name in sorted(names) if (amount := request(shape, name))}


def shape_of(spec: Json, namespace: str, status: Json | None = None) -> Shape:
    status, conditions = status or {}, (status or {}).get("conditions", ())
    reported = {s["name"]: s for s in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))}
    infeasible = ("PodResizePending", "Infeasible") in ((c["type"], c.get("reason")) for c in conditions)
    staged = [("sidecar" if c.get("restartPolicy") == "Always" else "init", c) for c in spec.get("initContainers", ())]
    containers = tuple(
        Container(c["name"], _container_requests(c, reported.get(c["name"], {}), infeasible), stage)
        for stage, c in (*staged, *(("app", c) for c in spec["containers"]))
    )
    pod_level = spec.get("resources") or {}
    requested = {name for container in containers for name, _ in container.requests}
    limits_alone = {name: value for name, value in (pod_level.get("limits") or {}).items() if name not in requested}
    pod_requests = amounts(limits_alone | (pod_level.get("requests") or {}))
    restarts_for_ever = spec.get("restartPolicy") == "Always"
    shape = Shape(
        containers=containers,
        pod_level=_sorted(pod_requests),
        overhead=_sorted(amounts(spec.get("overhead"))),
        priority_class=spec.get("priorityClassName", ""),
        restarts_for_ever=restarts_for_ever,
        # We never place a service, and each pod of a DaemonSet would have a shape of its own.
        placement=Placement() if restarts_for_ever and spec.get("nodeName") else placement_of(spec, namespace),
        claims=tuple(_device_claim(each, namespace) for each in spec.get("resourceClaims") or ()),
    )
    return _shared(shape)


def _device_claim(entry: Json, namespace: str) -> DeviceClaim:
    shared = entry.get("resourceClaimName")
    return DeviceClaim(f"{namespace}/{shared or entry.get('resourceClaimTemplateName')}", is_shared=bool(shared))


def owner_of(origin: Origin) -> int:
    """The id under which the length of such work is learnt."""
    return owner_id(origin.run.namespace, origin.recurring)


def number_of(run: RunId) -> int:
    """The number by which the engine knows a run, which is the same in every process."""
    digest = hashlib.blake2b("/".join(run).encode(errors="replace"), digest_size=7).digest()
    return int.from_bytes(digest)


def parse_pod(item: Json) -> Pod:
    metadata, spec, status = item["metadata"], item["spec"], item.get("status", {})
    controller, deleted = controller_of(metadata), metadata.get("deletionTimestamp")
    gates = tuple(sys.intern(gate["name"]) for gate in spec.get("schedulingGates", ()))
    shape, labels = shape_of(spec, metadata["namespace"], status), metadata.get("labels", {})
    created_s = seconds(metadata["creationTimestamp"])
    origin = origin_of_pod(metadata, spec)
    may_serve = shape.restarts_for_ever or (bool(controller) and not origin.is_batch)
    is_told = HELD_CONDITION in true_conditions(item)
    return Pod(
        namespace=sys.intern(metadata["namespace"]),
        name=metadata["name"],
        shape=shape,
        created_s=created_s,
        node=sys.intern(spec.get("nodeName", "")),
        priority=spec.get("priority", 0),
        controller_kind=sys.intern(controller.get("kind", "")),
        controller_uid=sys.intern(controller.get("uid", "")),
        owned_by=owned_by(metadata),
        spark_role=sys.intern(labels.get(spark.ROLE, "")),
        unschedulable=(_why_unstarted if spec.get("nodeName") else _why_unscheduled)(status),
        dead_s=math.inf if deleted is None else seconds(deleted) + metadata.get("deletionGracePeriodSeconds", 0),
        started_s=seconds(_started_at(status) or _released_at(status) or metadata["creationTimestamp"]),
        origin=origin,
        annotations=annotations_of(metadata),
        gated=Gated(gates, metadata["uid"]) if gates else None,
        labels=_shared_labels(tuple(labels.items())) if gates or may_serve else (),
        hold_facts=annotation(metadata, HOLD_FACTS, default="{}") if is_told else "",
        is_nominated=bool(status.get("nominatedNodeName")),
    )


def _started_at(status: Json) -> str | None:
    """When a pod's first container started or, where none tells, its `startTime`, which precedes the image's pull."""
    containers = (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))
    if any(each.get("restartCount") for each in containers):
        return status.get("startTime")
    states = (state for each in containers for state in each.get("state", {}).values())
    return min(filter(None, (state.get("startedAt") for state in states)), default=status.get("startTime"))


def _released_at(status: Json) -> str | None:
    released = (c for c in status.get("conditions", ()) if (c["type"], c["status"]) == (HELD_CONDITION, "False"))
    return next((each.get("lastTransitionTime") for each in released), None)


def _why_unstarted(status: Json) -> str:
    if status.get("phase") != "Pending":
        return ""
    containers = (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))
    reasons = (each.get("state", {}).get("waiting", {}).get("reason") for each in containers)
    return next((sys.intern(reason) for reason in reasons if reason in _CANNOT_START), "")


def _why_unscheduled(status: Json) -> str:
    failed = (c for c in status.get("conditions", ()) if c["type"] == "PodScheduled" and c["status"] == "False")
    # The condition of a gate stays for a moment after the gate has gone.
    condition = next((c for c in failed if c.get("reason") != "SchedulingGated"), None)
    condition = None if status.get("nominatedNodeName") else condition
    return brief(condition.get("message", "").partition(" preemption:")[0] or "unschedulable") if condition else ""


def _container_requests(container: Json, status: Json, resize_infeasible: bool) -> Requests:
    resources = container.get("resources") or {}
    # A template is not defaulted yet: a limit alone becomes the request.
    asked = amounts((resources.get("limits") or {}) | (resources.get("requests") or {}))
    held = [amounts((status.get("resources") or {}).get("requests")), amounts(status.get("allocatedResources"))]
    # During a resize in place, a container counts at the largest of what it asks for and what it holds.
    counted = held if resize_infeasible and any(held) else [asked, *held]
    return _sorted({name: max(each.get(name, 0.0) for each in counted) for source in counted for name in source})


def _sorted(requests: Mapping[str, float]) -> Requests:
    return tuple(sorted(requests.items()))


@lru_cache(maxsize=8192)
def _shared(shape: Shape) -> Shape:
    return shape


@lru_cache(maxsize=1024)
def _shared_labels(labels: Labels) -> Labels:
    return labels
