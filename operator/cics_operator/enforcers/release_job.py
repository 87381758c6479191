"""Whether a cluster's release job could lift an enforcer's holds, which outlive a dead operator."""

from collections.abc import Iterator

from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.workloads import parse_release_job
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope

_LABELS = "app.kubernetes.io/name=cics,app.kubernetes.io/component=release"
RELEASE_JOBS = Kind("/apis/batch/v1/cronjobs", parse_release_job, {"labelSelector": _LABELS})


def release_findings(scope: Scope, enforcer: str, remedy: str) -> Iterator[Finding]:
    """Blocks every tenant unless some release job is sound and says that it lifts this enforcer's holds.

    An operator's own cluster without any is only warned, since someone chose that or runs the operator by hand.
    """
    jobs = scope.inventory[RELEASE_JOBS]
    if any(enforcer in job.lifts and not job.trouble for job in jobs.values()):
        return
    problem = "The cluster has no release job, so nothing would lift our holds if the operator died"
    if not (jobs or scope.spec.cluster):
        yield Finding("NoReleaseJob", "", problem, "install the chart with release.cronJob.enabled")
        return
    for key, job in jobs.items():
        problem = f"The release job {key} {job.trouble or f'cannot lift what {enforcer} holds'}"
        remedy = "repair it" if job.trouble else remedy
    yield from (Finding("CannotBeLifted", tenant, problem, remedy, blocks=True) for tenant in scope.tenants)
