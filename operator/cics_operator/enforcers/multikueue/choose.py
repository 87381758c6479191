"""From the manager's Workloads and the workers' plans to what each Workload is told. Pure."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from cics_engine.control.workloads import Reason
from cics_engine.fleet.dispatch import ANYWHERE, HOLD, Choices, Dispatch, dispatch
from cics_engine.fleet.plan import FleetPlan, Member
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.model.snapshot import Running, Waiting
from cics_engine.savings.places import Dispatched
from cics_operator.cluster.annotations import CLUSTERS as CLUSTERS_ANNOTATION
from cics_operator.cluster.annotations import Timing
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.owners import Owner
from cics_operator.enforcers.kueue.objects import WORKLOADS, Workload
from cics_operator.enforcers.limits import keeper
from cics_operator.enforcers.multikueue.objects import (
    CLUSTERS,
    DISPATCHER,
    SENT_TO,
    awaits_nomination,
    clusters_of,
    sent_of,
)
from cics_operator.enforcers.multikueue.work import Worker, owner_of, placed_on
from cics_operator.enforcers.notices import notice
from cics_operator.observe import rows
from cics_operator.observe.deadlines import Deadlines
from cics_operator.observe.delays import CLOCK_SLACK_S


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


@dataclass(eq=False)
class Orders:
    """By the key of a Workload."""

    hold: dict[str, str] = field(default_factory=dict)
    """With its notice."""
    send: dict[str, tuple[str, str]] = field(default_factory=dict)
    """With its cluster and its notice, the most urgent first."""
    to_all: dict[str, tuple[str, ...]] = field(default_factory=dict)
    clusters: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """All that each held one may use."""
    awaited: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By ClusterShaping, the held work that is expected to go there."""
    plans: dict[str, FleetPlan] = field(default_factory=dict)
    """By resource."""
    seen: rows.ObservedWork = field(default_factory=rows.ObservedWork)
    """Holds the owners to fetch and the annotations that cannot be read."""


class _Row(NamedTuple):
    key: str
    row: rows.WaitingRow
    clusters: tuple[str, ...]
    options: frozenset[str]
    home: str


def choose(
    candidates: Sequence[Candidate],
    hub: Inventory,
    plans: Mapping[str, FleetPlan],
    now: datetime,
    *,
    returning: Container[str] = (),
    unadmitted: Container[str] = (),
) -> Orders:
    """`returning` Workloads were woken a moment ago, and the `unadmitted` were not taken by the cluster we chose."""
    orders, by_resource, now_s = Orders(), defaultdict[str, list[_Row]](list), now.timestamp()
    specs = [each.worker.spec for each in candidates]
    deadlines = Deadlines(min(specs, key=lambda spec: spec.slo.max_delay) if specs else None, hub, orders.seen)
    for key, workload in hub[WORKLOADS].items():
        is_ours = workload.held_by == DISPATCHER or (key in returning and not workload.reserved_in)
        is_open = awaits_nomination(workload) and (not workload.nominated or SENT_TO in dict(workload.dispatch))
        if not (is_ours or is_open):
            continue
        if clusters_of(workload, hub) is None:
            # It has left MultiKueue, and only needs waking.
            orders.to_all |= {key: ()} if workload.held_by == DISPATCHER else {}
            continue
        owner = workload.owned_by
        deadline = deadlines.of(owner or workload.reference, owner, *workload.annotations)
        clusters = clusters_of(workload, hub, deadline.timing.clusters) or ()
        chosen = _chosen(candidates, workload, clusters, deadline.timing, hub)
        # An owner that has not been read yet may say where its work must not go.
        if chosen is None or not deadline.is_whole:
            continue
        if not clusters:
            problem = (
                f"{CLUSTERS_ANNOTATION} names none of its queue's clusters. It runs nowhere until that is corrected"
            )
            orders.seen.unreadable[owner or workload.reference] = problem
        if not (options := frozenset(each.worker.cluster for each in chosen).difference(workload.nominated)):
            # The cluster that we chose has a moment to take it.
            if not (chosen and workload.nominated) or key in unadmitted:
                orders.to_all[key] = clusters
        elif not workload.nominated or key in unadmitted:
            resource, since_s = chosen[0].worker.spec.resource, sent_of(workload).waiting_since_s or now_s
            size = workload.requested(resource)
            job = hub.owners.get(owner.uid if owner else "", Owner())
            # Deactivating plain pods would delete them, and we keep no record of what a run's earlier steps have lost.
            may_wait = not ((owner and owner.kind == "Pod") or workload.step_of(job.owned_by))
            # A wait that a wrong clock dated ahead would never run out.
            due_s = math.inf if may_wait and since_s <= now_s + CLOCK_SLACK_S else now_s
            row = rows.WaitingRow("", owner_of(workload, hub), size, min(since_s, now_s), size, due_s, waves=job.waves)
            row = deadline.applied(row)
            by_resource[resource].append(_Row(key, row, clusters, options, deadline.timing.home))
    for resource, waiting in by_resource.items():
        able = [each for each in candidates if each.member and each.worker.spec.resource == resource]
        members = [_with_latest_work(each, each.member, hub, now_s) for each in able if each.member]
        names = [member.name for member in members]
        allowed = np.array([[name in each.options for name in names] for each in waiting])
        home = np.array([names.index(each.home) if each.home in each.options else -1 for each in waiting])
        columns = rows.columns(Waiting, [each.row for each in waiting], {"": 0})
        decided = dispatch(members, plans.get(resource, FleetPlan()), columns, Choices(allowed, home), now)
        orders.plans[resource] = decided.plan
        _take(orders, decided, waiting, able, now_s)
    return orders


