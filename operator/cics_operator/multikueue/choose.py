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
from cics_engine.model.snapshot import Running
from cics_engine.spec.shaping import Slo
from cics_operator.cluster.annotations import CLUSTERS as CLUSTERS_ANNOTATION
from cics_operator.cluster.annotations import Timing
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.owners import Owner
from cics_operator.enforcers.holds import SMALL, WHY_PASSED, Hold
from cics_operator.enforcers.kueue.moves import new_queue
from cics_operator.enforcers.kueue.objects import WORKLOADS, Workload
from cics_operator.enforcers.kueue.work import lineage_of
from cics_operator.integrations.origin import Origin
from cics_operator.multikueue.objects import (
    CLUSTERS,
    DISPATCHER,
    SENT_TO,
    awaits_nomination,
    awaits_only_multikueue,
    clusters_of,
    sent_of,
)
from cics_operator.multikueue.savings import homes_of, intensity
from cics_operator.multikueue.worker import Candidate, placed_on
from cics_operator.observe.columns import Columns
from cics_operator.observe.delays import Delays, Sighting, advance
from cics_operator.observe.lineage import Lineage, Lineages
from cics_operator.observe.passing import reason_to_pass
from cics_operator.observe.reach import Reach, keeper
from cics_operator.observe.rows import Backlog, WaitingRow

# For a worker with room to admit a Workload. One that is due waits no longer, whatever its worker's timeout.
_LEAST_ADMISSION_S = 15.0


class Progress(NamedTuple):
    """What the dispatcher knows of its own recent writes, by the key of a Workload."""

    returning: Container[str] = ()
    """Those that it woke a moment ago, and that Kueue has yet to give their quota back."""
    offered_s: Mapping[str, float] = {}
    """For how long the cluster that it chose could have taken each, and has not."""
    refusing: Container[str] = ()
    """The namespaces in which its releases keep failing, so that nothing more may be held there."""


class Told(NamedTuple):
    """What one Workload is told."""

    clusters: tuple[str, ...]
    """Its nominees or, while it is held, all that it may use."""
    waiting_since_s: float = 0.0
    hold: Hold | None = None
    notice: str = ""


