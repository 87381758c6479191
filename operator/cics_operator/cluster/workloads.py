"""Jobs, CronJobs and Deployments, and the refusals that their controllers report."""

import re
import sys
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount, controller_of, seconds, true_conditions
from cics_operator.cluster.pods import Shape, owner_of, shape_of

_JOB_CONTROLLER = "kubernetes.io/job-controller"
_IDLE = {"Complete", "Failed", "FailureTarget", "SuccessCriteriaMet", "Suspended"}
GANG_ANNOTATION = "cics.dev/gang"
_GANG_MARKS = {
    GANG_ANNOTATION,
    "scheduling.k8s.io/group-name",
    "scheduling.volcano.sh/group-name",
    "scheduling.x-k8s.io/pod-group",
}
_REQUESTED = re.compile(r"exceeded quota: cics-\S+, requested: requests\.([^=,]+)=([^,]+),")
_UNREQUESTED = re.compile(r"failed quota: cics-\S+ must specify requests\.cpu for: ([-\w]+)")


class Job(NamedTuple):
    namespace: str
    name: str
    uid: str
    shape: Shape
    wanted: int
    """The pods it should have now."""
    missing: int
    """Those that its controller could not create."""
    started_s: float
    first_wave: bool
    """Whether every pod that it has or lacks was wanted from its start."""
    deadline_s: float | None
    """`activeDeadlineSeconds`."""
    gang: bool
    cron_job: str
    owner: int


class CronJob(NamedTuple):
    namespace: str
    name: str
    shape: Shape
    schedule: str
    time_zone: str
    concurrency: str
    deadline_s: float | None


class Deployment(NamedTuple):
    namespace: str
    name: str
    shape: Shape


class Refusal(NamedTuple):
    """Our quota's answer to a real pod, which unlike its template has been through webhooks that add containers."""

    controller_uid: str
    resource: str
    requested: float
    without_cpu_request: str | None


def parse_job(item: Json) -> Job | None:
    """None for a Job that will create no pod, or whose pods are another controller's business."""
    metadata, spec, status = item["metadata"], item["spec"], item.get("status", {})
    if (
        spec.get("suspend")
        or "deletionTimestamp" in metadata
        or spec.get("managedBy", _JOB_CONTROLLER) != _JOB_CONTROLLER
        or _IDLE & true_conditions(item).keys()
    ):
        return None
    uncounted = status.get("uncountedTerminatedPods", {})
    succeeded = status.get("succeeded", 0) + len(uncounted.get("succeeded", ()))
    failed = status.get("failed", 0) + len(uncounted.get("failed", ()))
    active = status.get("active", 0)
    active += status.get("terminating", 0) if spec.get("podReplacementPolicy") == "Failed" else 0
    parallelism, completions = spec.get("parallelism", 1), spec.get("completions")
    if completions is None:
        wanted = active if succeeded else parallelism
    else:
        wanted = min(parallelism, completions - succeeded - _count(status.get("failedIndexes")))

    all_at_once = completions is None or completions <= parallelism
    marked = (metadata, spec["template"].get("metadata") or {})
    marks = {key for source in marked for kind in ("labels", "annotations") for key in source.get(kind) or ()}
    controller = controller_of(metadata)
    return Job(
        sys.intern(metadata["namespace"]),
        metadata["name"],
        sys.intern(metadata["uid"]),
        shape_of(spec["template"]["spec"]),
        wanted,
        max(0, wanted - active),
        seconds(status.get("startTime") or metadata["creationTimestamp"]),
        not failed and (all_at_once or not succeeded),
        spec.get("activeDeadlineSeconds"),
        parallelism > 1 and (bool(marks & _GANG_MARKS) or (all_at_once and spec.get("completionMode") == "Indexed")),
        sys.intern(controller["name"]) if controller.get("kind") == "CronJob" else "",
        owner_of(metadata),
    )


def parse_cron_job(item: Json) -> CronJob | None:
    metadata, spec = item["metadata"], item["spec"]
    job = spec["jobTemplate"]["spec"]
    if spec.get("suspend"):
        return None
    return CronJob(
        metadata["namespace"],
        metadata["name"],
        shape_of(job["template"]["spec"]),
        spec["schedule"],
        spec.get("timeZone", "UTC"),
        spec.get("concurrencyPolicy", "Allow"),
        job.get("activeDeadlineSeconds"),
    )


def parse_deployment(item: Json) -> Deployment:
    metadata = item["metadata"]
    return Deployment(sys.intern(metadata["namespace"]), metadata["name"], shape_of(item["spec"]["template"]["spec"]))


def parse_refusal(item: Json) -> Refusal | None:
    uid, message = sys.intern(item["involvedObject"].get("uid", "")), item.get("message", "")
    if match := _REQUESTED.search(message):
        return Refusal(uid, sys.intern(match[1]), amount(match[2]), None)
    if match := _UNREQUESTED.search(message):
        return Refusal(uid, "cpu", 0.0, match[1])
    return None


def _count(indexes: str | None) -> int:
    """How many indexes a list such as `1,3-5` names."""
    spans = [part.split("-") for part in (indexes or "").split(",") if part]
    return sum(int(span[-1]) - int(span[0]) + 1 for span in spans)
