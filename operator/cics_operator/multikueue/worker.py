"""The Workloads of a MultiKueue manager, as the work of one worker. Pure."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from cics_engine.fleet.plan import Member
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.enforcers.interface import Observer
from cics_operator.enforcers.kueue.objects import WORKLOADS, Workload, queue_of
from cics_operator.enforcers.kueue.work import lineage_of
from cics_operator.enforcers.release_job import release_findings
from cics_operator.multikueue.objects import CLUSTERS, sent_of
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import Finding
from cics_operator.observe.lineage import Lineages
from cics_operator.observe.look import Look
from cics_operator.observe.rows import Load, ObservedWork
from cics_operator.observe.running import RunningRows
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


class Candidate(NamedTuple):
    """A worker, by its ClusterShaping's name, and what that has last decided."""

    shaping: str
    worker: Worker
    member: Member | None
    """None while it has no plan that work could be sent by."""
    stands_aside: bool
    """Whether it is paused or only observes. Work that could go there is then not shaped."""
    is_planning: bool = False
    """Whether it is about to have the plan that it lacks. Work that could go there waits these few seconds."""


def placed_on(cluster: str, hub: Inventory) -> Iterator[tuple[str, Workload]]:
    """The Workloads that run there, and those that we have sent there and that are about to."""
    for key, workload in hub[WORKLOADS].items():
        if workload.reserved_in and (workload.cluster or (workload.nominated and sent_of(workload).to)) == cluster:
            yield key, workload


@dataclass(frozen=True)
class WorkerObserver(Observer):
    """Sees a worker's work on its manager. Nothing waits on a worker: work is held before it has a cluster."""

    hub: Inventory
    """The manager's."""
    refusals: tuple[Finding, ...] = ()
    """For each namespace in which the dispatcher cannot let work go, why. Those of others are still shaped."""
    delays: Delays = field(default_factory=Delays, compare=False)
    """The dispatcher's record."""
    ordered = by_workload = True
    counts_pods = False

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.multi_kueue is not None

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return []

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return frozenset([spec.multi_kueue.cluster] if spec.multi_kueue else [])

    def findings(self, scope: Scope) -> Iterator[Finding]:
        manager = replace(scope, inventory=self.hub, spec=scope.spec.model_copy(update={"cluster": None}))
        yield from release_findings(manager, "MultiKueue", "upgrade the chart with multiKueue.enabled=true")
        for name in scope.tenants:
            yield from (finding._replace(tenant=name, blocks=False) for finding in self.refusals)
            if name not in self.hub[CLUSTERS]:
                remedy = "correct spec.multiKueue.cluster, or upgrade the chart with multiKueue.enabled=true"
                yield Finding("ClusterNotFound", name, f"No MultiKueueCluster {name} can be read", remedy, blocks=True)
            elif not self.hub[CLUSTERS][name]:
                problem = f"Kueue cannot reach MultiKueueCluster {name}, so work goes to the others"
                yield Finding("ClusterNotActive", name, problem, "see its conditions")

    def observe(self, look: Look) -> ObservedWork:
        scope, hub, resource = look.scope, self.hub, look.scope.spec.resource
        worker, lineages = Worker.of(scope.spec, hub, scope.own_namespace), Lineages(hub)
        running, inflexible, started = RunningRows(replace(look, delays=self.delays)), 0.0, 0.0
        for key, workload in placed_on(worker.cluster, hub):
            amount, ran, created_s = workload.requested(resource), bool(workload.cluster), workload.created_s
            started += amount if ran else 0.0
            started_s = sent_of(workload).at_s or workload.admitted_s or look.now_s
            if not (scope.tenants and worker.selects(workload, hub)):
                inflexible += amount
            elif amount and not running.carry_over(
                key, amount=amount, ran=ran, created_s=created_s, started_s=started_s
            ):
                lineage = lineage_of(workload, lineages)
                running.start(
                    key,
                    tenant=worker.cluster,
                    origin=lineage.origin,
                    amount=amount,
                    ran=ran,
                    created_s=created_s,
                    started_s=started_s,
                    expected_s=lineage.timing.expected_s,
                )
        if scope.spec.cluster:
            inflexible += max(scope.pool.reserved - started, 0.0)
        ended = [row for key, row in running.before.items() if key not in hub[WORKLOADS]]
        return ObservedWork(Load(inflexible, running.rows, ended))
