"""What our check would break on a ClusterQueue, and what to change."""

from collections.abc import Iterator

from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    CLUSTER_QUEUES,
    LOCAL_QUEUES,
    WORKLOAD_POLICIES,
    WORKLOADS,
    ClusterQueue,
    check_name,
    other_shapings_checks,
)
from cics_operator.enforcers.kueue.sizes import may_admit
from cics_operator.enforcers.kueue.writes import TAKEN_OFF
from cics_operator.enforcers.release_job import release_findings
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope


def hazards(scope: Scope) -> Iterator[Finding]:
    inventory, resource = scope.inventory, scope.spec.resource
    yield from release_findings(scope, "Kueue", "upgrade the chart there, with kueue.enabled=true")
    for name in scope.tenants:
        queue = inventory[CLUSTER_QUEUES].get(name)
        if queue and may_admit(queue.spec, scope.pool):
            yield from _queue_hazards(scope, queue)
        else:
            problem = f"There is no ClusterQueue {name} with a quota for {resource}"
            remedy = "create it, correct spec.kueue, or upgrade a Kueue that does not serve v1beta2"
            yield Finding("QueueNotFound", name, problem, remedy, blocks=True)
    services = {(w.reference.namespace, w.local_queue): key for key, w in inventory[WORKLOADS].items() if w.service}
    feeding = (queue for queue in inventory[LOCAL_QUEUES].values() if queue.cluster_queue in scope.tenants)
    for namespace, name, shaped in feeding:
        known = inventory.namespaces.get(namespace)
        if namespace not in scope.selection.namespaces and not (known and known.terminating):
            problem = f"ClusterQueue {shaped} also serves namespace {namespace}, which is not flexible"
            remedy = "select that namespace too, or give it a ClusterQueue of its own"
            yield Finding("QueueServesInflexible", shaped, problem, remedy, blocks=True)
        if key := services.get((namespace, name)):
            problem = f"Workload {key} is a service, and a check on its queue would make its pods depend on us"
            yield Finding("ServiceInScope", shaped, problem, "send it to a queue that is not shaped", blocks=True)


def _queue_hazards(scope: Scope, queue: ClusterQueue) -> Iterator[Finding]:
    checks, ours = scope.inventory[ADMISSION_CHECKS], check_name(scope.name)
    if ours in checks and not checks[ours].ours:
        problem = f"The AdmissionCheck {ours} belongs to another controller"
        yield Finding("CheckNameTaken", queue.name, problem, "rename it or this ClusterShaping", blocks=True)
    theirs = [name for name in queue.checks if not (name in checks and checks[name].ours)]
    if theirs and ours not in queue.checks and TAKEN_OFF + scope.name not in queue.annotations:
        problem = f"ClusterQueue {queue.name} lists admission checks of its own, and that list is its owner's"
        remedy = f"add {{name: {ours}}} to spec.admissionChecksStrategy.admissionChecks where the queue is defined"
        yield Finding("QueueListsChecks", queue.name, problem, remedy, blocks=True)
    if queue.preempts and (remedy := _remedy_for_evictions(scope, queue)):
        problem = f"ClusterQueue {queue.name} preempts, so Kueue may evict for a Workload just before we hold that one"
        yield Finding("QueuePreempts", queue.name, problem, f"{remedy}, or set preemption.{queue.preempts[0]} to Never")


def _remedy_for_evictions(scope: Scope, queue: ClusterQueue) -> str:
    """Empty where the chart's policy prevents them.

    It marks a new Workload for one ClusterShaping, which wakes it if it is another's to hold.
    """
    if not scope.inventory[WORKLOAD_POLICIES]:
        return "install the chart on Kubernetes 1.36 or later"
    is_shared = bool(other_shapings_checks(queue, scope.name, scope.inventory))
    return "give each ClusterShaping a ClusterQueue of its own" if is_shared else ""
