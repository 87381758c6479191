"""What a limit would break, and what to change so that it does not."""

import math
from collections.abc import Iterator, Mapping

from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.limits import Quota
from cics_operator.cluster.pods import Shape, request
from cics_operator.cluster.workloads import CronJob, Deployment, Job
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Selection

_SERVICE_CONTROLLERS = {"ReplicaSet", "StatefulSet", "DaemonSet", "ReplicationController"}
_HIGHEST_USER_PRIORITY = 1_000_000_000
_OTHER_CLASS = "give it a PriorityClass outside spec.flexible.priorityClasses"


def hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    yield from _cluster_hazards(spec, inventory, selection)
    if spec.kueue:
        return
    yield from _pod_hazards(spec, inventory, selection)
    yield from _template_hazards(spec, inventory, selection)
    yield from _job_hazards(spec, inventory, selection)
    yield from _tighter_quotas(spec, inventory, selection)


def team_limit(quota: Quota, resource: str, selection: Selection) -> float:
    """The limit that a team's own quota puts on all of its flexible pods. Infinity if some of them escape it."""
    if quota.shaping or quota.scopes:
        return math.inf
    for rule in (quota.scope_selector or {}).get("matchExpressions", ()):
        covered = rule["scopeName"] == "PriorityClass" and rule["operator"] == "In" and selection.priority_classes
        if not (covered and selection.priority_classes <= set(rule["values"])):
            return math.inf
    return min(quota.hard.get(f"requests.{resource}", math.inf), quota.hard.get(resource, math.inf))


def _cluster_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    if spec.capacity is None and inventory.autoscaled:
        problem = "The cluster is autoscaled, so holding work back shrinks the capacity that the curve is planned for"
        yield Finding("AutoscaledCapacity", "", problem, "set spec.capacity to the autoscaler's ceiling")
    for name in selection.priority_classes - inventory.priority_classes.keys():
        yield Finding("UnknownPriorityClass", "", f"There is no PriorityClass {name}", "correct spec.flexible")

    batch = [known.value for name, known in inventory.priority_classes.items() if name in selection.priority_classes]
    highest, lowest = max(batch, default=-math.inf), math.inf
    for pod in inventory.pods.values():
        if selection.has_pod(pod.namespace, pod.shape):
            highest = max(highest, pod.priority)
        elif pod.controller_kind != "Job":
            lowest = min(lowest, pod.priority)
    if lowest == math.inf:
        # With no service to compare with, batch should at least be below the best class that one could be given.
        others = [
            known.value for name, known in inventory.priority_classes.items() if name not in selection.priority_classes
        ]
        lowest = max((value for value in others if value <= _HIGHEST_USER_PRIORITY), default=0)
    if highest > lowest:
        problem = f"Flexible work has priority {highest}, so a released backlog could preempt services at {lowest}"
        yield Finding("BatchOutranksServices", "", problem, "give it a PriorityClass below theirs")


def _no_request(subject: str, namespace: str, container: str) -> Finding:
    problem = f"Container {container} of {subject} requests no CPU, and any CPU quota rejects such a pod"
    return Finding("NoRequest", namespace, problem, "add a request, or a LimitRange with defaultRequest", blocks=True)


def _service(subject: str, namespace: str) -> Finding:
    problem = f"{subject} counts as flexible, so its rollouts and replacement pods would be held"
    return Finding("ServiceInScope", namespace, problem, f"move it to another namespace, or {_OTHER_CLASS}")


def _rejected_container(spec: ShapingSpec, defaults: dict[str, float], namespace: str, shape: Shape) -> str | None:
    return shape.without_cpu_request if spec.resource == "cpu" and namespace not in defaults else None


