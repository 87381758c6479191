"""Kueue's queues, admission checks and Workloads."""

import sys
from collections import defaultdict
from typing import NamedTuple, Self

from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import Reference, amounts, annotation, owned_by, seconds, true_conditions
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Haste, Kind
from cics_operator.cluster.pauses import Pause, pause_of
from cics_operator.cluster.placement import term_of
from cics_operator.cluster.pods import Shape, request, shape_of
from cics_operator.integrations.origin import Origin, origin_of_workload

API = "/apis/kueue.x-k8s.io/v1beta2"
CONTROLLER = "cics.dev/carbon"
HELD_BY, WHY, RESOURCE = "cics.dev/held-by", "cics.dev/why", "cics.dev/resource"
CHECKS_PREFIX, DISPATCH_PREFIX = "checks.cics.dev/", "dispatch.cics.dev/"
HOLD_FACTS = CHECKS_PREFIX + "hold"
"""The annotation that has as JSON what `WHY` says in words."""
REPLACES, MANAGER = "kueue.x-k8s.io/workload-slice-replacement-for", "kueue.x-k8s.io/multikueue-origin"
INACTIVE_FIRST = "cics.dev/local-queues"
"""Lists on our check the LocalQueues whose new Workloads the chart's admission policy creates inactive."""
_SERVICE_OWNERS = {"Deployment", "StatefulSet", "LeaderWorkerSet", "RayService"}
# These may stand for a service or for batch work, and only their pods tell which.
_WRAPPERS = {"Pod", "AppWrapper"}
_CHECK_PREFIX = "cics-"
# Only such an answer is about the Workload itself. Others tell of an eviction or of its queue.
_REFUSALS = ("couldn't assign flavors", "workload namespace", "resources", "LocalQueue")


def check_name(shaping: str) -> str:
    return _CHECK_PREFIX + shaping


def shaping_of(check: str) -> str:
    """The ClusterShaping whose check would have this name. Empty if none's would."""
    return check.removeprefix(_CHECK_PREFIX) if check.startswith(_CHECK_PREFIX) else ""


class AdmissionCheck(NamedTuple):
    ours: bool
    annotations: dict[str, str]
    active: bool
    terminating: bool
    multikueue_config: str = ""

    @classmethod
    def parse(cls, item: Json) -> Self:
        metadata, ours = item["metadata"], item["spec"]["controllerName"] == CONTROLLER
        is_multikueue = item["spec"]["controllerName"] == "kueue.x-k8s.io/multikueue"
        config = item["spec"].get("parameters", {}).get("name", "") if is_multikueue else ""
        active, terminating = "Active" in true_conditions(item), "deletionTimestamp" in metadata
        return cls(ours, metadata.get("annotations", {}), active, terminating, config)


class ClusterQueue(NamedTuple):
    name: str
    generation: int
    annotations: dict[str, str]
    spec: Json
    managers: list[Json]
    """Its `managedFields`, without their times."""

    @classmethod
    def parse(cls, item: Json) -> Self:
        metadata = item["metadata"]
        managers = [{k: v for k, v in entry.items() if k != "time"} for entry in metadata.get("managedFields", ())]
        return cls(metadata["name"], metadata["generation"], metadata.get("annotations", {}), item["spec"], managers)

    @property
    def checks(self) -> list[str]:
        return [rule["name"] for rule in self.spec.get("admissionChecksStrategy", {}).get("admissionChecks", ())]

    @property
    def preempts(self) -> list[str]:
        """The fields by which it lets a Workload evict others."""
        ways, preemption = ("withinClusterQueue", "reclaimWithinCohort"), self.spec.get("preemption", {})
        return [way for way in ways if preemption.get(way, "Never") != "Never"]

    @property
    def unchanged(self) -> Json:
        """The step of a JSON Patch that makes it fail if the spec has been edited since it was read."""
        return {"op": "test", "path": "/metadata/generation", "value": self.generation}


