"""Which running Jobs may be paused, and the paused ones as waiting work. Pure."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from cics_engine.adaptive.pausing import REDONE_S
from cics_engine.spec.shaping import Strategy
from cics_operator.cluster.pauses import Pause
from cics_operator.cluster.pods import request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.limits import keeper
from cics_operator.enforcers.release_job import RELEASE_JOBS
from cics_operator.observe.deadlines import Deadline, Deadlines
from cics_operator.observe.delays import Delay
from cics_operator.observe.findings import Finding
from cics_operator.observe.rows import ObservedWork, PausableRow, RunningRow, WaitingRow
from cics_operator.observe.selection import Scope

KEY_PREFIX = "Job "
"""Tells a Job's key from that of a pod or Workload."""


def why_not_pausable(scope: Scope, jobs: Iterable[Job]) -> tuple[str, str] | None:
    """The cause and the remedy, where work that says it is pausable must not be paused. It consists of these Jobs."""
    spec, release_jobs = scope.spec, scope.inventory[RELEASE_JOBS].values()
    liftable = any("Pausing" in job.lifts and not job.trouble for job in release_jobs)
    if not liftable and (release_jobs or spec.cluster):
        return "the release job could not resume it", "upgrade the chart with pausing.enabled=true"
    if spec.strategy is not Strategy.ADAPTIVE or spec.curve.max_step is not None:
        return "only Adaptive without curve.maxStep pauses work", "change the spec, or remove the annotation"
    for job in jobs:
        if job.fails_on_pause:
            return "its podFailurePolicy could fail it for a pod that a pause deletes", "remove the rules that fail it"
        if job.is_work_queue:
            return "it has no completions, so one pod's success would end it during a pause", "set spec.completions"
        cron_job = scope.inventory.cron_jobs.get(f"{job.namespace}/{job.cron_job}")
        if cron_job and cron_job.concurrency == "Replace":
            return "its CronJob would replace it while it is paused", "set concurrencyPolicy to Allow"
    return None


def not_pausable(subject: str, tenant: str, why: tuple[str, str]) -> Finding:
    return Finding("NotPausable", tenant, f"{subject} is never paused, because {why[0]}", why[1])


def add_running(
    work: ObservedWork, key: str, parts: list[str], pause: Pause, delay: Delay, deadline: Deadline, waves: int
) -> None:
    """Enters work whose `parts` all run as pausable."""
    now_s, rows = work.delays.at_s, [work.admitted[part] for part in parts]
    resumed_s = max(row.started_s for row in rows)
    earlier_s = max(pause.ran_s - REDONE_S, 0.0)
    work.admitted |= {part: row._replace(earlier_s=earlier_s) for part, row in zip(parts, rows, strict=True)}
    if not delay.incomplete:
        done_s = max(earlier_s + now_s - resumed_s, pause.ran_s)
        submitted_s, amount = now_s - delay.total_s(now_s), sum(row.amount for row in rows)
        row = PausableRow(
            rows[0].tenant, rows[0].owner, amount, submitted_s, math.inf, done_s, resumed_s, key, (*parts,)
        )
        work.pausable.append(deadline.applied(row._replace(waves=waves)))


def keep_room(work: ObservedWork) -> None:
    """Pauses nothing, and resumes what is paused, in a tenant whose own quota cannot fit all its work.

    Other work would take the room, and the paused work would then wait for as long as that runs.
    """
    if not work.pausable and not any(row.done_s > 0 for row in work.held):
        return
    wanted = defaultdict[str, float](float)
    rows: list[RunningRow | WaitingRow] = [*work.admitted.values(), *work.held]
    for row in rows:
        wanted[row.tenant] += row.amount
    crowded = {tenant for tenant, ceiling in work.ceilings.items() if wanted[tenant] > ceiling + 1e-6}
    work.pausable = [row for row in work.pausable if row.tenant not in crowded]
    work.held = [
        row._replace(due_s=row.submitted_s) if row.done_s > 0 and row.tenant in crowded else row for row in work.held
    ]


def note_interrupted(work: ObservedWork, previous: ObservedWork, paused: set[str]) -> None:
    """Marks the rows that stop because the work with these keys was paused, so that no length is learned from them."""
    for part in (part for row in previous.pausable if row.key in paused for part in row.parts):
        before = previous.admitted.get(part)
        if part in work.admitted:
            work.admitted[part] = work.admitted[part]._replace(earlier_s=math.nan)
        elif before:
            work.ended = [*(row for row in work.ended if row is not before), before._replace(earlier_s=math.nan)]


def add_jobs(scope: Scope, previous: ObservedWork, work: ObservedWork) -> None:
    """Completes an observation of pods with the Jobs that we pause ourselves."""
    deadlines, tenants, found = Deadlines(scope.spec, scope.inventory, work), set(scope.tenants), []
    for job in scope.inventory.jobs.values():
        if job.namespace in tenants and not job.hook and scope.selection.has_template(job.namespace, job.shape):
            deadline = deadlines.of(None, job.reference, job.template_annotations)
            found += [(job, deadline)] if deadline.timing.pausable and _is_keeper(scope, job) else []
    if not found:
        return
    parts, progress = defaultdict[str, list[str]](list), {}
    for key, row in work.admitted.items():
        if row.ran and (pod := scope.inventory.pods.get(key)) and pod.dead_s == math.inf:
            parts[pod.controller_uid].append(key)
    for job, deadline in found:
        directed = "another controller decides whether it runs", "remove the annotation"
        if why := directed if job.is_directed else why_not_pausable(scope, [job]):
            work.findings.append(not_pausable(str(job.reference), job.namespace, why))
        elif job.suspended and job.pause.by == scope.name:
            work.held.append(deadline.applied(_paused(scope, job, previous, work)))
        elif not job.suspended:
            progress[str(job.reference)] = job.pause.ran_s
            if len(parts[job.uid]) == job.wanted > 0:
                delay = work.delays.runs.get(job.uid) or Delay(incomplete=job.pause.ran_s > 0)
                add_running(work, str(job.reference), parts[job.uid], job.pause, delay, deadline, job.waves)
    work.held = [row._replace(done_s=progress[row.run]) if row.run in progress else row for row in work.held]
    note_interrupted(work, previous, {str(job.reference) for job, _ in found if job.pause.by == scope.name})
    keep_room(work)


def _is_keeper(scope: Scope, job: Job) -> bool:
    others = (resource for resource, selection in scope.beside if selection.has_template(job.namespace, job.shape))
    resources = {resource: resource for resource in (*others, scope.spec.resource)}
    return keeper(resources, partial(request, job.shape)) == scope.spec.resource


def _paused(scope: Scope, job: Job, previous: ObservedWork, work: ObservedWork) -> WaitingRow:
    now_s, key = work.delays.at_s, str(job.reference)
    delay = previous.delays.runs.get(job.uid) or Delay(incomplete=not previous.delays.at_s)
    if not delay.is_held:
        delay = with_redoing(delay).held(min(previous.delays.at_s or now_s, now_s))
    work.delays.runs[job.uid] = delay
    amount = job.at_once * request(job.shape, scope.spec.resource)
    submitted_s = delay.since_s - delay.earlier_s
    due_s = delay.since_s if delay.incomplete else math.inf
    row = WaitingRow(job.namespace, job.owner, amount, submitted_s, amount, due_s, key, members=(key,))
    return row._replace(waves=job.waves, done_s=max(job.pause.ran_s, 1.0))


def with_redoing(delay: Delay) -> Delay:
    """A run's delay as a pause begins. What it will do again is lost too."""
    return delay._replace(earlier_s=delay.earlier_s + REDONE_S)