def _pod_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    defaults = inventory.default_requests(spec.resource)
    examples = {(p.namespace, p.controller_kind, id(p.shape)): p for p in inventory.pods.values()}
    for pod in examples.values():
        if not selection.has_pod(pod.namespace, pod.shape):
            continue
        subject = f"Pod {pod.namespace}/{pod.name}"
        if container := _rejected_container(spec, defaults, pod.namespace, pod.shape):
            yield _no_request(subject, pod.namespace, container)
        if pod.controller_kind == "Job" or not request(pod.shape, spec.resource):
            continue
        if pod.controller_kind in _SERVICE_CONTROLLERS:
            # A ReplicaSet's pods are reported under their Deployment's name, which sorts first.
            yield _service(f"{subject} of a {pod.controller_kind}", pod.namespace)
        else:
            yield Finding(
                "BarePods",
                pod.namespace,
                f"{subject} is not a Job's, and its creator (Airflow, Spark, Argo) may fail when a pod is refused",
                f"make the creator retry, route it through Kueue, or {_OTHER_CLASS}",
            )


def _template_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    defaults = inventory.default_requests(spec.resource)
    kinds: dict[str, Mapping[str, Job | CronJob | Deployment]] = {
        "Job": inventory.jobs,
        "CronJob": inventory.cron_jobs,
        "Deployment": inventory.deployments,
    }
    for kind, records in kinds.items():
        for key, record in records.items():
            namespace, shape = record.namespace, record.shape
            if not selection.has_template(namespace, shape):
                continue
            if container := _rejected_container(spec, defaults, namespace, shape):
                yield _no_request(f"{kind} {key}", namespace, container)
            if kind == "Deployment" and request(shape, spec.resource, defaults.get(namespace, 0.0)):
                yield _service(f"Deployment {key}", namespace)

    injected = {r.controller_uid: r.without_cpu_request for r in inventory.refusals.values() if r.without_cpu_request}
    for key, job in inventory.jobs.items():
        if spec.resource == "cpu" and job.uid in injected and job.namespace in selection.namespaces - defaults.keys():
            yield _no_request(f"Job {key}", job.namespace, injected[job.uid])


def _job_hazards(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    defaults, max_delay = inventory.default_requests(spec.resource), spec.slo.max_delay
    capacity = spec.capacity or inventory.capacity(spec.resource)

    def size(namespace: str, shape: Shape) -> float:
        flexible = selection.has_template(namespace, shape)
        return request(shape, spec.resource, defaults.get(namespace, 0.0)) if flexible else 0.0

    def short_deadline(subject: str, namespace: str, deadline_s: float | None) -> Iterator[Finding]:
        if deadline_s is not None and deadline_s < max_delay.total_seconds():
            yield Finding(
                "ShortDeadline",
                namespace,
                f"{subject} has activeDeadlineSeconds {deadline_s}, which runs while it is held and is shorter than "
                f"{format_duration(max_delay)}, so it is let in early together with all that waits beside it",
                "move the deadline to the pod template, where it counts running time only",
            )

    for key, job in inventory.jobs.items():
        if each := size(job.namespace, job.shape):
            yield from short_deadline(f"Job {key}", job.namespace, job.deadline_s)
            if (needed := each * (job.wanted if job.gang else 1)) > capacity > 0:
                problem = f"Job {key} needs {needed:g} {spec.resource} at once, and the capacity is {capacity:g}"
                yield Finding("JobTooLarge", job.namespace, problem, "no curve can fit it; shrink it or add nodes")
    for key, cron_job in inventory.cron_jobs.items():
        if size(cron_job.namespace, cron_job.shape):
            yield from short_deadline(f"CronJob {key}", cron_job.namespace, cron_job.deadline_s)
            if cron_job.concurrency != "Allow":
                fate = "skipped" if cron_job.concurrency == "Forbid" else "replaced"
                problem = f"CronJob {key} has concurrencyPolicy {cron_job.concurrency}, so runs are {fate} while held"
                yield Finding("CronJobLosesRuns", cron_job.namespace, problem, f"use Allow, or {_OTHER_CLASS}")


def _tighter_quotas(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    """A team's quota matters when it is below the share that the cleanest hour could give that team."""
    quotas = [quota for quota in inventory.quotas.values() if quota.namespace in selection.namespaces]
    limits = [(q, limit) for q in quotas if (limit := team_limit(q, spec.resource, selection)) < math.inf]
    if not limits:
        return
    inflexible = (p for p in inventory.pods.values() if p.bound and not selection.has_pod(p.namespace, p.shape))
    room = spec.capacity or inventory.capacity(spec.resource)
    room -= sum(request(pod.shape, spec.resource) for pod in inflexible)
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