class LocalQueue(NamedTuple):
    namespace: str
    name: str
    cluster_queue: str


class Workload(NamedTuple):
    reference: Reference
    version: str
    local_queue: str
    pod_sets: tuple[tuple[Shape, int], ...]
    """Less the pods that have ended and will not be replaced."""
    created_s: float
    origin: Origin
    owned_by: Reference | None
    annotations: tuple[Annotations, ...]
    """Its own, and then those of its pod templates."""
    active: bool
    held_by: str
    """The ClusterShaping that deactivated it."""
    notice: str
    hold_facts: str
    reserved_in: str
    """The ClusterQueue in which it has quota."""
    admitted_s: float | None
    checks: tuple[tuple[str, str], ...]
    """The name and state of each of its admission checks."""
    usage: dict[str, float]
    refusal: str
    """Kueue's reason for not admitting it, once it has tried."""
    service: bool
    replaces_another: bool
    """Whether it is to take the place of an admitted one, as that of an elastic Job does when the Job grows."""
    is_copy: bool
    """Whether a MultiKueue manager keeps its spec equal to that of an original."""
    pause: Pause
    nominated: tuple[str, ...]
    """Under MultiKueue, the clusters that may admit it."""
    cluster: str
    """The one that has."""
    dispatch: tuple[tuple[str, str], ...]
    """The dispatcher's annotations."""

    def requested(self, resource: str, default: float = 0.0) -> float:
        return sum(request(shape, resource, default) * count for shape, count in self.pod_sets)

    @property
    def is_of_plain_pods(self) -> bool:
        """Deactivating such a Workload would delete its pods for good."""
        return self.owned_by is not None and self.owned_by.kind == "Pod"

    @property
    def is_held(self) -> bool:
        """Whether any ClusterShaping keeps it inactive, or its check waiting."""
        return bool(self.held_by and not self.active) or any(self.awaits(shaping_of(name)) for name, _ in self.checks)

    def awaits(self, shaping: str) -> bool:
        """Whether it has quota, and lacks only the answer of that ClusterShaping's check and perhaps of others."""
        return bool(self.reserved_in) and self.admitted_s is None and (check_name(shaping), "Pending") in self.checks


def parse_local_queue(item: Json) -> LocalQueue:
    return LocalQueue(item["metadata"]["namespace"], item["metadata"]["name"], item["spec"]["clusterQueue"])


