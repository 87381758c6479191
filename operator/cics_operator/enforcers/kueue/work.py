"""Load in Kueue's ClusterQueues, where both admitted and held work are Workloads."""

import math
import re
from collections import defaultdict

from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.spec.shaping import Mode
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import brief
from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.kueue import legacy
from cics_operator.enforcers.kueue.jobs import jobs_of
from cics_operator.enforcers.kueue.moves import new_queue
from cics_operator.enforcers.kueue.objects import (
    CLUSTER_QUEUES,
    RESOURCE,
    WORKLOADS,
    Workload,
    other_shapings_checks,
    queue_of,
)
from cics_operator.enforcers.kueue.sizes import ceiling_of, size_in, used_by
from cics_operator.enforcers.pausing import work as pausing
from cics_operator.observe.delays import MOMENT_S, Sighting
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.lineage import Lineage, Lineages
from cics_operator.observe.look import Look
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.passing import GIVES_UP, gives_up
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.reach import Reach, keeper
from cics_operator.observe.rows import Backlog, Load, ObservedWork, Room, WaitingRow
from cics_operator.observe.running import RunningRows
from cics_operator.observe.selection import Scope

# Kueue's words for a lack of quota that passes.
_ONLY_FULL = re.compile(r"insufficient unused quota for (\S+)")
_FIRST_POD_S = 120.0


def work_under_queues(look: Look) -> ObservedWork:
    """The Workloads of the scope's queues."""
    return _Workloads(look).observed()


def left_inactive(look: Look) -> Backlog:
    """The Workloads that we deactivated before the spec chose another enforcer, as their namespaces' work."""
    scope, rows, sightings = look.scope, list[WaitingRow](), list[Sighting]()
    for key, workload in scope.inventory[WORKLOADS].items():
        namespace, is_ours = workload.reference.namespace, workload.held_by == scope.name and not workload.active
        if is_ours and namespace in scope.selection.namespaces and scope.spec.mode is Mode.ENFORCE:
            lineage = lineage_of(workload, look.lineages)
            rows.append(_waiting_row(key, workload, namespace, lineage, scope.pool.total(workload.pod_sets), None))
            sightings.append(_sighting(workload, lineage))
    return Backlog(rows, sightings)


def lineage_of(workload: Workload, lineages: Lineages) -> Lineage:
    owner = None if workload.is_of_plain_pods else workload.owned_by
    return lineages.of(workload.origin, owner, *workload.annotations, created_s=workload.created_s)


