"""The Workloads of a MultiKueue manager, as the work of one worker. Pure."""

from collections.abc import Iterator
from typing import NamedTuple

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import request
from cics_operator.enforcers.kueue.objects import WORKLOADS, Workload
from cics_operator.enforcers.multikueue.objects import queue_of, sent_of
from cics_operator.observe.deadlines import Deadlines
from cics_operator.observe.delays import Delays
from cics_operator.observe.rows import ObservedWork, RunningRow
from cics_operator.observe.selection import Scope, Selection, select


class Worker(NamedTuple):
    """A ClusterShaping that describes a MultiKueueCluster. Its selection is of the manager's namespaces and queues."""

    cluster: str
    spec: ShapingSpec
    selection: Selection

    @classmethod
    def of(cls, spec: ShapingSpec, hub: Inventory, own_namespace: str) -> "Worker":
        return cls(spec.multi_kueue.cluster if spec.multi_kueue else "", spec, select(spec, hub, own_namespace))

    def selects(self, workload: Workload, hub: Inventory) -> bool:
        namespace, queues = workload.reference.namespace, self.spec.kueue
        return (
            not workload.service
            and (queues is None or queue_of(workload, hub) in queues.cluster_queues)
            and all(self.selection.has_template(namespace, shape) for shape, _ in workload.pod_sets)
        )


def owner_of(workload: Workload, hub: Inventory) -> int:
    job = hub.jobs_by_uid.get(workload.owned_by.uid) if workload.owned_by else None
    return job.owner if job else workload.owner


def placed_on(cluster: str, hub: Inventory) -> Iterator[tuple[str, Workload]]:
    """The Workloads that run there, and those that we have sent there and that are about to."""
    for key, workload in hub[WORKLOADS].items():
        if workload.reserved_in and (workload.cluster or (workload.nominated and sent_of(workload).to)) == cluster:
            yield key, workload


def work_on_worker(scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
    """Nothing waits on a worker: the dispatcher holds work before it has a cluster."""
    spec, hub, work = scope.spec, scope.hub, ObservedWork(Delays(now_s), memory={})
    worker, deadlines = Worker.of(spec, hub, scope.own_namespace), Deadlines(spec, hub, ObservedWork())
    started = 0.0
    for key, workload in placed_on(worker.cluster, hub):
        amount = workload.requested(spec.resource)
        started += amount if workload.cluster else 0.0
        if not (scope.tenants and worker.selects(workload, hub)):
            work.inflexible += amount
        elif amount:
            known, has_run = previous.admitted.get(key), bool(workload.cluster)
            started_s = known.started_s if known else min(sent_of(workload).at_s or workload.admitted_s or now_s, now_s)
            expected_s = deadlines.of(None, workload.owned_by, *workload.annotations).timing.expected_s
            times = started_s - sent_of(workload).delay_s, started_s
            row = RunningRow(worker.cluster, owner_of(workload, hub), amount, *times, has_run, expected_s=expected_s)
            work.admitted[key] = row
    if spec.cluster:
        pods = (pod for pod in scope.inventory.pods.values() if pod.node and pod.dead_s > now_s)
        work.inflexible += max(sum(request(pod.shape, spec.resource) for pod in pods) - started, 0.0)
    work.ended = [row for key, row in previous.admitted.items() if key not in hub[WORKLOADS]]
    return work
