"""What gates would break or miss, and what to change."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from cics_operator.cluster.annotations import MAY_WAIT, timing_of
from cics_operator.cluster.inventory import SERVICE_CONTROLLERS, Namespace
from cics_operator.cluster.pods import Pod, Shape, request
from cics_operator.cluster.quotas import Quota
from cics_operator.enforcers.gate.claims import GATE, is_gated
from cics_operator.enforcers.gate.policy import BINDINGS
from cics_operator.enforcers.release_job import release_findings
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope, deadline_hazards

# A rolling update adds a quarter to a Deployment.
_ROOM_FOR_SERVICES = 0.2
_SWITCH = "upgrade the chart there with schedulingGates.enabled=true"


def hazards(scope: Scope) -> Iterator[Finding]:
    inventory, tenants = scope.inventory, set(scope.tenants)
    yield from release_findings(scope, "SchedulingGate", _SWITCH)
    yield from deadline_hazards(scope, "is let in early")
    if not inventory[BINDINGS]:
        problem = f"No admission policy gates new pods, so only those that are given the gate {GATE} are held"
        yield Finding("NoGatePolicy", "", problem, f"on Kubernetes 1.36 or later, {_SWITCH}")

    services, holding = defaultdict[str, set[Shape]](set), set[str]()
    for record in (each for kind in SERVICE_CONTROLLERS.values() for each in inventory[kind].values()):
        services[record.namespace].add(record.shape)
    guarded = {quota.namespace for quota in inventory.quotas.values() if not quota.shaping} & tenants
    for pod in inventory.pods.values():
        if pod.namespace in guarded and pod.shape.restarts_for_ever:
            services[pod.namespace].add(pod.shape)
        elif pod.gated and is_gated(pod):
            holding.add(pod.namespace)
        if pod.run.timeout and _passes(pod, scope):
            problem = f"Pod {pod.namespace}/{pod.name} is not held, because its client gives up early"
            remedy = f'raise {pod.run.timeout} above slo.maxDelay, then annotate it or its namespace {MAY_WAIT}: "true"'
            yield Finding("ClientGivesUp", pod.namespace, problem, remedy)
    for quota in inventory.quotas.values():
        if quota.namespace in guarded & holding and (short := _crowded(quota, list(services[quota.namespace]))):
            problem = f"Held pods count against ResourceQuota {quota.namespace}/{quota.name}, which has too little "
            problem += f"{short} left for the services there"
            remedy = "raise it, or move the batch work to a namespace of its own"
            yield Finding("CrowdsOutServices", quota.namespace, problem, remedy, blocks=True, lingers=True)


def may_wait(pod: Pod, namespace: Namespace) -> bool:
    """Whether the pod's client can bear a hold. The policy cannot see an owner, so only these two can say so."""
    inherited = ((MAY_WAIT, namespace.annotations[MAY_WAIT]),) if MAY_WAIT in namespace.annotations else ()
    return not pod.run.timeout or timing_of(pod.annotations, inherited).may_wait


def _passes(pod: Pod, scope: Scope) -> bool:
    selected = scope.selection.has_pod(pod.namespace, pod.shape) and pod.dead_s == math.inf
    return selected and not may_wait(pod, scope.inventory.namespaces[pod.namespace])


def _crowded(quota: Quota, shapes: Sequence[Shape]) -> str | None:
    """A resource of which a quota that counts these services has too little left for their rollouts."""
    for rule in (quota.scope_selector or {}).get("matchExpressions", ()):
        if (rule["scopeName"], rule["operator"]) == ("PriorityClass", "In"):
            shapes = [shape for shape in shapes if shape.priority_class in rule["values"]]
    if quota.shaping or "Terminating" in quota.scopes or not shapes:
        return None
    for name, most in quota.hard.items():
        resource = name.removeprefix("requests.").removeprefix("limits.")
        largest = 1.0 if name in ("pods", "count/pods") else max(request(shape, resource) for shape in shapes)
        needed = max(largest, _ROOM_FOR_SERVICES * most) if largest or resource == "memory" else 0.0
        if needed and most - quota.used.get(name, 0.0) < needed:
            return name
    return None
