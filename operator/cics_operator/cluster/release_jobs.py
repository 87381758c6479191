"""The chart's CronJob that lifts expired limits, and its runs."""

from typing import Any, NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import controller_of, seconds, true_conditions
from cics_operator.cluster.mirror import Kind

_SELECTOR = {"labelSelector": "app.kubernetes.io/name=cics,app.kubernetes.io/component=release"}


class ReleaseJob(NamedTuple):
    """The CronJob that lifts what a dead operator has left."""

    lifts: tuple[str, ...]
    """The enforcers whose holds its version and its rights can lift."""
    has_external_gate_policy: bool
    """Whether its chart was told that a policy which is not ours gates pods."""
    is_suspended: bool
    scheduled_s: float
    succeeded_s: float


class RefusedRun(NamedTuple):
    """A Job of that CronJob which tried every limit, and failed only because some could not be written."""

    cron_job: str
    created_s: float


def says_gate_policy_is_external(item: Json) -> bool:
    """Whether an object says that a policy which is not ours gates pods. Without a chart, a ClusterShaping may."""
    return bool(item["metadata"].get("annotations", {}).get("cics.dev/gate-policy") == "External")


def _parse_release_job(item: Json) -> ReleaseJob:
    metadata, status = item["metadata"], item.get("status", {})
    annotations = metadata.get("annotations", {})
    return ReleaseJob(
        lifts=tuple(annotations.get("cics.dev/lifts", "").split()),
        has_external_gate_policy=says_gate_policy_is_external(item),
        is_suspended=bool(item["spec"].get("suspend")),
        scheduled_s=seconds(status.get("lastScheduleTime") or metadata["creationTimestamp"]),
        succeeded_s=seconds(status.get("lastSuccessfulTime") or metadata["creationTimestamp"]),
    )


def _parse_refused_run(item: Json) -> RefusedRun | None:
    """The chart's only `podFailurePolicy` rule is for the exit code of such a run."""
    metadata = item["metadata"]
    if true_conditions(item).get("Failed", {}).get("reason") != "PodFailurePolicy":
        return None
    cron_job = f"{metadata['namespace']}/{controller_of(metadata).get('name')}"
    return RefusedRun(cron_job, seconds(metadata["creationTimestamp"]))


RELEASE_JOBS = Kind("/apis/batch/v1/cronjobs", _parse_release_job, _SELECTOR)
REFUSED_RUNS = Kind("/apis/batch/v1/jobs", _parse_refused_run, _SELECTOR)
RELEASE_KINDS: tuple[Kind[Any], ...] = (RELEASE_JOBS, REFUSED_RUNS)
