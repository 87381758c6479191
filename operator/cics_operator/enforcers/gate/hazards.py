"""What gates would break or miss, and what to change."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cics_operator.cluster.inventory import SERVICE_CONTROLLERS, Inventory
from cics_operator.cluster.pods import GATE, Shape, request
from cics_operator.cluster.quotas import Quota
from cics_operator.enforcers.gate import policy
from cics_operator.enforcers.gate.claims import GATED_LABEL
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
    if not policy.is_present(inventory):
        yield no_gate_policy(inventory)
    for key, cron_job in inventory.cron_jobs.items():
        if cron_job.has_our_gate and cron_job.namespace in tenants:
            problem = f"CronJob {key} has the gate {GATE} in its template, so without cics its runs would never start"
            remedy = f"take it out, and let an admission policy add it in namespaces with the label {GATED_LABEL}"
            yield Finding("GateInTemplate", cron_job.namespace, problem, remedy)

    services, holding = defaultdict[str, set[Shape]](set), set[str]()
    for record in (each for kind in SERVICE_CONTROLLERS.values() for each in inventory[kind].values()):
        services[record.namespace].add(record.shape)
    guarded = {quota.namespace for quota in inventory.quotas.values() if not quota.shaping} & tenants
    for pod in inventory.pods.values():
        if pod.namespace in guarded and pod.shape.restarts_for_ever:
            services[pod.namespace].add(pod.shape)
        elif pod.gated and pod.has_our_gate:
            holding.add(pod.namespace)
    for quota in inventory.quotas.values():
        if quota.namespace in guarded & holding and (short := _crowded(quota, list(services[quota.namespace]))):
            problem = f"Held pods count against ResourceQuota {quota.namespace}/{quota.name}, which has too little "
            problem += f"{short} left for the services there"
            remedy = "raise it, or move the batch work to a namespace of its own"
            yield Finding("CrowdsOutServices", quota.namespace, problem, remedy, blocks=True, lingers=True)


def no_gate_policy(inventory: Inventory) -> Finding:
    """The finding for a cluster in which no policy is known to gate pods."""
    if inventory[policy.KYVERNO_POLICIES]:
        problem = "Kyverno has not made our policy ready, so no new pod is gated"
        return Finding("NoGatePolicy", "", problem, "see kubectl describe mutatingpolicies -l cics.dev/gate-policy")
    remedy = (
        f"{_SWITCH}. Before Kubernetes 1.36, first switch on the beta of MutatingAdmissionPolicy or install Kyverno. "
        "If a policy of your own adds the gate, set schedulingGates.policy=External. Otherwise use enforcement: Quota"
    )
    return Finding("NoGatePolicy", "", "No admission policy gates new pods, so nothing is held", remedy)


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