class _Workloads:
    """Gathers one observation."""

    def __init__(self, look: Look) -> None:
        self._look, self._scope, self._inventory = look, look.scope, look.scope.inventory
        self._resource, self._workloads = look.scope.spec.resource, self._inventory[WORKLOADS]
        queues = self._inventory[CLUSTER_QUEUES]
        self._specs = {name: legacy.original_spec(queues[name], look.scope.name) for name in look.scope.tenants}
        self._rooms = {name: Room(ceiling=ceiling_of(spec, look.scope.pool)) for name, spec in self._specs.items()}
        self._defaults = self._inventory.default_requests(self._resource)
        self._running_owners = {w.owned_by.uid for w in self._workloads.values() if w.owned_by and _runs(w)}
        ending = ((key, pod) for key, pod in self._inventory.pods.items() if not pod.shape.restarts_for_ever)
        batch = [(key, pod) for key, pod in ending if pod.dead_s > look.now_s and look.scope.pool.covers(pod.shape)]
        self._pods, self._stuck = AdmittedPods(look, batch), defaultdict[str, dict[str, Pod]](dict)
        self._on_nodes = defaultdict[str, list[Pod]](list)
        for key, pod in batch:
            if pod.node:
                self._on_nodes[pod.controller_uid].append(pod)
            if pod.unschedulable and not pod.node:
                self._stuck[pod.controller_uid][key] = pod
        self._awaiting_nodes = 0.0
        """The part of the running rows that the scheduler has turned down."""
        self._stopping = 0.0
        """What the pods of the Workloads that we have paused still reserve."""
        self._running, self._findings = RunningRows(look), list[Finding]()
        self._rows, self._sightings, self._passing = list[WaitingRow](), list[Sighting](), dict[Member, str]()
        self._pausable: dict[str, tuple[Lineage, int]] = {}

    def observed(self) -> ObservedWork:
        look, running = self._look, self._running
        for key, workload in self._workloads.items():
            self._add(key, workload)
        # Pods do not name their Workload, so the inflexible part is what admitted Workloads do not account for.
        on_nodes = sum(row.amount for row in running.rows.values()) - self._awaiting_nodes
        load = Load(
            inflexible=max(0.0, look.scope.pool.reserved - on_nodes),
            waits=self._pods.room.waits,
            running=running.rows,
            ended=[row for key, row in running.before.items() if key not in self._workloads],
            inflexible_stopping=self._stopping,
        )
        pausable = [
            pausing.pausable_row(
                load,
                Member(MemberKind.WORKLOAD, key),
                [key],
                lineage=lineage,
                pause=self._workloads[key].pause,
                waves=waves,
                jobs=jobs_of(self._workloads[key], self._inventory),
                now_s=look.now_s,
                began_s=self._began_s(self._workloads[key]),
            )
            for key, (lineage, waves) in self._pausable.items()
        ]
        work = ObservedWork(load, Backlog(self._rows, self._sightings, self._passing), self._rooms, self._findings)
        return pausing.with_pausable(look, work, pausable, {row.members[0] for row in self._rows})

    def _add(self, key: str, workload: Workload) -> None:
        name, queue = self._scope.name, queue_of(workload, self._inventory)
        is_ours = queue in self._specs and (workload.held_by in ("", name) or workload.active)
        if not (is_ours or (workload.is_held and workload.reference.namespace in self._scope.selection.namespaces)):
            return
        lineage = lineage_of(workload, self._look.lineages)
        job = self._inventory.jobs_by_uid.get(workload.owned_by.uid) if workload.owned_by else None
        sighting = _sighting(workload, lineage)
        if not is_ours:
            # What another ClusterShaping holds counts too, or a run with steps for each would wait twice.
            self._sightings += [sighting._replace(is_sure=False)] if workload.held_by != name else []
            return
        self._look.lineages.note_unreadable(job.reference if job else workload.reference, lineage)
        is_pausable = lineage.timing.pausable and self._may_pause(key, workload, queue)
        if workload.reserved_in and workload.active and not workload.awaits(name):
            self._add_admitted(key, workload, queue, lineage, job, is_pausable=is_pausable)
        elif reason := self._reason_to_pass(key, workload, queue, lineage, job):
            self._passing[Member(MemberKind.WORKLOAD, key)] = reason
            sighting = Sighting(lineage.origin.run, held=False)
        else:
            row = _waiting_row(key, workload, queue, lineage, self._size(workload, queue), job)
            if is_pausable:
                grace_s = pausing.grace_s_of(jobs_of(workload, self._inventory))
                row = row._replace(done_s=workload.pause.ran_s, grace_s=grace_s)
            self._rows.append(row)
            if workload.pause.ran_s and not workload.active:
                pods = (pod for uid in self._controllers(workload) for pod in self._on_nodes.pop(uid, ()))
                self._stopping += sum(self._scope.pool.amount(pod.shape) for pod in pods)
            if _is_on_its_way_to_our_check(workload, self._look.now_s):
                sighting = Sighting(lineage.origin.run, held=True, is_sure=False)
        self._sightings.append(sighting)

    def _add_admitted(
        self, key: str, workload: Workload, queue: str, lineage: Lineage, job: Job | None, *, is_pausable: bool
    ) -> None:
        if not (used := used_by(workload, self._size(workload, queue), self._scope.pool)):
            return
        running, now_s, created_s = self._running, self._look.now_s, workload.created_s
        started_s = workload.admitted_s or now_s
        if not running.carry_over(key, amount=used, ran=True, created_s=created_s, started_s=started_s):
            running.start(
                key,
                tenant=queue,
                origin=lineage.origin,
                amount=used,
                ran=True,
                created_s=created_s,
                started_s=started_s,
                expected_s=lineage.timing.expected_s,
            )
        if unusable := self._unusable(workload, queue, job, admitted_for_s=now_s - running.rows[key].started_s):
            used = max(used - unusable, 0.0)
            running.rows[key] = running.rows[key]._replace(amount=used)
        running.rows[key] = running.rows[key]._replace(waves=job.waves if job else 1)
        may_stop = is_pausable and not (workload.is_copy or lineage.origin.exempt)
        if may_stop and workload.admitted_s and used and _keeper(self._scope, workload, queue) == self._scope.name:
            self._pausable[key] = lineage, job.waves if job else 1

    def _size(self, workload: Workload, queue: str) -> float:
        default = self._defaults.get(workload.reference.namespace, 0.0)
        return size_in(self._scope.pool, workload, self._specs[queue], self._inventory, default)

    def _reason_to_pass(self, key: str, workload: Workload, queue: str, lineage: Lineage, job: Job | None) -> str:
        """Why a Workload that is not admitted is not held, or nothing. It notes the finding that goes with that."""
        size = self._size(workload, queue)
        if size and workload.is_of_plain_pods:
            problem = f"Workload {key} is of plain pods, which deactivating it would delete, so it is not held"
            remedy = "submit a Job, or use enforcement: SchedulingGate"
            self._findings.append(Finding("PlainPods", queue, problem, remedy))
        elif workload.is_copy:
            problem = f"Workload {key} is a MultiKueue manager's copy, which it would make anew if we held it"
            remedy = "shape this worker from its manager with spec.multiKueue, and not with spec.kueue"
            self._findings.append(Finding("MultiKueueWorker", queue, problem, remedy))
        elif self._carries_running_work(workload, job):
            return "AlreadyRunning"
        elif new_queue(workload, self._inventory):
            return "MovedToAnotherQueue"
        elif cause := _obstacle(workload, self._resource, size, self._rooms[queue].ceiling, self._specs[queue]):
            problem = f"Workload {key} could not be admitted without cics either, and is not held ({cause})"
            self._findings.append(Finding("UnrelatedRefusal", queue, problem, "correct that, or delete its Job"))
        elif size and _keeper(self._scope, workload, queue) == self._scope.name:
            if (reason := self._look.reason_to_pass(lineage, is_queued=True)) == GIVES_UP:
                self._findings.append(gives_up(f"Workload {key}", queue, lineage))
            return reason
        return "NotLimited"

    def _carries_running_work(self, workload: Workload, job: Job | None) -> bool:
        """Whether deactivating it would stop pods that run under another Workload, or under none."""
        if workload.admitted_s is not None:
            return False  # We are pausing it, and its own pods have yet to stop.
        has_pods = job is not None and job.active > 0 and not job.suspended and not workload.pause.ran_s
        has_sibling = workload.owned_by is not None and workload.owned_by.uid in self._running_owners
        return workload.replaces_another or has_pods or has_sibling

    def _may_pause(self, key: str, workload: Workload, queue: str) -> bool:
        """Whether a Workload that is annotated as pausable would survive a pause. If not, it notes a finding.

        A RayJob may be paused, although it then starts afresh.
        """
        owner, jobs = workload.owned_by, jobs_of(workload, self._inventory)
        why = ("it is of plain pods, which would be deleted", "submit a Job") if workload.is_of_plain_pods else None
        if owner and owner.kind == "AppWrapper":
            why = "cics cannot tell whether what an AppWrapper holds would survive a pause", "submit that by itself"
        if why := why or pausing.why_not_pausable(self._scope, jobs):
            self._findings.append(pausing.not_pausable(f"Workload {key}", queue, why))
        return why is None

    def _unusable(self, workload: Workload, queue: str, job: Job | None, *, admitted_for_s: float) -> float:
        """What an admitted Workload has been given and cannot use, which therefore takes no budget."""
        if pods := self._take_stuck_pods(workload):
            counted = sum(self._pods.prospect(key).counted for key in pods)
            finding = unschedulable(str(workload.owned_by), next(iter(pods.values())), is_counted=counted > 0)
            self._findings.append(finding._replace(tenant=queue))
            self._awaiting_nodes += counted
            return sum(self._scope.pool.amount(pod.shape) for pod in pods.values()) - counted
        if job and job.missing and not job.pods_created and admitted_for_s > _FIRST_POD_S:
            problem = f"{job.reference} is admitted and has no pod, so it takes no budget"
            self._findings.append(Finding("UnrelatedRefusal", queue, problem, "see its events"))
            return math.inf
        return 0.0

    def _take_stuck_pods(self, workload: Workload) -> dict[str, Pod]:
        """Those of its owner and of its owner's Jobs. No other Workload of that owner gets them again."""
        controllers = self._controllers(workload) if self._stuck else ()
        return {key: pod for uid in controllers for key, pod in self._stuck.pop(uid, {}).items()}

    def _began_s(self, workload: Workload) -> float:
        """When the first container of an admitted Workload started. Zero once an earlier pod may have come and gone."""
        if any(job.succeeded for job in jobs_of(workload, self._inventory)):
            return 0.0
        pods = (pod for uid in self._controllers(workload) for pod in self._on_nodes.get(uid, ()))
        return min(min((pod.started_s for pod in pods), default=0.0), self._look.now_s)

    def _controllers(self, workload: Workload) -> list[str]:
        """The uids of what may have made its pods."""
        if workload.owned_by is None:
            return []
        return [workload.owned_by.uid, *(job.uid for job in jobs_of(workload, self._inventory))]


