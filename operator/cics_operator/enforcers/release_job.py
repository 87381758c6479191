"""Whether a cluster's release job could lift an enforcer's holds, which outlive a dead operator."""

from collections.abc import Iterator

from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.release_jobs import REFUSED_RUNS, RELEASE_JOBS
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope

_FAILING_S = 900


def can_lift(inventory: Inventory, enforcer: str) -> bool:
    """Whether some release job is sound and says that it lifts this enforcer's holds."""
    return any(enforcer in job.lifts and not _trouble(inventory, key) for key, job in inventory[RELEASE_JOBS].items())


def release_findings(scope: Scope, enforcer: str, remedy: str) -> Iterator[Finding]:
    """Blocks every tenant unless a release job can lift this enforcer's holds.

    An operator's own cluster without any is only warned, since someone chose that or runs the operator by hand.
    """
    jobs = scope.inventory[RELEASE_JOBS]
    if can_lift(scope.inventory, enforcer):
        return
    problem = "The cluster has no release job, so nothing would lift our holds if the operator died"
    if not (jobs or scope.spec.cluster):
        yield Finding("NoReleaseJob", "", problem, "install the chart with release.cronJob.enabled")
        return
    for key in jobs:
        trouble = _trouble(scope.inventory, key)
        problem = f"The release job {key} {trouble or f'cannot lift what {enforcer} holds'}"
        remedy = "repair it" if trouble else remedy
    yield from (Finding("CannotBeLifted", tenant, problem, remedy, blocks=True) for tenant in scope.tenants)


def _trouble(inventory: Inventory, key: str) -> str:
    job = inventory[RELEASE_JOBS][key]
    if job.is_suspended:
        return "is suspended"
    # One tenant's hold that cannot be lifted fails every run, though the job would lift everyone else's.
    refused_s = [run.created_s for run in inventory[REFUSED_RUNS].values() if run.cron_job == key]
    return "keeps failing" if job.scheduled_s - max([job.succeeded_s, *refused_s]) > _FAILING_S else ""
