"""What a quota would break, and what to change so that it does not."""

import math
from collections.abc import Iterator, Mapping
from typing import TypeVar

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.devices import DEVICE_CLASSES, is_device_key
from cics_operator.cluster.inventory import SERVICE_CONTROLLERS, Inventory
from cics_operator.cluster.pods import Pod, Shape, request
from cics_operator.cluster.quotas import Quota, quota_name
from cics_operator.cluster.workloads import Controller, CronJob, Job
from cics_operator.enforcers.kueue.objects import LOCAL_QUEUES
from cics_operator.enforcers.quota.refusals import REFUSALS
from cics_operator.observe.findings import SPANS_POOLS, Finding
from cics_operator.observe.selection import OTHER_CLASS, Scope, Selection, deadline_hazards, largest_start

Batch = TypeVar("Batch", Job, CronJob)
_NAMESPACES_NAMED = 10


def hazards(scope: Scope) -> Iterator[Finding]:
    for find in (_claimed_devices, _pod_hazards, _template_hazards):
        yield from find(scope.spec, scope.inventory, scope.selection)
    for find_in_scope in (_beyond_a_quota, _job_hazards, _tighter_quotas):
        yield from find_in_scope(scope)
    yield from deadline_hazards(scope, "is let in early together with all that waits beside it")
    for namespace, name, cluster_queue in scope.inventory[LOCAL_QUEUES].values():
        if namespace in scope.selection.namespaces:
            problem = f"Namespace {namespace} has LocalQueue {name}, and a quota would reject what Kueue admits"
            remedy = f"shape its ClusterQueue {cluster_queue} with spec.kueue instead"
            yield Finding("QueuedByKueue", namespace, problem, remedy, blocks=True)
    for namespace in scope.tenants:
        if (taken := scope.inventory.quotas.get(f"{namespace}/{quota_name(scope.name)}")) and not taken.shaping:
            problem = f"Namespace {namespace} has a ResourceQuota of its own named {taken.name}"
            yield Finding("QuotaNameTaken", namespace, problem, "rename it or this ClusterShaping", blocks=True)


def notes(scope: Scope) -> Iterator[str]:
    """What would go wrong for work that does not exist yet."""
    classes, defaults = scope.spec.flexible.priority_classes, scope.inventory.default_requests("cpu")
    bare = [namespace for namespace in scope.tenants if namespace not in defaults]
    if bare and scope.spec.resource == "cpu" and (not classes or scope.selection.default_class in classes):
        more = f" and {len(bare) - _NAMESPACES_NAMED} more" if len(bare) > _NAMESPACES_NAMED else ""
        yield (
            f"No LimitRange gives a default CPU request in {', '.join(bare[:_NAMESPACES_NAMED])}{more}. A quota there "
            "refuses any pod without one, such as that of kubectl run, in every hour. Add a LimitRange with "
            "defaultRequest, or set spec.flexible.priorityClasses."
        )


def team_limit(quota: Quota, resource: str, selection: Selection) -> float:
    """The limit that a team's own quota puts on all of its flexible pods. Infinity if some of them escape it."""
    if quota.shaping or quota.scopes:
        return math.inf
    for rule in (quota.scope_selector or {}).get("matchExpressions", ()):
        covered = rule["scopeName"] == "PriorityClass" and rule["operator"] == "In" and selection.priority_classes
        if not (covered and selection.priority_classes <= set(rule["values"])):
            return math.inf
    return min(quota.hard.get(f"requests.{resource}", math.inf), quota.hard.get(resource, math.inf))


def _no_request(subject: str, namespace: str, container: str) -> Finding:
    problem = f"Container {container} of {subject} requests no CPU, and any CPU quota rejects such a pod"
    return Finding("NoRequest", namespace, problem, "add a request, or a LimitRange with defaultRequest", blocks=True)


def _service(subject: str, namespace: str) -> Finding:
    problem = f"{subject} is a service, and a quota would refuse its rollouts and replacement pods"
    remedy = (
        "give batch work a PriorityClass of its own and name only that in spec.flexible.priorityClasses, "
        "or move the service to a namespace that is not selected"
    )
    return Finding("ServiceInScope", namespace, problem, remedy, blocks=True)


