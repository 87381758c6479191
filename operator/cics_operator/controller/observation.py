"""Observes a cluster: from its inventory to findings and a snapshot for the engine. Pure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice, takewhile

import numpy as np

from cics_engine.model.snapshot import CampusGrant, Cause, Finished, Running, Snapshot
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.controller.memory import Memory, lingering, recalled
from cics_operator.controller.subject import Subject, overlaps, scope_of
from cics_operator.enforcers import registry
from cics_operator.enforcers.interface import Observer
from cics_operator.observe import tracking
from cics_operator.observe.capacity import Source, cap_hazards
from cics_operator.observe.columns import Columns
from cics_operator.observe.coverage import gaps
from cics_operator.observe.delays import Delays, advance
from cics_operator.observe.findings import OVERLAP_LOST, Finding, gathered, one_each
from cics_operator.observe.fitting import WaitingOnNodes
from cics_operator.observe.gpu_watts import GpuWatts, gpu_watts, with_watts
from cics_operator.observe.lineage import Lineages
from cics_operator.observe.look import Look
from cics_operator.observe.rows import ObservedWork
from cics_operator.observe.selection import Scope, cluster_hazards
from cics_operator.sources.feeds import Readings

# A stalled driver's room grows with time alone, so even an unchanged cluster is observed again.
_OBSERVE_AGAIN_S = 60.0
_MOST_LOST_RUNS = 10_000


@dataclass(frozen=True, eq=False)
class Observation:
    """A snapshot of load alone, with what the next observation needs in order to see what changed."""

    subject: Subject
    """With the scope's inventory, so that the whole cluster's is not kept alive once for each ClusterShaping."""
    spec: ShapingSpec
    """The subject's, with the watts of its GPUs' model where it gives none."""
    scope: Scope
    snapshot: Snapshot
    work: ObservedWork = field(repr=False)
    findings: tuple[Finding, ...]
    lineages: Lineages
    memory: Memory
    abandoned: Sequence[tracking.Abandoned]

    def informed(self, readings: Readings, pause: Cause | None, grant: CampusGrant | None) -> Snapshot:
        """The snapshot with all that comes from outside the cluster."""
        lost = next((finding for finding in self.findings if finding.reason == OVERLAP_LOST), None)
        return replace(
            self.snapshot,
            carbon=readings.carbon,
            price=readings.price,
            imported=readings.imported,
            imported_revision=readings.imported_revision,
            grant=grant,
            meter=readings.meter,
            pause=pause or readings.pause,
            blocked=Cause(lost.reason, lost.message) if lost and not self.scope.tenants else readings.blocked,
        )


def observe(subject: Subject, before: Observation | Memory, now: datetime) -> Observation:
    """Turns the inventory into a snapshot. It builds on the previous observation or, after a restart, on the stored."""
    # Delays are stored in whole seconds. Counted in the same, they come out alike before and after a restart.
    now_s = now.replace(microsecond=0).timestamp()
    previous = before if isinstance(before, Observation) else None
    memory = before.memory if isinstance(before, Observation) else before
    if previous and previous.subject.is_like(subject):
        observed_s = memory.delays.at_s
        if observed_s <= now_s < min(observed_s + _OBSERVE_AGAIN_S, previous.work.changes_s):
            return replace(previous, snapshot=replace(previous.snapshot, finished=Finished()))

    scope = scope_of(subject, memory.delays, now_s)
    watts = _watts(scope, memory)
    is_as_before = previous and (previous.subject.spec, previous.memory.gpu_watts) == (subject.spec, watts)
    spec = previous.spec if previous and is_as_before else with_watts(subject.spec, watts)
    findings = [*cluster_hazards(scope), *subject.observer.findings(scope), *overlaps(scope, subject), *gaps(scope)]
    findings += cap_hazards(spec, scope.capacity)
    remembered = lingering(memory, findings, subject.spec, now_s)
    findings += [each.finding for tenant, each in remembered.items() if tenant in scope.tenants]
    findings += subject.refusals
    blocked = {finding.tenant for finding in findings if finding.blocks}
    scope = replace(scope, tenants=tuple(tenant for tenant in scope.tenants if tenant not in blocked))

    born_s = tracking.births(scope)
    look = Look(
        scope=scope,
        now_s=now_s,
        lineages=Lineages(scope.inventory, subject.spec.zone),
        delays=recalled(memory, subject, born_s, now_s),
        previous=_comparable_work(previous, subject.observer),
        has_firm_limit=subject.has_firm_limit,
        is_limited=subject.is_limited,
    )
    work = registry.work_of(subject.observer, look)
    inherited, abandoned = tracking.remade(look, work.backlog.rows, born_s, previous.abandoned if previous else ())
    sightings = (*work.backlog.sightings, *inherited, *tracking.unwatched(look, born_s))
    delays = advance(look.delays, sightings, born_s, now_s)
    return Observation(
        subject=subject._replace(inventory=scope.inventory),
        spec=spec,
        scope=scope,
        snapshot=_snapshot(scope, subject.observer, work, delays),
        work=work,
        findings=one_each((*findings, *gathered(work.findings), *tracking.unknown_runs(work.backlog.rows))),
        lineages=look.lineages,
        memory=Memory(delays, remembered, gpu_watts=watts),
        abandoned=abandoned,
    )


def _watts(scope: Scope, memory: Memory) -> GpuWatts | None:
    """None for a MultiKueue worker whose nodes we do not see."""
    is_seen = scope.spec.cluster or not scope.spec.multi_kueue
    return gpu_watts(scope.pool, scope.inventory, memory.gpu_watts) if is_seen else None


def _comparable_work(previous: Observation | None, observer: Observer) -> ObservedWork | None:
    """Pods cannot be compared with Workloads, so what was seen of the one is forgotten on a change to the other."""
    if previous is None:
        return None
    return previous.work if previous.subject.observer.counts_pods == observer.counts_pods else ObservedWork()


def _snapshot(scope: Scope, observer: Observer, work: ObservedWork, delays: Delays) -> Snapshot:
    spec, load, now_s = scope.spec, work.load, delays.at_s
    # What a former enforcer still holds may belong to no tenant of this one.
    tenants = (*scope.tenants, *sorted({row.tenant for row in work.backlog.rows}.difference(scope.tenants)))
    columns = Columns({tenant: index for index, tenant in enumerate(tenants)}, spec.slo, delays)
    ended = [row for row in load.ended if row.ran and row.tenant in columns.tenants]
    capacity = scope.capacity
    has_hidden_autoscaler = capacity.source is Source.NODES and _only_new_nodes_can_help(work, capacity.amount)
    return Snapshot(
        capacity=capacity.amount,
        present_capacity=capacity.present,
        inflexible_reserved=round(load.inflexible, 6),
        inflexible_stopping=load.inflexible_stopping,
        # The dispatcher holds a MultiKueue worker's work, and knows nothing of power limits.
        may_hold=spec.multi_kueue is None,
        admits_all_waves=not observer.counts_pods,
        tenants=tenants,
        running=columns.running(Running, list(load.running.values())),
        waiting=columns.waiting(work.backlog),
        finished=columns.running(Finished, ended, ended_s=np.full(len(ended), now_s)),
        pausable=columns.pausable(load.pausable),
        ordered=observer.ordered,
        by_workload=observer.by_workload,
        ceilings=np.array([work.room(tenant).ceiling for tenant in tenants]),
        floors=np.array([work.room(tenant).floor for tenant in tenants]),
        firm_floors=np.array([work.room(tenant).firm_floor for tenant in tenants]),
        oversubscribed=np.array([work.room(tenant).is_oversubscribed for tenant in tenants], bool),
        autoscaled=capacity.growth == math.inf or has_hidden_autoscaler,
        nodes=WaitingOnNodes(load.nodes, work.backlog.rows) if load.nodes and work.backlog.rows else None,
    )


def _only_new_nodes_can_help(work: ObservedWork, capacity: float) -> bool:
    """Whether services leave no room for any held pod. An autoscaler that we cannot see then needs a pending one."""
    smallest = min((row.piece for row in work.backlog.rows), default=0.0)
    has_admitted = bool(work.load.running) or any(room.unbudgeted for room in work.rooms.values())
    return smallest > capacity - work.load.inflexible and not has_admitted


def lost_runs(observation: Observation, since_s: float, now_s: float) -> int:
    """How many runs of CronJobs fell due in this time while their last Job was held, and were skipped or replaced."""
    lost = 0
    for key in {row.cron_job for row in observation.work.backlog.rows}:
        cron_job = observation.scope.inventory.cron_jobs.get(key)
        # A schedule such as `@every 1h` has no fixed times. Its finding still warns of the loss.
        if cron_job and cron_job.concurrency != "Allow" and not cron_job.schedule.is_relative:
            for times_s in cron_job.schedule.times_s(since_s):
                lost += sum(1 for _ in takewhile(lambda at_s: at_s <= now_s, islice(times_s, _MOST_LOST_RUNS)))
    return lost
