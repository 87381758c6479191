"""Jobs, CronJobs, and the controllers that run services."""

import sys
from typing import NamedTuple

from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import QUEUE_LABEL, Reference, controller_of, owned_by, seconds, true_conditions
from cics_operator.cluster.pauses import Pause, pause_of
from cics_operator.cluster.pods import GATE, Shape, shape_of
from cics_operator.cluster.schedules import Schedule, schedule_of
from cics_operator.integrations.job import CRON_JOB, Jobs
from cics_operator.integrations.origin import Origin, origin_of_owner

_JOB_CONTROLLER = "kubernetes.io/job-controller"
_IDLE = {"Complete", "Failed", "FailureTarget", "SuccessCriteriaMet"}
GANG_ANNOTATION = "cics.dev/gang"
_DEFAULT_GRACE_S = 30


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
    origin: Origin
    created_s: float
    active: int
    succeeded: int
    failed: int
    terminating: int
    awaits_terminating: bool
    """Whether it replaces a terminating pod only once that has ended."""
    more_waves: bool
    """Whether it will want more pods after those that it wants now."""
    suspended: bool
    backs_off: bool
    """Whether a failed pod delays all its others. With `backoffLimitPerIndex` it delays only its own index."""
    waves: int
    """How many times over it has yet to run as many pods as it wants now."""
    annotations: Annotations
    template_annotations: Annotations
    owned_by: Reference | None
    at_once: int
    """The pods it would have now if it were not suspended."""
    pause: Pause
    fails_on_pause: bool
    """Whether a rule of its `podFailurePolicy` could fail it for the exit of a pod that a pause deletes."""
    ignores_failures: bool
    """Whether a rule of its `podFailurePolicy` keeps some lost pods out of `failed`."""
    is_directed: bool
    """Whether Kueue, a workflow or another controller decides if it runs."""
    is_work_queue: bool
    """Whether it has several pods and no `completions`. It is complete once one has succeeded and none is left."""
    applies_suspend: bool
    """Whether a manifest that someone applies sets `suspend`, so that the next apply would conflict with a pause."""
    grace_s: float
    """How long its pods may take to stop."""
    queue: str
    """The LocalQueue that it names."""

    @property
    def reference(self) -> Reference:
        return Reference("batch/v1", "Job", self.namespace, self.name, self.uid)

    @property
    def pods_created(self) -> int:
        return self.active + self.succeeded + self.failed


class CronJob(NamedTuple):
    namespace: str
    name: str
    shape: Shape
    schedule: Schedule
    concurrency: str
    deadline_s: float | None
    annotations: Annotations
    suspended: bool
    has_our_gate: bool
    """Whether its template does."""


class Controller(NamedTuple):
    """A Deployment, StatefulSet, DaemonSet, ReplicaSet or ReplicationController."""

    namespace: str
    name: str
    shape: Shape