def _claimed_devices(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    for name in (name for name, each in inventory[DEVICE_CLASSES].items() if each.serves == spec.resource):
        problem = (
            f"DeviceClass {name} serves {spec.resource} through Dynamic Resource Allocation, so a quota would refuse "
            "ResourceClaims too, for which no Job shows that it is held"
        )
        remedy = "set spec.enforcement to SchedulingGate, or shape the Kueue queues of this work"
        yield from (Finding("ClaimedDevices", each, problem, remedy, blocks=True) for each in selection.namespaces)


def _beyond_a_quota(scope: Scope) -> Iterator[Finding]:
    """The work that a quota would treat wrongly, since it knows one resource and no nodes."""
    spec, inventory, pool = scope.spec, scope.inventory, scope.pool
    if not (spec.node_selector or spec.equivalents or is_device_key(spec.resource)):
        return
    remedy = "set spec.enforcement to SchedulingGate"
    defaults = inventory.default_requests(spec.resource)
    kinds: dict[str, Mapping[str, Job | CronJob | Pod]] = {
        "Job": _active(inventory.jobs),
        "CronJob": _active(inventory.cron_jobs),
        "Pod": inventory.pods,
    }
    for kind, records in kinds.items():
        for key, each in records.items():
            namespace, shape = each.namespace, each.shape
            if not scope.selection.has_template(namespace, shape):
                continue
            if request(shape, spec.resource, defaults.get(namespace, 0.0)) and not pool.confines(shape.placement):
                problem = f"{kind} {key} can run outside this pool, and a quota would hold it all the same"
                fix = f"give each pool's work its own namespace or PriorityClass, or {remedy}"
                yield Finding(SPANS_POOLS, namespace, problem, fix, blocks=True, lingers=True)
            elif pool.amount(shape) > request(shape, spec.resource) + 1e-6:
                problem = f"{kind} {key} asks for devices that count as {spec.resource}, which a quota cannot hold"
                yield Finding("EquivalentsNotHeld", namespace, problem, remedy)


def _rejected_container(spec: ShapingSpec, defaults: dict[str, float], namespace: str, shape: Shape) -> str | None:
    return shape.without_cpu_request if spec.resource == "cpu" and namespace not in defaults else None


def _pod_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    defaults = inventory.default_requests(spec.resource)
    # A service whose one pod is terminating needs its replacement most.
    pods = (pod for pod in inventory.pods.values() if pod.dead_s == math.inf or pod.shape.restarts_for_ever)
    examples = {(pod.namespace, pod.controller_kind, id(pod.shape)): pod for pod in pods}
    for pod in examples.values():
        if not selection.has_pod(pod.namespace, pod.shape):
            continue
        subject = f"Pod {pod.namespace}/{pod.name}"
        if container := _rejected_container(spec, defaults, pod.namespace, pod.shape):
            yield _no_request(subject, pod.namespace, container)
        if pod.controller_kind == "Job" or pod.has_our_gate or not request(pod.shape, spec.resource):
            continue
        # Nothing replaces a pod that has no controller, so a quota cannot harm one that already exists.
        if pod.shape.restarts_for_ever and pod.controller_kind:
            service = _service(f"The pod {pod.namespace}/{pod.name}, which restarts for ever,", pod.namespace)
            # Where its controller is known too, that sorts first and is the one reported.
            yield service._replace(lingers=pod.controller_kind not in SERVICE_CONTROLLERS)
        else:
            yield Finding(
                "BarePods",
                pod.namespace,
                f"{subject} is not a Job's, and its creator (Airflow, Spark, Argo) may fail when a pod is refused",
                f"set spec.enforcement to SchedulingGate, make the creator retry, or {OTHER_CLASS}",
            )


def _template_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    defaults = inventory.default_requests(spec.resource)
    kinds: dict[str, Mapping[str, Job | CronJob | Controller]] = {
        "Job": _active(inventory.jobs),
        "CronJob": _active(inventory.cron_jobs),
        **{name: inventory[kind] for name, kind in SERVICE_CONTROLLERS.items()},
    }
    for kind, records in kinds.items():
        for key, record in records.items():
            namespace, shape = record.namespace, record.shape
            if not selection.has_template(namespace, shape):
                continue
            if container := _rejected_container(spec, defaults, namespace, shape):
                yield _no_request(f"{kind} {key}", namespace, container)
            if isinstance(record, Controller) and request(shape, spec.resource, defaults.get(namespace, 0.0)):
                yield _service(f"{kind} {key}", namespace)

    for key, job in _active(inventory.jobs).items():
        refusal = inventory[REFUSALS].get(job.uid)
        injected = refusal.without_cpu_request if refusal and spec.resource == "cpu" else None
        if injected and job.namespace in selection.namespaces and job.namespace not in defaults:
            yield _no_request(f"Job {key}", job.namespace, injected)


def _active(records: Mapping[str, Batch]) -> dict[str, Batch]:
    return {key: record for key, record in records.items() if not record.suspended}


def _job_hazards(scope: Scope) -> Iterator[Finding]:
    spec, inventory, selection = scope.spec, scope.inventory, scope.selection
    defaults, (largest_pod, largest_gang) = inventory.default_requests(spec.resource), largest_start(scope)
    for key, job in _active(inventory.jobs).items():
        if selection.has_template(job.namespace, job.shape):
            each = request(job.shape, spec.resource, defaults.get(job.namespace, 0.0))
            together = job.gang and each <= largest_pod
            needed, most = (each * job.wanted, largest_gang) if together else (each, largest_pod)
            if needed > most:
                problem = f"Job {key} needs {needed:g} {spec.resource} at once, and can never have more than {most:g}"
                yield Finding("JobTooLarge", job.namespace, problem, "it takes no budget; shrink it or add nodes")


def _tighter_quotas(scope: Scope) -> Iterator[Finding]:
    """A team's quota matters when it is below the share that the cleanest hour could give that team."""
    spec, inventory, selection = scope.spec, scope.inventory, scope.selection
    quotas = [quota for quota in inventory.quotas.values() if quota.namespace in selection.namespaces]
    limits = [(q, limit) for q in quotas if (limit := team_limit(q, spec.resource, selection)) < math.inf]
    if not limits:
        return
    flexible = (p for p in inventory.pods.values() if p.node and selection.has_pod(p.namespace, p.shape))
    room = scope.capacity.amount - scope.pool.reserved + sum(request(pod.shape, spec.resource) for pod in flexible)
    weights = {namespace: spec.weights.get(namespace, 1.0) for namespace in selection.namespaces}
    total = sum(weights.values())
    for quota, limit in limits:
        if limit < room * weights[quota.namespace] / total:
            yield Finding(
                "TighterQuota",
                quota.namespace,
                f"ResourceQuota {quota.namespace}/{quota.name} allows {limit:g} {spec.resource}, less than a clean "
                "hour's share, so held work catches up slowly",
                "raise it, or accept a smaller saving",
            )
