"""Load in Kueue's ClusterQueues, where both admitted and held work are Workloads."""

import re
from collections import Counter

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import brief
from cics_operator.cluster.pods import request
from cics_operator.enforcers.kueue import edits
from cics_operator.enforcers.kueue.objects import CLUSTER_QUEUES, LOCAL_QUEUES, WORKLOADS, Workload
from cics_operator.observe.delays import NO_DELAY, Delays
from cics_operator.observe.findings import Finding
from cics_operator.observe.rows import ObservedWork, RunningRow, WaitingRow
from cics_operator.observe.selection import Scope

_SHORT_OF = re.compile(r"insufficient (?:unused )?quota for (\S+)")


def work_under_queues(scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
    """The Workloads of the scope's queues."""
    name, spec, inventory, queues = scope.name, scope.spec, scope.inventory, scope.tenants
    work, used = ObservedWork(Delays(now_s)), Counter[str]()
    for key, workload in inventory[WORKLOADS].items():
        amount = sum(taken for (resource, _), taken in workload.usage.items() if resource == spec.resource)
        if workload.admitted_by in queues and amount:
            started_s = workload.admitted_s
            delay = previous.delays.runs.get(key, NO_DELAY).corrected(now_s, workload.created_s, started_s)
            delay = delay.released(min(max(started_s, previous.delays.at_s), now_s))
            if delay != NO_DELAY:
                work.delays.runs[key] = delay
            submitted_s = started_s - delay.total_s(now_s)
            work.admitted[key] = RunningRow(workload.admitted_by, workload.owner, amount, submitted_s, started_s, True)
            used.update({workload.admitted_by: amount})

    originals = {queue: edits.original_spec(inventory[CLUSTER_QUEUES][queue], name) for queue in queues}
    work.ceilings.update({queue: edits.ceiling(originals[queue], spec.resource) for queue in queues})
    defaults = inventory.default_requests(spec.resource)
    for key, workload in inventory[WORKLOADS].items():
        local = inventory[LOCAL_QUEUES].get(f"{workload.namespace}/{workload.local_queue}")
        if workload.admitted_by or not local or local.cluster_queue not in queues:
            continue
        queue, default = local.cluster_queue, defaults.get(workload.namespace, 0.0)
        if not (amount := sum(request(shape, spec.resource, default) * count for shape, count in workload.pod_sets)):
            continue
        present = inventory[CLUSTER_QUEUES][queue].spec
        cause = _obstacle(workload, spec.resource, amount, originals[queue], present)
        delay = previous.delays.runs.get(key, NO_DELAY).corrected(now_s, workload.created_s, 0.0)
        if cause or present == originals[queue] or used[queue] + amount > work.ceilings[queue] + 1e-6:
            delay = delay.released(now_s)
        else:
            # One that was there at the last observation, and was not held then, has been held only since.
            delay = delay.held(min(max(workload.created_s, previous.delays.at_s), now_s))
        if delay != NO_DELAY:
            work.delays.runs[key] = delay
        if cause:
            problem = f"Workload {key} could not be admitted without cics either, and is not held ({cause})"
            work.findings.append(Finding("UnrelatedRefusal", queue, problem, "correct that, or delete its Job"))
        else:
            submitted_s = delay.since_s - delay.earlier_s if delay.is_held else now_s - delay.total_s(now_s)
            work.held.append(WaitingRow(queue, workload.owner, amount, submitted_s, amount, run=f"Workload {key}"))

    # Pods do not name their Workload, so the inflexible part is what admitted Workloads do not account for.
    live = (pod for pod in inventory.pods.values() if pod.node and pod.dead_s > now_s)
    work.inflexible = max(0.0, sum(request(pod.shape, spec.resource) for pod in live) - sum(used.values()))
    work.ended = [row for key, row in previous.admitted.items() if key not in inventory[WORKLOADS]]
    return work


def _obstacle(workload: Workload, resource: str, amount: float, original: Json, present: Json) -> str | None:
    """Why the queue as its administrator wrote it would not admit the Workload."""
    if original.get("stopPolicy", "None") != "None":
        return "its ClusterQueue is stopped"
    if amount > (most := edits.ceiling(original, resource)) + 1e-6:
        return f"it needs {amount:g} {resource}, and its ClusterQueue allows {most:g}"
    stopped_by_us = present.get("stopPolicy", "None") != "None"
    # Kueue gives a reason for each flavor, so any mention of our resource may be our doing.
    if workload.refusal and not stopped_by_us and resource not in _SHORT_OF.findall(workload.refusal):
        return brief(workload.refusal)
    return None
