"""Load in namespaces: the pods that run, the Jobs that our quotas hold, and the room that some of them are owed."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.quota.job_holds import JobState, JobTracker
from cics_operator.enforcers.quota.namespace_load import NamespaceLoad, namespace_loads
from cics_operator.observe.delays import MOMENT_S, Delay, Sighting
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.lineage import JOB_RETRY_S, Lineage
from cics_operator.observe.look import Look
from cics_operator.observe.passing import GIVES_UP, NOT_OPTED_IN, Stranger, gives_up
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.rows import Backlog, ObservedWork, Room, WaitingRow
from cics_operator.observe.selection import largest_start

# Long enough for a gang's remaining pods to arrive by themselves.
_GANG_STALL_S = 120.0
# Room that is kept for one Job can be taken by its neighbours. After this long, all of them are let in.
_KEPT_ROOM_S = 30.0
_DRIVER_STALL_S = 300.0
_MOST_DOUBLINGS = 6


@dataclass(frozen=True, eq=False)
class QuotaWork(ObservedWork):
    jobs: Mapping[str, JobState] = field(default_factory=dict)
    """By uid."""
    drivers_alone_since: Mapping[str, float] = field(default_factory=dict)
    """By namespace, since when its Spark drivers have had no executor between them."""


def work_under_quotas(look: Look) -> QuotaWork:
    """The flexible work of the scope's namespaces. One that is left unshaped cannot wait, so its load is inflexible."""
    scope = look.scope
    before = look.previous if isinstance(look.previous, QuotaWork) else QuotaWork()
    selection = replace(scope.selection, namespaces=frozenset(scope.tenants))
    live = ((key, pod) for key, pod in scope.inventory.pods.items() if pod.dead_s > look.now_s)
    pods = AdmittedPods(look, (each for each in live if selection.has_pod(each[1].namespace, each[1].shape)))
    loads = namespace_loads(scope.name, scope.spec, scope.inventory, selection, pods, look.now_s)
    jobs: dict[str, list[Job]] = defaultdict(list)
    for job in scope.inventory.jobs.values():
        if selection.has_template(job.namespace, job.shape):
            jobs[job.namespace].append(job)

    held, rooms, alone_since = _HeldJobs(look, before.jobs), dict[str, Room](), dict[str, float]()
    for namespace in scope.tenants:
        load = loads[namespace]
        room = held.add(jobs[namespace], load)
        for key, pod in load.pods.items():
            if amount := request(pod.shape, scope.spec.resource):
                pods.add(key, pod, amount)
        for key, amount in load.counted.items():
            if amount:
                pods.add(key, scope.inventory.pods[key], amount)
        if drivers := _drivers_alone(load):
            alone_since[namespace] = min(before.drivers_alone_since.get(namespace, look.now_s), look.now_s)
            executor = _room_for_executor(drivers, scope.spec.resource, look.now_s - alone_since[namespace])
            room = room._replace(let_through=room.let_through + executor)
        rooms[namespace] = room
    return QuotaWork(
        load=pods.load(),
        backlog=Backlog(held.rows, held.sightings),
        rooms=rooms,
        findings=held.findings,
        strangers=held.strangers,
        changes_s=held.changes_s,
        jobs=held.states,
        drivers_alone_since=alone_since,
    )


class _Claim(NamedTuple):
    """What one Job asks of its namespace's limit."""

    owed: float | None = None
    """The room that it may have whatever the curve says. 0 keeps the room that it has for its next wave."""
    gives_way: bool = False
    """Whether a firm power limit may take that room away."""
    let_through: float = 0.0
    overdue: str = ""


