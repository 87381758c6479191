"""Load in Kueue's ClusterQueues, where both admitted and held work are Workloads."""

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import request
from cics_operator.cluster.queue_edits import ceiling, original_spec
from cics_operator.observe.rows import Admitted, Held, Work


def work_under_queues(
    name: str, spec: ShapingSpec, inventory: Inventory, queues: tuple[str, ...], now_s: float
) -> Work:
    defaults = inventory.default_requests(spec.resource)
    admitted: dict[str, Admitted] = {}
    held: list[Held] = []
    for key, workload in inventory.queued.items():
        local = inventory.local_queues.get(f"{workload.namespace}/{workload.local_queue}")
        if workload.admitted_by in queues:
            if amount := sum(used for (resource, _), used in workload.usage.items() if resource == spec.resource):
                admitted[key] = Admitted(
                    workload.admitted_by, workload.owner, amount, workload.created_s, workload.admitted_s, ran=True
                )
        elif not workload.admitted_by and local and local.cluster_queue in queues:
            default = defaults.get(workload.namespace, 0.0)
            if amount := sum(request(shape, spec.resource, default) * count for shape, count in workload.pod_sets):
                held.append(Held(local.cluster_queue, workload.owner, amount, min(workload.created_s, now_s), amount))

    # Pods do not name their Workload, so the inflexible part is what admitted Workloads do not account for.
    reserved = sum(request(pod.shape, spec.resource) for pod in inventory.pods.values() if pod.bound)
    inflexible = max(0.0, reserved - sum(row.amount for row in admitted.values()))
    ceilings = {q: ceiling(original_spec(inventory.cluster_queues[q], name), spec.resource) for q in queues}
    return Work(now_s, inflexible, admitted, held, ceilings)
