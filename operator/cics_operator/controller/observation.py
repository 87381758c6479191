"""Observes a cluster: from its inventory to findings and a snapshot for the engine. Pure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice, takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from cronsim import CronSim, CronSimError

from cics_engine.model.snapshot import CampusGrant, Cause, Finished, Pausable, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.enforcers.interface import Enforcer
from cics_operator.enforcers.pausing.work import add_jobs
from cics_operator.enforcers.registry import enforcer_for
from cics_operator.observe import rows
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import OVERLAP_KEPT, OVERLAP_LOST, Finding, gathered, one_each
from cics_operator.observe.selection import Scope, cluster_hazards, select
from cics_operator.sources.feeds import Readings

# A stalled driver's room grows with time alone, so even an unchanged cluster is observed again.
_OBSERVE_AGAIN_S = 60.0
_LINGERS_S = 24 * 3600.0
_MOST_RUNS = 10_000
_SCHEDULES = dict.fromkeys(("@yearly", "@annually"), "0 0 1 1 *") | dict.fromkeys(("@daily", "@midnight"), "0 0 * * *")
_SCHEDULES |= {"@monthly": "0 0 1 * *", "@weekly": "0 0 * * 0", "@hourly": "0 * * * *"}


class Peer(NamedTuple):
    """Another ClusterShaping of the same cluster."""

    name: str
    spec: ShapingSpec
    older: bool


@dataclass(frozen=True, eq=False)
class Observation:
    """A snapshot of load alone, with what the next observation needs in order to see what changed."""

    scope: Scope
    enforcer: Enforcer
    snapshot: Snapshot
    peers: Sequence[Peer]
    work: rows.ObservedWork = field(repr=False)
    findings: tuple[Finding, ...]

    @property
    def spec(self) -> ShapingSpec:
        return self.scope.spec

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
            pause=pause or readings.pause,
            blocked=Cause(lost.reason, lost.message) if lost and not self.scope.tenants else readings.blocked,
        )


def observe(
    name: str,
    spec: ShapingSpec,
    inventory: Inventory,
    now: datetime,
    *,
    own_namespace: str,
    peers: Sequence[Peer] = (),
    previous: Observation | None = None,
    delays: Delays | None = None,
    hub: Inventory | None = None,
) -> Observation:
    """Turns the inventory into a snapshot. After a restart, the stored `delays` stand in for `previous`.

    `hub` is the inventory of the operator's own cluster, for an enforcer that reads that too.
    """
    now_s, hub = now.timestamp(), hub or inventory
    subject = inventory, hub, spec, peers
    if previous and (previous.scope.inventory, previous.scope.hub, previous.spec, previous.peers) == subject:
        observed_s = previous.work.delays.at_s
        if observed_s <= now_s < min(observed_s + _OBSERVE_AGAIN_S, previous.work.changes_s):
            return replace(previous, snapshot=replace(previous.snapshot, finished=Finished()))

    enforcer, selection = enforcer_for(spec), select(spec, inventory, own_namespace)
    scope = Scope(
        name,
        spec,
        inventory,
        selection,
        tuple(sorted(enforcer.tenants(spec, selection.namespaces))),
        hub,
        own_namespace,
        tuple(
            (p.spec.resource, select(p.spec, inventory, own_namespace)) for p in peers if p.spec.mode is Mode.ENFORCE
        ),
    )
    findings = [*cluster_hazards(scope), *enforcer.findings(scope), *_overlaps(scope, peers, own_namespace)]
    before = previous.work if previous else rows.ObservedWork(delays or Delays())
    before = replace(before, delays=before.delays.read_at(now_s))
    lingering = _lingering(before.delays, findings, spec, now_s)
    findings += [finding for tenant, (*_, finding) in lingering.items() if tenant in scope.tenants]
    blocked = {finding.tenant for finding in findings if finding.blocks}
    scope = replace(scope, tenants=tuple(tenant for tenant in scope.tenants if tenant not in blocked))
    same_enforcer = previous is None or previous.enforcer is enforcer
    before = before if same_enforcer else rows.ObservedWork(before.delays)
    work = enforcer.observe(scope, before, now_s)
    if enforcer.holds_pods:
        add_jobs(scope, before, work)
    work.delays.lingering.update(lingering)

    index = {tenant: position for position, tenant in enumerate(scope.tenants)}
    ended = [row for row in work.ended if row.ran and row.tenant in index]
    capacity = spec.capacity or inventory.capacity(spec.resource, now_s)
    snapshot = Snapshot(
        capacity=capacity,
        inflexible_reserved=round(work.inflexible, 6),
        tenants=scope.tenants,
        running=rows.columns(Running, list(work.admitted.values()), index),
        waiting=rows.columns(Waiting, work.held, index),
        finished=rows.columns(Finished, ended, index, ended_s=np.full(len(ended), now_s)),
        pausable=rows.columns(Pausable, work.pausable, index),
        ordered=enforcer.ordered,
        by_workload=enforcer.by_workload,
        ceilings=np.array([work.ceilings.get(tenant, math.inf) for tenant in scope.tenants]),
        floors=np.array([work.floors.get(tenant, 0.0) for tenant in scope.tenants]),
        autoscaled=spec.capacity is None and (inventory.autoscaled or _only_new_nodes_can_help(work, capacity)),
    )
    return Observation(scope, enforcer, snapshot, peers, work, one_each((*findings, *gathered(work.findings))))


def _lingering(
    before: Delays, findings: Sequence[Finding], spec: ShapingSpec, now_s: float
) -> dict[str, tuple[float, str, Finding]]:
    pods = " ".join((spec.resource, *spec.flexible.priority_classes))
    recent = {t: kept for t, kept in before.lingering.items() if abs(now_s - kept[0]) < _LINGERS_S and kept[1] == pods}
    return recent | {finding.tenant: (now_s, pods, finding) for finding in findings if finding.lingers}


def _overlaps(scope: Scope, peers: Sequence[Peer], own_namespace: str) -> Iterator[Finding]:
    """The tenants that another ClusterShaping limits too, in the same way and for the same pods."""
    spec, enforcer, ours = scope.spec, enforcer_for(scope.spec), scope.selection.priority_classes
    for name, other, older in peers:
        theirs = select(other, scope.inventory, own_namespace)
        apart = ours and theirs.priority_classes and not ours & theirs.priority_classes
        if other.resource != spec.resource or enforcer_for(other) is not enforcer or apart:
            continue
        # One that only observes writes nothing, so it neither wins nor has to give way.
        loses = older and spec.mode is other.mode is Mode.ENFORCE
        for tenant in enforcer.tenants(other, theirs.namespaces).intersection(scope.tenants):
            problem = f"The {'older' if older else 'newer'} ClusterShaping {name} selects the same pods in {tenant}"
            remedy = "the older one wins; narrow the selector of either"
            yield Finding(OVERLAP_LOST if loses else OVERLAP_KEPT, tenant, problem, remedy, blocks=loses)


def _only_new_nodes_can_help(work: rows.ObservedWork, capacity: float) -> bool:
    """Whether services leave no room for any held pod. An autoscaler that we cannot see then needs a pending one."""
    smallest = min((row.piece for row in work.held), default=0.0)
    return smallest > capacity - work.inflexible and not work.admitted and not any(work.unbudgeted.values())


def lost_runs(observation: Observation, since_s: float, now_s: float) -> int:
    """How many runs of CronJobs fell due in this time while their last Job was held, and were skipped or replaced."""
    lost = 0
    for key in observation.work.held_cron_jobs:
        cron_job = observation.scope.inventory.cron_jobs.get(key)
        if cron_job is None or cron_job.suspended or cron_job.concurrency == "Allow":
            continue
        try:
            since = datetime.fromtimestamp(since_s, ZoneInfo(cron_job.time_zone))
            times = CronSim(_SCHEDULES.get(cron_job.schedule, cron_job.schedule.replace("?", "*")), since)
        except (CronSimError, KeyError):
            continue  # A schedule such as `@every 1h` has no fixed times; its finding still warns of the loss.
        lost += sum(1 for _ in takewhile(lambda time: time.timestamp() <= now_s, islice(times, _MOST_RUNS)))
    return lost
