"""Pods and pod templates, with their requests counted as a ResourceQuota counts them."""

import math
import re
import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from cics_engine.model.snapshot import owner_id
from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import Reference, amounts, brief, controller_of, owned_by, seconds, true_conditions
from cics_operator.cluster.runs import Run, run_of

OWNER_LABEL = "cics.dev/owner"
TEMPLATE_LABELS = tuple(
    f"workflows.argoproj.io/{kind}" for kind in ("workflow-template", "cluster-workflow-template", "cron-workflow")
)
HELD_CONDITION = "cics.dev/Held"
_CANNOT_START = {"ErrImagePull", "ImagePullBackOff", "InvalidImageName", "CreateContainerConfigError"}
# What differs from one run of the same thing to the next, in the order in which it is taken out of a name.
_RUN_MARKS = re.compile(
    r"""
    [0-9a-f]{8}(-[0-9a-f]{4}){3}(-[0-9a-f]{1,12})?               # a UUID, perhaps cut short
    | (?<=[-.]) ( [0-9a-f]{5,} | (?=[a-f]*[0-9])[0-9a-f]+         # a hash or a commit
                | (?=[a-z]*[0-9]+[a-z])[a-z0-9]{5,} ) (?=[-.]|$)  # letters and digits mixed, as in a timestamp
    | (?<=-) ( [bcdfghjklmnpqrstvwxz0-9]{5,} | (?=[a-z]*[0-9])[a-z0-9]{8,10} ) $   # a generated tail
    | [0-9]+
    """,
    re.VERBOSE,
)

Requests = tuple[tuple[str, float], ...]


class Container(NamedTuple):
    name: str
    requests: Requests
    stage: str
    """`app`, `sidecar` or `init`."""


class Shape(NamedTuple):
    """What a pod asks for. Equal shapes are one object, since a cluster has far fewer shapes than pods."""

    containers: tuple[Container, ...]
    pod_level: Requests
    overhead: Requests
    priority_class: str
    restarts_for_ever: bool
    """Whether its `restartPolicy` is Always, which no work that ends can have."""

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
    owner: Reference | None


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
    owner: int
    spark_role: str
    unschedulable: str
    """Why the scheduler has not bound it, or its node cannot start it. Empty while nothing is known to be wrong."""
    dead_s: float
    """When a terminating pod stops counting against quotas, however long it lingers. Infinity for any other."""
    run: Run
    annotations: Annotations
    gated: Gated | None
    notice: str
    """The message of our condition, while that says that it is held."""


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


def shape_of(spec: Json, status: Json | None = None) -> Shape:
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
    if pod_level and not pod_requests and "cpu" not in requested:
        # Any pod-level resource, memory too, spares the pod the quota's demand for a CPU request.
        pod_requests = {"cpu": 0.0}
    overhead = _sorted(amounts(spec.get("overhead")))
    priority_class, restarts = spec.get("priorityClassName", ""), spec.get("restartPolicy") == "Always"
    return _shared(Shape(containers, _sorted(pod_requests), overhead, priority_class, restarts))


def owner_of(metadata: Json) -> int:
    """The id under which an object's length is learnt."""
    return owner_id(metadata["namespace"], recurring_name(metadata))


def recurring_name(metadata: Json) -> str:
    """One name for all runs of the same thing, which last alike: a CronJob, a DAG's task, a template's step."""
    labels, controller = metadata.get("labels", {}), controller_of(metadata)
    if named := labels.get(OWNER_LABEL):
        return str(named)
    if controller.get("kind") == "CronJob":
        return str(controller["name"])
    if "dag_id" in labels and "task_id" in labels:
        return f"{labels['dag_id']}/{labels['task_id']}"
    name = controller.get("name") or metadata.get("generateName") or metadata["name"]
    if controller.get("kind") != "Workflow":
        return _stem(name)
    # Argo names a pod after its Workflow, its template and a hash.
    template = next((labels[key] for key in TEMPLATE_LABELS if key in labels), None) or _stem(name)
    return f"{template}/{_stem(str(metadata.get('name', '')).removeprefix(name))}".rstrip("/")


def _stem(name: str) -> str:
    return re.sub(r"[-.]+", "-", _RUN_MARKS.sub("", name)).strip("-")


def parse_pod(item: Json) -> Pod:
    metadata, spec = item["metadata"], item["spec"]
    controller, deleted = controller_of(metadata), metadata.get("deletionTimestamp")
    gates = tuple(sys.intern(gate["name"]) for gate in spec.get("schedulingGates", ()))
    return Pod(
        sys.intern(metadata["namespace"]),
        metadata["name"],
        shape_of(spec, item.get("status")),
        seconds(metadata["creationTimestamp"]),
        sys.intern(spec.get("nodeName", "")),
        spec.get("priority", 0),
        sys.intern(controller.get("kind", "")),
        sys.intern(controller.get("uid", "")),
        owner_of(metadata),
        sys.intern(metadata.get("labels", {}).get("spark-role", "")),
        (_why_unstarted if spec.get("nodeName") else _why_unscheduled)(item.get("status", {})),
        math.inf if deleted is None else seconds(deleted) + metadata.get("deletionGracePeriodSeconds", 0),
        run_of(metadata, spec),
        annotations_of(metadata),
        Gated(gates, metadata["uid"], owned_by(metadata)) if gates else None,
        sys.intern(true_conditions(item).get(HELD_CONDITION, {}).get("message", "")),
    )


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