@dataclass(eq=False)
class Orders:
    """By the key of a Workload, with what the next choice builds on."""

    lineages: Lineages
    delays: Delays
    hold: dict[str, Told] = field(default_factory=dict)
    send: dict[str, Told] = field(default_factory=dict)
    """Each to one cluster, the most urgent first."""
    to_all: dict[str, tuple[str, ...]] = field(default_factory=dict)
    awaited: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By ClusterShaping, the held work that is expected to go there."""
    plans: dict[str, FleetPlan] = field(default_factory=dict)
    """By resource."""
    small: dict[str, list[Origin]] = field(default_factory=lambda: defaultdict(list))
    """By ClusterShaping, the work that goes there at once for being small."""


class _Row(NamedTuple):
    key: str
    row: WaitingRow
    clusters: tuple[str, ...]
    options: frozenset[str]

    @property
    def home(self) -> str:
        return self.row.lineage.timing.home


def choose(
    candidates: Sequence[Candidate],
    hub: Inventory,
    plans: Mapping[str, FleetPlan],
    delays: Delays,
    progress: Progress,
    now: datetime,
) -> Orders:
    """`plans` and `delays` are those of the last choice."""
    lineages, now_s = Lineages(hub), now.timestamp()
    ours = {key: each for key, each in hub[WORKLOADS].items() if clusters_of(each, hub) is not None}
    traced = {key: lineage_of(workload, lineages) for key, workload in ours.items()}
    sightings = [_sighting(workload, traced[key], hub, delays) for key, workload in ours.items()]
    orders = Orders(lineages, advance(delays, sightings, (), now_s))

    by_resource = defaultdict[str, list[_Row]](list)
    for key, workload in hub[WORKLOADS].items():
        is_returning = key in progress.returning and not workload.reserved_in
        if workload.held_by == DISPATCHER and (key not in ours or new_queue(workload, hub)):
            # It has left MultiKueue or its queue, and only needs waking.
            orders.to_all[key] = ()
        elif key in ours and (_waits_for_us(workload) or is_returning):
            found = _considered(orders, candidates, hub, key, traced[key], progress)
            if found:
                resource, row = found
                by_resource[resource].append(row)
    for resource, waiting in by_resource.items():
        able = [each for each in candidates if each.member and each.worker.spec.resource == resource]
        _dispatch(orders, able, hub, plans.get(resource, FleetPlan()), waiting, Backlog(sightings=sightings), now)
    return orders


def _waits_for_us(workload: Workload) -> bool:
    """Whether we keep it inactive, or keep it from some of its clusters."""
    is_open = awaits_nomination(workload) and (not workload.nominated or SENT_TO in dict(workload.dispatch))
    return is_open or workload.held_by == DISPATCHER


def _sighting(workload: Workload, lineage: Lineage, hub: Inventory, delays: Delays) -> Sighting:
    """A Workload is held while some cluster that we keep it from might have taken it."""
    withheld = set(clusters_of(workload, hub, lineage.timing.clusters) or ()).difference(workload.nominated)
    waits_for_others = bool(workload.nominated) and not awaits_only_multikueue(workload, hub)
    if waits_for_others or not (withheld and _waits_for_us(workload)):
        return Sighting(lineage.origin.run, held=False)
    # With no record, as after an upgrade, what we noted on a Workload that we hold stands in.
    noted_s = sent_of(workload).waiting_since_s if workload.held_by == DISPATCHER else None
    began_s = workload.created_s if delays.at_s else noted_s or math.inf
    return Sighting(lineage.origin.run, held=True, began_s=began_s)


def _considered(
    orders: Orders, candidates: Sequence[Candidate], hub: Inventory, key: str, lineage: Lineage, progress: Progress
) -> tuple[str, _Row] | None:
    """The resource and the row of a Workload for which there is a choice. One that has none may get its order."""
    workload, timing, now_s = hub[WORKLOADS][key], lineage.timing, orders.delays.at_s
    subject = workload.owned_by or workload.reference
    orders.lineages.note_unreadable(subject, lineage)
    clusters = clusters_of(workload, hub, timing.clusters) or ()
    chosen = _chosen(candidates, workload, clusters, timing, hub)
    # An owner that has not been read yet may say where its work must not go.
    if chosen is None or lineage.is_pending or lineage.has_failed:
        return None
    if not clusters:
        problem = f"{CLUSTERS_ANNOTATION} names none of its queue's clusters. It runs nowhere until that is corrected"
        orders.lineages.unreadable[subject] = problem
    if not chosen or workload.reference.namespace in progress.refusing:
        orders.to_all[key] = clusters
        return None

    at_home = [each for each in chosen if each.worker.cluster == timing.home]
    for each in at_home or chosen:
        lineage = lineage.in_zone(each.worker.spec.zone)
    # Only the workers that it may go to say how long it may wait.
    slo = min((each.worker.spec.slo for each in chosen), key=lambda slo: slo.max_delay)
    due_s = lineage.latest_start_s(slo, orders.delays.of(lineage.origin.run).total_s, now_s)
    offered_s = progress.offered_s.get(key, 0.0)
    if workload.nominated and offered_s < _admission_s(chosen, workload, is_due=due_s <= now_s):
        return None
    if not (options := frozenset(each.worker.cluster for each in chosen).difference(workload.nominated)):
        orders.to_all[key] = clusters
        return None
    if workload.is_of_plain_pods or workload.replaces_another or reason_to_pass(lineage, is_chosen=True):
        due_s = now_s
    resource, job = chosen[0].worker.spec.resource, hub.owners.get(subject.uid, Owner())
    size = workload.requested(resource)
    return resource, _Row(key, WaitingRow("", lineage, size, size, waves=job.waves, due_s=due_s), clusters, options)


def _admission_s(chosen: Sequence[Candidate], workload: Workload, *, is_due: bool) -> float:
    """How long the worker that was nominated last has to take the Workload."""
    workers = (each.worker.spec.multi_kueue for each in chosen if each.worker.cluster == sent_of(workload).to)
    timeout_s = next((each.admission_timeout.total_seconds() for each in workers if each), 0.0)
    return min(timeout_s, _LEAST_ADMISSION_S) if is_due else timeout_s


def _chosen(
    candidates: Sequence[Candidate], workload: Workload, clusters: tuple[str, ...], timing: Timing, hub: Inventory
) -> list[Candidate] | None:
    """The workers among which to choose for a Workload: empty if it is not shaped, and None until that is known."""
    selecting = [each for each in candidates if each.worker.cluster in clusters and each.worker.selects(workload, hub)]
    reaches = {each.worker.spec.resource: Reach.of(each.worker.spec) for each in selecting}
    resource = keeper(reaches, lambda reach: workload.requested(reach.resource))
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
    sent = {"tenant": 0, "owner": 0, "amount": more, "submitted_s": now_s, "started_s": now_s, "run": 0}
    own = {name: getattr(running, name) for name in sent}
    columns = {name: np.append(column, sent[name]) for name, column in own.items() if column is not None}
    return replace(member, snapshot=replace(member.snapshot, running=Running(**columns)))


def _dispatch(
    orders: Orders,
    able: Sequence[Candidate],
    hub: Inventory,
    plan: FleetPlan,
    waiting: Sequence[_Row],
    seen: Backlog,
    now: datetime,
) -> None:
    """Decides on the Workloads of one resource."""
    # The engine applies its strictest member's limit to all, and each row already has its own.
    slo = max((each.worker.spec.slo for each in able), key=lambda slo: slo.max_delay)
    members = [_with_latest_work(each, each.member, hub, now.timestamp()) for each in able if each.member]
    members = [_with_max_delay(member, slo) for member in members]
    names = [member.name for member in members]
    allowed = np.array([[name in each.options for name in names] for each in waiting])
    home = np.array([names.index(each.home) if each.home in each.options else -1 for each in waiting])
    columns = Columns({"": 0}, slo, orders.delays).waiting(replace(seen, rows=[each.row for each in waiting]))
    decided = dispatch(members, plan, columns, Choices(allowed, home), now)
    orders.plans[able[0].worker.spec.resource] = decided.plan
    for index in np.argsort(decided.latest_start_s, kind="stable").tolist():
        _take(orders, decided, index, waiting[index], able, float(columns.submitted_s[index]))


def _with_max_delay(member: Member, slo: Slo) -> Member:
    own = member.settings.slo.model_copy(update={"max_delay": slo.max_delay})
    return replace(member, settings=member.settings.model_copy(update={"slo": own}))


def _take(orders: Orders, decided: Dispatch, index: int, each: _Row, able: Sequence[Candidate], since_s: float) -> None:
    """Turns the decision on one Workload into its order."""
    members = {candidate.worker.cluster: candidate.member for candidate in able if candidate.member}
    place, planned, now_s = decided.cluster[index], able[decided.planned_cluster[index]], orders.delays.at_s
    cluster = planned.worker.cluster
    if place == HOLD:
        hold = Hold.until(
            Reason(decided.reason[index]).title,
            planned.shaping,
            planned_s=decided.planned_start_s[index],
            latest_s=decided.latest_start_s[index],
            cluster=cluster,
        )
        orders.hold[each.key] = Told(each.clusters, since_s, hold=hold)
        orders.awaited[planned.shaping] += each.row.amount
    elif place == ANYWHERE and each.home in each.options and members[each.home].min_gain:
        notice = f"Sent to its home {each.home}, since it can wait no longer."
        orders.send[each.key] = Told((each.home,), since_s, notice=notice)
    elif place == ANYWHERE:
        orders.to_all[each.key] = each.clusters
    else:
        homes, base = (
            homes_of(each.home, each.clusters, members),
            each.home if each.home in members else "the mean cluster",
        )
        asked, at_home, here = intensity(homes, since_s), intensity(homes, now_s), intensity([members[cluster]], now_s)
        notice = (
            f"Sent to {cluster}, at {here:.0f} g/kWh. By place that saves {at_home - here:.0f} g/kWh against {base}"
        )
        notice += f", and by time {asked - at_home:.0f} g/kWh."
        if decided.reason[index] == Reason.SMALL:
            notice += f" {WHY_PASSED[SMALL]}"
            orders.small[planned.shaping].append(each.row.lineage.origin)
        orders.send[each.key] = Told((cluster,), since_s, notice=notice)
