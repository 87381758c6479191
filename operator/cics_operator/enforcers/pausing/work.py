"""Which running Jobs may be paused, and the paused ones as waiting work. Pure."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace

from cics_engine.adaptive._pausing import REDONE_S
from cics_operator.cluster.pauses import Pause
from cics_operator.cluster.release_jobs import RELEASE_JOBS
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.pausing.stopping import LONGEST_GRACE_S
from cics_operator.enforcers.release_job import can_lift
from cics_operator.integrations.origin import RunId
from cics_operator.observe.delays import Sighting
from cics_operator.observe.findings import Finding
from cics_operator.observe.lineage import Lineage
from cics_operator.observe.look import Look
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.reach import keeper
from cics_operator.observe.rows import Backlog, Load, ObservedWork, PausableRow, RunningRow, WaitingRow
from cics_operator.observe.selection import Scope

# Kubernetes' default, for work whose pods belong to no Job.
_USUAL_GRACE_S = 30.0


def why_not_pausable(scope: Scope, jobs: Iterable[Job]) -> tuple[str, str] | None:
    """The cause and the remedy, where work that says it is pausable must not be paused. It consists of these Jobs."""
    spec = scope.spec
    if not can_lift(scope.inventory, "Pausing") and (scope.inventory[RELEASE_JOBS] or spec.cluster):
        return "the release job could not resume it", "upgrade the chart with pausing.enabled=true"
    for job in jobs:
        if job.fails_on_pause:
            return "its podFailurePolicy could fail it for a pod that a pause deletes", "remove the rules that fail it"
        if job.is_work_queue:
            return "it has no completions, so one pod's success would end it during a pause", "set spec.completions"
        if job.grace_s > LONGEST_GRACE_S and not job.awaits_terminating:
            return "a new pod could start while one is still stopping", "set podReplacementPolicy to Failed"
        cron_job = scope.inventory.cron_jobs.get(f"{job.namespace}/{job.cron_job}")
        if cron_job and cron_job.concurrency == "Replace":
            return "its CronJob would replace it while it is paused", "set concurrencyPolicy to Allow"
    return None


def not_pausable(subject: str, tenant: str, why: tuple[str, str]) -> Finding:
    return Finding("NotPausable", tenant, f"{subject} is never paused, because {why[0]}", why[1])


def pausable_row(
    load: Load,
    member: Member,
    parts: Sequence[str],
    *,
    lineage: Lineage,
    pause: Pause,
    waves: int,
    jobs: Iterable[Job],
    now_s: float,
    is_partial: bool = False,
    began_s: float = 0.0,
) -> PausableRow:
    """The row of work that consists of these `jobs`, and of which these `parts` have been admitted.

    `began_s` is when its containers started, where the parts are not pods and so do not say.
    """
    rows = [load.running[part] for part in parts]
    resumed_s = max(began_s, *(row.started_s for row in rows))
    return PausableRow(
        tenant=rows[0].tenant,
        lineage=lineage,
        amount=sum(row.amount for row in rows),
        member=member,
        parts=tuple(parts),
        earlier_s=_kept_s(pause),
        done_s=max(_kept_s(pause) + now_s - resumed_s, pause.ran_s),
        resumed_s=resumed_s,
        waves=waves,
        grace_s=grace_s_of(jobs),
        only_for_power=is_partial,
    )


def grace_s_of(jobs: Iterable[Job]) -> float:
    """How long work that consists of these Jobs may take to stop."""
    return max((job.grace_s for job in jobs), default=_USUAL_GRACE_S)


def _kept_s(pause: Pause) -> float:
    return max(pause.ran_s - REDONE_S, 0.0)


def with_pausable(
    look: Look, work: ObservedWork, pausable: Sequence[PausableRow], paused: Container[Member]
) -> ObservedWork:
    """The work with what may be paused now, given what we have `paused`."""
    running, ended = dict(work.load.running), list(work.load.ended)
    for row in pausable:
        running |= {part: running[part]._replace(earlier_s=row.earlier_s) for part in row.parts}
    # What stops because it was paused must not teach us a length.
    before = look.previous.load if look.previous else Load()
    for part in (part for row in before.pausable if row.member in paused for part in row.parts):
        if part in running:
            running[part] = running[part]._replace(earlier_s=math.nan)
        elif stopped := before.running.get(part):
            ended = [*(row for row in ended if row is not stopped), stopped._replace(earlier_s=math.nan)]
    load = replace(work.load, running=running, ended=ended, pausable=pausable)
    return _with_room_kept(replace(work, load=load), is_limited=look.is_limited)


def _with_room_kept(work: ObservedWork, *, is_limited: bool) -> ObservedWork:
    """Pauses nothing for carbon, and resumes what is paused, in a tenant whose own quota cannot fit all its work.

    Other work would take the room, and the paused work would then wait for as long as that runs. While the power
    `is_limited`, work that was due would only be paused again, so the engine resumes it as soon as there is room.
    A long job that arrives during a pause and cannot wait may still take the room first.
    """
    if not work.load.pausable and not any(row.done_s > 0 for row in work.backlog.rows):
        return work
    wanted = defaultdict[str, float](float)
    for admitted in work.load.running.values():
        wanted[admitted.tenant] += admitted.amount
    for waiting in work.backlog.rows:
        wanted[waiting.tenant] += waiting.amount
    crowded = {tenant for tenant, amount in wanted.items() if amount > work.room(tenant).ceiling + 1e-6}
    pausable = [row._replace(only_for_power=True) if row.tenant in crowded else row for row in work.load.pausable]
    resuming = set() if is_limited else crowded
    rows = [row._replace(due_s=0.0) if row.done_s > 0 and row.tenant in resuming else row for row in work.backlog.rows]
    return replace(
        work,
        load=replace(work.load, pausable=pausable),
        backlog=replace(work.backlog, rows=rows),
        rooms={**work.rooms, **{tenant: work.room(tenant)._replace(is_oversubscribed=True) for tenant in crowded}},
    )


def with_jobs(look: Look, work: ObservedWork, *, may_pause: bool) -> ObservedWork:
    """The work with the Jobs that we have paused ourselves and, if we `may_pause` more, with those that could be."""
    scope, jobs = look.scope, _marked_pausable(look, may_pause=may_pause)
    if not jobs:
        return work
    parts = _admitted_pods(scope, work.load)
    findings, pausable, unpaused = list(work.findings), list[PausableRow](), dict[RunId, Job]()
    paused: list[WaitingRow] = []
    sightings: list[Sighting] = []
    stopping: dict[str, RunningRow] = {}
    for member, (job, lineage) in jobs.items():
        if why := _why_not_by_us(job) or why_not_pausable(scope, [job]):
            findings.append(not_pausable(str(job.reference), job.namespace, why))
        elif job.suspended and job.pause.by == scope.name:
            paused.append(_paused(member, job, lineage, scope.pool.total([(job.shape, job.at_once)])))
            sightings.append(Sighting(lineage.origin.run, held=True, began_s=job.created_s, lost_s=REDONE_S))
            stopping |= {part: work.load.running[part]._replace(earlier_s=math.nan) for part in parts.get(job.uid, ())}
        elif not job.suspended:
            unpaused[lineage.origin.run] = job
            if own := _staying(scope, parts.get(job.uid, ())):
                row = pausable_row(
                    work.load,
                    member,
                    own,
                    lineage=lineage,
                    pause=job.pause,
                    waves=job.waves,
                    jobs=[job],
                    now_s=look.now_s,
                    is_partial=len(own) != job.wanted or not all(work.load.running[part].ran for part in own),
                )
                pausable.append(row)
    rows = [_as_pausable(row, unpaused.get(row.lineage.origin.run)) for row in work.backlog.rows]
    work = replace(work, backlog=replace(work.backlog, rows=rows) + Backlog(paused, sightings), findings=findings)
    if stopping:
        work = replace(work, load=replace(work.load, running={**work.load.running, **stopping}))
    ours = {member for member, (job, _) in jobs.items() if job.pause.by == scope.name}
    return with_pausable(look, work, pausable, ours) if may_pause else work


def _as_pausable(row: WaitingRow, job: Job | None) -> WaitingRow:
    """The row with what a pause of its Job would take, if it has a Job that may be paused."""
    return row._replace(done_s=job.pause.ran_s, grace_s=job.grace_s) if job else row


def _marked_pausable(look: Look, *, may_pause: bool) -> dict[Member, tuple[Job, Lineage]]:
    scope, tenants, found = look.scope, set(look.scope.tenants), {}
    for key, job in scope.inventory.jobs.items():
        is_concerned = job.namespace in tenants if may_pause else job.pause.by == scope.name
        if is_concerned and scope.selection.has_template(job.namespace, job.shape):
            lineage = look.lineages.of_job(job)
            if lineage.timing.pausable and not lineage.origin.exempt and _is_keeper(scope, job):
                found[Member(MemberKind.JOB, key)] = job, lineage
    return found


def _admitted_pods(scope: Scope, load: Load) -> Mapping[str, list[str]]:
    """Their keys, by the uid of their controller."""
    parts = defaultdict[str, list[str]](list)
    for key in load.running:
        if pod := scope.inventory.pods.get(key):
            parts[pod.controller_uid].append(key)
    return parts


def _staying(scope: Scope, keys: Iterable[str]) -> list[str]:
    """Those of these pods that are not stopping."""
    return [key for key in keys if scope.inventory.pods[key].dead_s == math.inf]


def _why_not_by_us(job: Job) -> tuple[str, str] | None:
    """The cause and the remedy, where we must not be the one that suspends a Job."""
    if job.is_directed:
        return "another controller decides whether it runs", "remove the annotation"
    if job.applies_suspend:
        return "its manifest sets spec.suspend, so the next apply would conflict with a pause", "leave suspend out"
    return None


def _is_keeper(scope: Scope, job: Job) -> bool:
    pool = scope.pool
    selecting = (each for each in scope.neighbours if each.selection.has_template(job.namespace, job.shape))
    others = (each.reach for each in selecting if each.is_enforcing and pool.of_other(each.reach).covers(job.shape))
    reaches = {reach.resource: reach for reach in (*others, pool.reach)}
    return keeper(reaches, lambda reach: pool.of_other(reach).covers(job.shape)) == scope.spec.resource


def _paused(member: Member, job: Job, lineage: Lineage, amount: float) -> WaitingRow:
    return WaitingRow(
        tenant=job.namespace,
        lineage=lineage,
        amount=amount,
        piece=amount,
        members=(member,),
        waves=job.waves,
        done_s=max(job.pause.ran_s, 1.0),
        grace_s=job.grace_s,
    )