def _runs(workload: Workload) -> bool:
    return workload.active and workload.admitted_s is not None


def _is_on_its_way_to_our_check(workload: Workload, now_s: float) -> bool:
    """Whether it is new and Kueue has not been seen to try it. It may be waiting for us before we hear of that."""
    return not (workload.is_held or workload.refusal) and now_s - workload.created_s < MOMENT_S


def _sighting(workload: Workload, lineage: Lineage) -> Sighting:
    """Only the time for which we keep it inactive, or keep its check waiting, counts."""
    if not workload.is_held:
        return Sighting(lineage.origin.run, held=False)
    is_paused = workload.pause.ran_s > 0 and not workload.active
    return Sighting(lineage.origin.run, held=True, began_s=workload.created_s, lost_s=REDONE_S if is_paused else 0.0)


def _waiting_row(
    key: str, workload: Workload, tenant: str, lineage: Lineage, size: float, job: Job | None
) -> WaitingRow:
    return WaitingRow(
        tenant=tenant,
        lineage=lineage,
        amount=size,
        piece=size,
        members=(Member(MemberKind.WORKLOAD, key),),
        waves=job.waves if job else 1,
        cron_job=f"{job.namespace}/{job.cron_job}" if job and job.cron_job and workload.is_held else "",
    )


def _keeper(scope: Scope, workload: Workload, queue: str) -> str | None:
    others = other_shapings_checks(scope.inventory[CLUSTER_QUEUES][queue], scope.name, scope.inventory)
    marks = {name: check.annotations for name, check in others.items()}
    if not marks:
        return scope.name
    reaches = {name: Reach.of_marks(each.get(RESOURCE, ""), each) for name, each in marks.items()}
    spec = scope.inventory[CLUSTER_QUEUES][queue].spec

    def covers(reach: Reach) -> bool:
        return size_in(scope.pool.of_other(reach), workload, spec, scope.inventory) > 0

    return keeper(reaches | {scope.name: scope.pool.reach}, covers) or scope.name


def _obstacle(workload: Workload, resource: str, size: float, most: float, queue: Json) -> str | None:
    """Why the queue would not admit the Workload, however long it waited."""
    if queue.get("stopPolicy", "None") != "None":
        return "its ClusterQueue is stopped"
    if size > most + 1e-6:
        return f"it needs {size:g} {resource}, and its ClusterQueue allows {most:g}"
    return brief(workload.refusal) if workload.refusal and not _ONLY_FULL.search(workload.refusal) else None