def parse_workload(item: Json) -> Workload | None:
    """None for one that has ended, or that someone other than us has deactivated."""
    metadata, spec, status, conditions = item["metadata"], item["spec"], item.get("status", {}), true_conditions(item)
    marks, active, owner = metadata.get("annotations", {}), spec.get("active", True), owned_by(metadata)
    if "Finished" in conditions or not (active or HELD_BY in marks):
        return None
    # An evicted one keeps its admission until its pods have gone.
    admitted = conditions.get("Admitted")
    admission = (status.get("admission") or {}) if admitted or (active and "Evicted" not in conditions) else {}
    done = {pods["name"]: pods["count"] for pods in status.get("reclaimablePods", ())}
    left = {pods["name"]: pods.get("count", 1) - done.get(pods["name"], 0) for pods in spec["podSets"]}
    usage = defaultdict[str, float](float)
    for assigned in admission.get("podSetAssignments", ()):
        share = min(left.get(assigned["name"], 1) / (assigned.get("count") or 1), 1.0) if done else 1.0
        for resource, used in amounts(assigned.get("resourceUsage")).items():
            usage[resource] += used * share
    templates, counts = [pods["template"] for pods in spec["podSets"]], left.values()
    namespace = sys.intern(metadata["namespace"])
    pod_sets = tuple((shape_of(each["spec"], namespace), count) for each, count in zip(templates, counts, strict=True))
    waiting = (c for c in status.get("conditions") or () if c["type"] == "QuotaReserved" and not admission)
    refusal, kind = next((c.get("message", "") for c in waiting), ""), owner.kind if owner else ""
    return Workload(
        reference=Reference(item["apiVersion"], "Workload", namespace, metadata["name"], metadata["uid"]),
        version=metadata["resourceVersion"],
        local_queue=sys.intern(spec.get("queueName", "")),
        pod_sets=pod_sets,
        created_s=seconds(metadata["creationTimestamp"]),
        origin=origin_of_workload(metadata, templates),
        owned_by=owner,
        annotations=tuple(annotations_of(each.get("metadata") or {}) for each in (item, *templates)),
        active=active,
        held_by=annotation(metadata, HELD_BY),
        notice=annotation(metadata, WHY),
        hold_facts=annotation(metadata, HOLD_FACTS),
        reserved_in=sys.intern(admission.get("clusterQueue", "")),
        admitted_s=seconds(admitted["lastTransitionTime"]) if admitted else None,
        checks=tuple(
            (sys.intern(each["name"]), sys.intern(each["state"])) for each in status.get("admissionChecks", ())
        ),
        usage=dict(usage),
        refusal=sys.intern(refusal) if refusal.startswith(_REFUSALS) else "",
        service=kind in _SERVICE_OWNERS or (kind in _WRAPPERS and any(each.restarts_for_ever for each, _ in pod_sets)),
        replaces_another=REPLACES in marks,
        is_copy=MANAGER in metadata.get("labels", ()),
        pause=pause_of(metadata),
        nominated=tuple(status.get("nominatedClusterNames") or ()),
        cluster=sys.intern(status.get("clusterName", "")),
        dispatch=tuple((key, annotation(metadata, key)) for key in marks if key.startswith(DISPATCH_PREFIX)),
    )


def queue_of(workload: Workload, inventory: Inventory) -> str:
    """The ClusterQueue in which it has quota, or else the one that it waits in."""
    local = inventory[LOCAL_QUEUES].get(f"{workload.reference.namespace}/{workload.local_queue}")
    return workload.reserved_in or (local.cluster_queue if local else "")


def other_shapings_checks(queue: ClusterQueue, shaping: str, inventory: Inventory) -> dict[str, AdmissionCheck]:
    """By ClusterShaping, the checks of ours that the queue lists besides that one's."""
    checks = inventory[ADMISSION_CHECKS]
    others = (name for name in queue.checks if name != check_name(shaping) and name in checks)
    return {shaping_of(name): checks[name] for name in others if checks[name].ours}


class _Workloads(Kind[Workload]):
    def haste(self, former: Workload | None, record: Workload | None) -> Haste:
        if record is None or (former and record.reserved_in == former.reserved_in):
            return Haste.NONE
        return Haste.URGENT if former is None or record.reserved_in else Haste.NEXT


ADMISSION_CHECKS = Kind(f"{API}/admissionchecks", AdmissionCheck.parse, optional=True)
CLUSTER_QUEUES = Kind(f"{API}/clusterqueues", ClusterQueue.parse, optional=True)
LOCAL_QUEUES = Kind(f"{API}/localqueues", parse_local_queue, optional=True, any_version=True)
FLAVORS = Kind(f"{API}/resourceflavors", lambda item: term_of(item.get("spec", {}).get("nodeLabels")), optional=True)
"""The nodes to which each keeps the pods that are given its quota."""
WORKLOADS: Kind[Workload] = _Workloads(
    f"{API}/workloads", parse_workload, optional=True, marked_by=lambda each: filter(None, [each.held_by])
)
WORKLOAD_POLICIES = Kind(
    "/apis/admissionregistration.k8s.io/v1/mutatingadmissionpolicybindings",
    lambda item: "paramRef" not in item["spec"],
    {"labelSelector": "app.kubernetes.io/name=cics,app.kubernetes.io/component=workloads"},
    optional=True,
    any_version=True,
    expendable=True,
)
"""Whether each reads the queues from their namespace. That of an older chart reads them from our check."""
