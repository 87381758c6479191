"""Kueue's queues, admission checks and Workloads."""

import sys
from collections import defaultdict
from typing import NamedTuple, Self

from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import Reference, amounts, owned_by, seconds, true_conditions
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.pauses import NEVER_PAUSED, Pause, pause_of
from cics_operator.cluster.pods import Shape, owner_of, request, shape_of
from cics_operator.cluster.runs import run_of

API = "/apis/kueue.x-k8s.io/v1beta2"
CONTROLLER = "cics.dev/carbon"
HELD_BY, WHY, RESOURCE = "cics.dev/held-by", "cics.dev/why", "cics.dev/resource"
DISPATCH_PREFIX = "dispatch.cics.dev/"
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
    owner: int
    owned_by: Reference | None
    annotations: tuple[Annotations, ...]
    """Its own, and then those of its pod templates."""
    active: bool
    held_by: str
    """The ClusterShaping that deactivated it."""
    notice: str
    reserved_in: str
    """The ClusterQueue in which it has quota."""
    admitted_s: float | None
    checks: tuple[tuple[str, str], ...]
    """The name and state of each of its admission checks."""
    usage: dict[str, float]
    refusal: str
    """Kueue's reason for not admitting it, once it has tried."""
    service: bool
    pause: Pause = NEVER_PAUSED
    nominated: tuple[str, ...] = ()
    """Under MultiKueue, the clusters that may admit it."""
    cluster: str = ""
    """The one that has."""
    dispatch: tuple[tuple[str, str], ...] = ()
    """The dispatcher's annotations."""
    run: str = ""
    """The DAG run or workflow that its pods' labels name, if it is one step of that."""

    def requested(self, resource: str, default: float = 0.0) -> float:
        return sum(request(shape, resource, default) * count for shape, count in self.pod_sets)

    def step_of(self, job_owner: Reference | None) -> str:
        """The run whose delay it shares with other Workloads, given what owns its Job. Empty if it is a run itself."""
        return self.run or (job_owner.uid if job_owner and job_owner.kind != "CronJob" else "")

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
    templates = [pods["template"] for pods in spec["podSets"]]
    pod_sets = tuple((shape_of(each["spec"]), count) for each, count in zip(templates, left.values(), strict=True))
    waiting = (c for c in status.get("conditions") or () if c["type"] == "QuotaReserved" and not admission)
    refusal, kind = next((c.get("message", "") for c in waiting), ""), owner.kind if owner else ""
    run = run_of(templates[0].get("metadata") or {}, templates[0]["spec"])
    return Workload(
        Reference(item["apiVersion"], "Workload", sys.intern(metadata["namespace"]), metadata["name"], metadata["uid"]),
        metadata["resourceVersion"],
        sys.intern(spec.get("queueName", "")),
        pod_sets,
        seconds(metadata["creationTimestamp"]),
        owner_of(metadata),
        owner,
        tuple(annotations_of(each.get("metadata") or {}) for each in (item, *templates)),
        active,
        sys.intern(marks.get(HELD_BY, "")),
        sys.intern(marks.get(WHY, "")),
        sys.intern(admission.get("clusterQueue", "")),
        seconds(admitted["lastTransitionTime"]) if admitted else None,
        tuple((sys.intern(check["name"]), sys.intern(check["state"])) for check in status.get("admissionChecks", ())),
        dict(usage),
        sys.intern(refusal) if refusal.startswith(_REFUSALS) else "",
        kind in _SERVICE_OWNERS or (kind in _WRAPPERS and any(shape.restarts_for_ever for shape, _ in pod_sets)),
        pause_of(metadata),
        tuple(status.get("nominatedClusterNames") or ()),
        sys.intern(status.get("clusterName", "")),
        tuple((key, text) for key, text in marks.items() if key.startswith(DISPATCH_PREFIX)),
        "" if run.gang == run.name else run.name,
    )


class _Workloads(Kind[Workload]):
    def is_urgent(self, former: Workload | None, record: Workload | None) -> bool:
        return record is not None and (former is None or record.reserved_in != former.reserved_in)


ADMISSION_CHECKS = Kind(f"{API}/admissionchecks", AdmissionCheck.parse, optional=True)
CLUSTER_QUEUES = Kind(f"{API}/clusterqueues", ClusterQueue.parse, optional=True)
LOCAL_QUEUES = Kind(f"{API}/localqueues", parse_local_queue, optional=True, any_version=True)
WORKLOADS: Kind[Workload] = _Workloads(f"{API}/workloads", parse_workload, optional=True)
WORKLOAD_POLICIES = Kind(
    "/apis/admissionregistration.k8s.io/v1/mutatingadmissionpolicybindings",
    lambda _: True,
    {"labelSelector": "app.kubernetes.io/name=cics,app.kubernetes.io/component=workloads"},
    optional=True,
    expendable=True,
)