def parse_job(item: Json) -> Job | None:
    """None for a Job that has ended, or whose pods are another controller's business."""
    metadata, spec, status = item["metadata"], item["spec"], item.get("status", {})
    managed_elsewhere = spec.get("managedBy", _JOB_CONTROLLER) != _JOB_CONTROLLER
    if "deletionTimestamp" in metadata or managed_elsewhere or _IDLE & true_conditions(item).keys():
        return None
    uncounted = status.get("uncountedTerminatedPods", {})
    succeeded = status.get("succeeded", 0) + len(uncounted.get("succeeded", ()))
    failed = status.get("failed", 0) + len(uncounted.get("failed", ()))
    active, terminating = status.get("active", 0), status.get("terminating", 0)
    awaits_terminating, suspended = spec.get("podReplacementPolicy") == "Failed", bool(spec.get("suspend"))
    present = active + terminating if awaits_terminating else active
    parallelism, completions = spec.get("parallelism", 1), spec.get("completions")
    if completions is None:
        left = present if succeeded else parallelism
    else:
        left = completions - succeeded - _count(status.get("failedIndexes"))
    wanted = 0 if suspended else min(parallelism, left)

    all_at_once = completions is None or completions <= parallelism
    template, controller = spec["template"], controller_of(metadata)
    origin = origin_of_owner("batch/v1", "Job", metadata, [template])
    marked = (metadata, template.get("metadata") or {})
    marks = {key for source in marked for kind in ("labels", "annotations") for key in source.get(kind) or ()}
    is_grouped = GANG_ANNOTATION in marks or bool(origin.gang)
    failure_rules = spec.get("podFailurePolicy", {}).get("rules", ())
    return Job(
        namespace=sys.intern(metadata["namespace"]),
        name=metadata["name"],
        uid=sys.intern(metadata["uid"]),
        shape=shape_of(template["spec"], metadata["namespace"]),
        wanted=wanted,
        missing=max(0, wanted - present),
        started_s=seconds(status.get("startTime") or metadata["creationTimestamp"]),
        first_wave=not failed and (all_at_once or not succeeded),
        deadline_s=spec.get("activeDeadlineSeconds"),
        gang=parallelism > 1 and (is_grouped or (all_at_once and spec.get("completionMode") == "Indexed")),
        cron_job=sys.intern(controller["name"]) if controller and CRON_JOB.describes(controller) else "",
        origin=origin,
        created_s=seconds(metadata["creationTimestamp"]),
        active=active,
        succeeded=succeeded,
        failed=failed,
        terminating=terminating,
        awaits_terminating=awaits_terminating,
        more_waves=left > wanted > 0,
        suspended=suspended,
        backs_off=spec.get("backoffLimitPerIndex") is None,
        waves=max(-(-left // max(parallelism, 1)), 1),
        annotations=annotations_of(metadata),
        template_annotations=annotations_of(marked[1]),
        owned_by=owned_by(metadata),
        at_once=min(parallelism, left),
        pause=pause_of(metadata, succeeded),
        fails_on_pause=any(rule["action"].startswith("Fail") for rule in failure_rules),
        ignores_failures=any(rule["action"] == "Ignore" for rule in failure_rules),
        is_directed=origin.creator != Jobs.name or QUEUE_LABEL in marks,
        is_work_queue=completions is None and parallelism > 1,
        applies_suspend=_applies_suspend(metadata),
        grace_s=template["spec"].get("terminationGracePeriodSeconds", _DEFAULT_GRACE_S),
        queue=sys.intern(metadata.get("labels", {}).get(QUEUE_LABEL, "")),
    )


def _applies_suspend(metadata: Json) -> bool:
    """By server-side apply, or by kubectl's own, which keeps the manifest in an annotation."""
    applied = (entry for entry in metadata.get("managedFields", ()) if entry["operation"] == "Apply")
    manifest = metadata.get("annotations", {}).get("kubectl.kubernetes.io/last-applied-configuration", "")
    return '"suspend":' in manifest or any(
        "f:suspend" in each.get("fieldsV1", {}).get("f:spec", ()) for each in applied
    )


def parse_cron_job(item: Json) -> CronJob:
    metadata, spec = item["metadata"], item["spec"]
    job = spec["jobTemplate"]["spec"]
    return CronJob(
        namespace=metadata["namespace"],
        name=metadata["name"],
        shape=shape_of(job["template"]["spec"], metadata["namespace"]),
        schedule=schedule_of(spec),
        concurrency=spec.get("concurrencyPolicy", "Allow"),
        deadline_s=job.get("activeDeadlineSeconds"),
        annotations=annotations_of(metadata),
        suspended=bool(spec.get("suspend")),
        has_our_gate={"name": GATE} in job["template"]["spec"].get("schedulingGates", ()),
    )


def parse_controller(item: Json) -> Controller | None:
    """None for a Deployment's ReplicaSet, since the Deployment stands for it, and for one that is being deleted."""
    metadata = item["metadata"]
    if controller_of(metadata).get("kind") == "Deployment" or "deletionTimestamp" in metadata:
        return None
    namespace = sys.intern(metadata["namespace"])
    return Controller(namespace, metadata["name"], shape_of(item["spec"]["template"]["spec"], namespace))


def _count(indexes: str | None) -> int:
    """How many indexes a list such as `1,3-5` names."""
    spans = [part.split("-") for part in (indexes or "").split(",") if part]
    return sum(int(span[-1]) - int(span[0]) + 1 for span in spans)