class _HeldJobs:
    """Gathers the Jobs that our quotas hold, a namespace at a time."""

    def __init__(self, look: Look, before: Mapping[str, JobState]) -> None:
        self._look, self._tracker = look, JobTracker(look, before)
        self._largest_pod, self._largest_gang = largest_start(look.scope)
        self.states: dict[str, JobState] = {}
        self.rows: list[WaitingRow] = []
        self.sightings: list[Sighting] = []
        self.findings: list[Finding] = []
        self.strangers: list[Stranger] = []
        self.changes_s = math.inf

    def add(self, jobs: Sequence[Job], load: NamespaceLoad) -> Room:
        """Adds one namespace's Jobs, and gives the room that it is owed."""
        placed, stuck = _by_controller(list(load.pods.values())), _by_controller(load.unschedulable_pods)
        claims = []
        for job in jobs:
            pods = [p for p in (*placed[job.uid], *stuck[job.uid]) if job.awaits_terminating or p.dead_s == math.inf]
            self.states[job.uid] = state = self._tracker.state_of(job, pods, stuck[job.uid], load)
            claims.append(self._add_job(state, pods, load))
        self.findings += _unschedulable_work(load, self.states)
        owed = [claim.owed for claim in claims if claim.owed is not None]
        firmly_owed = [claim.owed for claim in claims if claim.owed is not None and not claim.gives_way]
        taken = load.running + sum(load.counted.values()) + load.dead
        return Room(
            ceiling=max(load.team_limit - load.unbudgeted, 0.0),
            floor=taken + sum(owed) if owed else 0.0,
            firm_floor=taken + sum(firmly_owed) if firmly_owed else 0.0,
            unbudgeted=load.unbudgeted - (0.0 if owed else load.in_line),
            let_through=sum(claim.let_through for claim in claims),
            overdue=next((claim.overdue for claim in claims if claim.overdue), ""),
        )

    def _add_job(self, state: JobState, pods: Sequence[Pod], load: NamespaceLoad) -> _Claim:
        look, job = self._look, state.progress.job
        sighting = self._tracker.sighting(state)
        self.sightings.append(sighting)
        if state.obstacle:
            self.findings.append(state.obstacle)
            self._look_again_at(state.progress.back_off_until_s)
            return _Claim()
        lineage, delay = look.lineages.of_job(job), look.delays.after(sighting, look.now_s)
        look.lineages.note_unreadable(job.reference, lineage)
        is_due = lineage.latest_start_s(look.scope.spec.slo, delay.total_s, look.now_s) <= look.now_s
        passes = self._passes(state, lineage)
        gives_way = look.has_firm_limit and not passes
        # Only as a row of the backlog is a held Job weighed against the limit by its own length.
        may_not_wait = passes or (is_due and not (gives_way and state.is_held))
        piece = state.each * state.missing if job.gang else state.each
        if state.each > self._largest_pod or piece > self._largest_gang:
            # It takes no budget. In case we are wrong about the nodes, it is still let in once its time is up.
            return _Claim(let_through=state.each * state.missing if state.is_held and is_due else 0.0)
        owed = _pods_owed(state, len(pods), may_not_wait=may_not_wait)
        claim = _Claim(owed=None if owed is None else owed * state.each, gives_way=gives_way and may_not_wait)
        if not state.is_held:
            return claim._replace(overdue=self._overdue(job, delay) if job.more_waves else "")
        due_s = min(pod.created_s for pod in pods) + _GANG_STALL_S if job.gang and pods else math.inf
        if owed and owed >= state.missing:
            # Being due would let in all that waits beside it, so it first gets a chance at the room of its own.
            due_s = (state.held_since_s or look.now_s) + _KEPT_ROOM_S
            self._look_again_at(due_s)
            if look.now_s < due_s or load.room + 1e-6 >= state.each * owed:
                return claim
        cron_job = job.cron_job and f"{job.namespace}/{job.cron_job}"
        row = WaitingRow(
            tenant=job.namespace,
            lineage=lineage,
            amount=state.each * state.missing,
            piece=piece,
            waves=job.waves,
            due_s=due_s,
            cron_job=cron_job,
            pods=((pods[0].shape if pods else job.shape, state.missing),),
        )
        self.rows.append(row)
        return claim._replace(overdue=self._overdue(job, delay))

    def _passes(self, state: JobState, lineage: Lineage) -> bool:
        """Whether the Job is not to be held at all. It notes what is to be said of that."""
        job, reason = state.progress.job, self._look.reason_to_pass(lineage)
        if reason == NOT_OPTED_IN and job.wanted:
            self.strangers.append(Stranger(lineage.origin.creator, job.namespace, job.wanted, job.wanted * state.each))
        elif reason == GIVES_UP:
            self.findings.append(gives_up(str(job.reference), job.namespace, lineage))
        return bool(reason)

    def _overdue(self, job: Job, delay: Delay) -> str:
        """The Job's name if its limit must be lifted, in time for one more try by its controller."""
        if self._look.has_firm_limit:
            return ""
        has_waited = delay.is_held and delay.hold_s > MOMENT_S
        lost_s = delay.total_s if has_waited else delay.measured_s
        return str(job.reference) if lost_s > self._look.scope.spec.slo.max_delay.total_seconds() - JOB_RETRY_S else ""

    def _look_again_at(self, at_s: float) -> None:
        if at_s > self._look.now_s:
            self.changes_s = min(self.changes_s, at_s)


def _by_controller(pods: Sequence[Pod]) -> dict[str, list[Pod]]:
    grouped = defaultdict(list)
    for pod in pods:
        grouped[pod.controller_uid].append(pod)
    return grouped


def _pods_owed(state: JobState, pods: int, *, may_not_wait: bool) -> int | None:
    """How many more pods the Job may have whatever the curve says. 0 keeps the room that it has for its next wave."""
    job = state.progress.job
    if may_not_wait:
        # By our own list, which is ahead of its status, so that the room never closes between two waves.
        lacking = max(job.wanted - pods, 0) if job.more_waves else max(state.missing, 0)
        return lacking if lacking or job.more_waves else None
    return (min(state.progress.lost_pods, state.missing) or None) if state.is_held else None


def _drivers_alone(load: NamespaceLoad) -> list[Pod]:
    """The namespace's Spark drivers, if they have no executor between them and would keep their own room for ever."""
    pods = [pod for pod in load.pods.values() if pod.spark_role]
    return [] if any(pod.spark_role == "executor" for pod in (*pods, *load.unschedulable_pods)) else pods


def _room_for_executor(drivers: Sequence[Pod], resource: str, alone_s: float) -> float:
    """An executor's size cannot be seen, so the room doubles until one gets in.

    It is outside the budget, since a driver may just be idle and the room then stands empty.
    """
    stalls = min(alone_s // _DRIVER_STALL_S, _MOST_DOUBLINGS)
    return max(1.0, *(request(pod.shape, resource) for pod in drivers)) * 2**stalls if stalls else 0.0


def _unschedulable_work(load: NamespaceLoad, jobs: Mapping[str, JobState]) -> Iterator[Finding]:
    for uid, pods in _by_controller(load.unschedulable_pods).items():
        state, pod = jobs.get(uid), pods[0]
        is_counted = load.is_counted(pod)
        if state is None:
            yield unschedulable(f"Pod {pod.namespace}/{pod.name}", pod, is_counted=is_counted)
        elif not (state.obstacle or state.is_held):
            yield unschedulable(f"Job {pod.namespace}/{state.progress.job.name}", pod, is_counted=is_counted)