def _chosen(
    candidates: Sequence[Candidate], workload: Workload, clusters: tuple[str, ...], timing: Timing, hub: Inventory
) -> list[Candidate] | None:
    """The workers among which to choose for a Workload: empty if it is not shaped, and None until that is known."""
    selecting = [each for each in candidates if each.worker.cluster in clusters and each.worker.selects(workload, hub)]
    resource = keeper({each.worker.spec.resource: each.worker.spec.resource for each in selecting}, workload.requested)
    selecting = [each for each in selecting if each.worker.spec.resource == resource]
    if any(each.stands_aside for each in selecting):
        return []
    if any(each.is_planning for each in selecting):
        return None
    able = [each for each in selecting if each.member and hub[CLUSTERS].get(each.worker.cluster)]
    # What leaving would gain cannot be told while its home has no plan.
    lacks_home = timing.home in clusters and hub[CLUSTERS].get(timing.home)
    return [] if lacks_home and all(each.worker.cluster != timing.home for each in able) else able


def _with_latest_work(candidate: Candidate, member: Member, hub: Inventory, now_s: float) -> Member:
    """A worker's own snapshot is seconds old, and lacks what we have sent there since."""
    running, resource = member.snapshot.running, candidate.worker.spec.resource
    placed = (workload for _, workload in placed_on(member.name, hub) if candidate.worker.selects(workload, hub))
    more = sum(workload.requested(resource) for workload in placed) - float(running.amount.sum())
    if more <= 1e-6:
        return member
    columns = running.tenant, running.owner, running.amount, running.submitted_s, running.started_s
    tenant, owner, amount, submitted_s, started_s = map(np.append, columns, (0, 0, more, now_s, now_s))
    return replace(
        member, snapshot=replace(member.snapshot, running=Running(tenant, owner, amount, submitted_s, started_s))
    )


def _take(orders: Orders, decided: Dispatch, waiting: list[_Row], able: list[Candidate], now_s: float) -> None:
    members = {each.worker.cluster: each.member for each in able if each.member}
    for index in np.argsort(decided.latest_start_s, kind="stable").tolist():
        each, place, planned = waiting[index], decided.cluster[index], able[decided.planned_cluster[index]]
        cluster = planned.worker.cluster
        if place == HOLD:
            times = (
                rfc3339(60 * (time_s[index] // 60)) for time_s in (decided.planned_start_s, decided.latest_start_s)
            )
            reason = Reason(decided.reason[index]).title
            orders.hold[each.key] = notice(planned.shaping, reason, next(times), next(times), cluster)
            orders.clusters[each.key] = each.clusters
            orders.awaited[planned.shaping] += each.row.amount
        elif place == ANYWHERE and each.home in each.options and members[each.home].min_gain:
            orders.send[each.key] = each.home, f"Sent to its home {each.home}, since it can wait no longer."
        elif place == ANYWHERE:
            orders.to_all[each.key] = each.clusters
        else:
            homes = _homes(each.home, each.clusters, members)
            asked, at_home = (_intensity(homes, at_s) for at_s in (each.row.submitted_s, now_s))
            here, base = (
                _intensity([members[cluster]], now_s),
                each.home if each.home in members else "the mean cluster",
            )
            text = (
                f"Sent to {cluster}, at {here:.0f} g/kWh. By place that saves {at_home - here:.0f} g/kWh against {base}"
            )
            orders.send[each.key] = cluster, f"{text}, and by time {asked - at_home:.0f} g/kWh."


def _homes(home: str, clusters: Sequence[str], members: Mapping[str, Member]) -> list[Member]:
    """What a saving is counted against: its home, or else the mean of its clusters."""
    return [members[home]] if home in members else [members[name] for name in clusters if name in members]


def _intensity(members: Sequence[Member], at_s: float) -> float:
    hour, values = int(at_s // HOUR_S), []
    for carbon in (member.snapshot.carbon for member in members):
        values += [next(filter(math.isfinite, (carbon.actual.at(hour), carbon.forecast.at(hour))), math.nan)]
    return sum(values) / len(values) if values else math.nan


def credits(candidates: Sequence[Candidate], hub: Inventory, since_s: float, now_s: float) -> dict[str, Dispatched]:
    """By ClusterShaping, what the work that we sent to its worker has saved in this short time."""
    found, hours = dict[str, Dispatched](), (now_s - since_s) / HOUR_S
    for each in (each for each in candidates if each.member):
        resource, deadlines = each.worker.spec.resource, Deadlines(each.worker.spec, hub, rows.ObservedWork())
        members = {c.worker.cluster: c.member for c in candidates if c.member and c.worker.spec.resource == resource}
        here = _intensity([members[each.worker.cluster]], since_s)
        for _, workload in placed_on(each.worker.cluster, hub):
            sent, timing = sent_of(workload), deadlines.of(None, workload.owned_by, *workload.annotations).timing
            if not (workload.cluster and sent.to and each.worker.selects(workload, hub)):
                continue
            homes = _homes(timing.home, clusters_of(workload, hub, timing.clusters) or (), members)
            unshaped, at_home = (_intensity(homes, at_s) for at_s in (since_s - sent.delay_s, since_s))
            if math.isfinite(here + at_home + unshaped) and (work := workload.requested(resource) * hours):
                earned = Dispatched(
                    work * here, work * (at_home - here), work * (unshaped - at_home), {timing.home: work}
                )
                found[each.shaping] = found.get(each.shaping, Dispatched()) + earned
    return found
