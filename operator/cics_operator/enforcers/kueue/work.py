"""Load in Kueue's ClusterQueues, where both admitted and held work are Workloads."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Mapping

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount, brief
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.kueue import legacy
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    CLUSTER_QUEUES,
    LOCAL_QUEUES,
    RESOURCE,
    WORKLOADS,
    Workload,
    check_name,
    shaping_of,
)
from cics_operator.enforcers.limits import keeper
from cics_operator.enforcers.pausing import work as pausing
from cics_operator.observe.deadlines import Deadlines
from cics_operator.observe.delays import LONGEST_GAP_S, NO_DELAY, Delay, Delays
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.rows import ObservedWork, RunningRow, WaitingRow
from cics_operator.observe.selection import Scope

# Kueue's words for a lack of quota that passes.
_ONLY_FULL = re.compile(r"insufficient unused quota for (\S+)")
_FIRST_POD_S = 120.0
_RUN_PREFIX = "run "


def work_under_queues(scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
    """The Workloads of the scope's queues."""
    name, spec, inventory = scope.name, scope.spec, scope.inventory
    work = ObservedWork(Delays(now_s), memory={})
    deadlines, defaults = Deadlines(spec, inventory, work), inventory.default_requests(spec.resource)
    specs = {queue: legacy.original_spec(inventory[CLUSTER_QUEUES][queue], name) for queue in scope.tenants}
    work.ceilings = {queue: _ceiling(specs[queue], spec.resource) for queue in specs}
    stuck = defaultdict[str, list[Pod]](list)
    for pod in (pod for pod in inventory.pods.values() if pod.unschedulable and not pod.node):
        stuck[pod.controller_uid].append(pod)
    for key, workload in inventory[WORKLOADS].items():
        namespace, owner = workload.reference.namespace, workload.owned_by
        local = inventory[LOCAL_QUEUES].get(f"{namespace}/{workload.local_queue}")
        queue = workload.reserved_in or (local.cluster_queue if local else "")
        job = inventory.jobs_by_uid.get(owner.uid) if owner else None
        run = (step_of := workload.step_of(job and job.owned_by)) and f"{_RUN_PREFIX}{namespace}/{step_of}"
        if (delay := _delay(key, run, workload, scope, previous, now_s)) != NO_DELAY:
            work.delays.runs[_record_key(key, workload)] = delay
            if run:
                _keep_longer(work.delays, run, delay)
        if queue not in specs or (workload.held_by not in ("", name) and not workload.active):
            continue
        plain, author = owner is not None and owner.kind == "Pod", job.owner if job else workload.owner
        deadline = deadlines.of(
            job.reference if job else workload.reference, None if plain else owner, *workload.annotations
        )
        pausable = deadline.timing.pausable and _is_pausable(scope, work, key, queue, plain)
        if workload.reserved_in and workload.active and not workload.awaits(name):
            if used := workload.usage.get(spec.resource):
                started_s = _started_s(key, workload, previous, now_s)
                if job and (job.uid in stuck or now_s - started_s > _FIRST_POD_S):
                    used = max(used - _unplaced(work, queue, job, stuck, spec.resource), 0.0)
                times = started_s - delay.total_s(now_s), started_s
                work.admitted[key] = RunningRow(
                    queue, author, used, *times, True, expected_s=deadline.timing.expected_s
                )
                if pausable and workload.admitted_s and used and _keeper(scope, workload, queue) == name:
                    pausing.add_running(work, key, [key], workload.pause, delay, deadline, job.waves if job else 1)
            continue

        size = workload.requested(spec.resource, defaults.get(namespace, 0.0))
        if plain and size:
            problem = f"Workload {key} is of plain pods, which deactivating it would delete, so it is not held"
            work.findings.append(
                Finding("PlainPods", queue, problem, "submit a Job, or use enforcement: SchedulingGate")
            )
        elif cause := _obstacle(workload, spec.resource, size, work.ceilings[queue], specs[queue]):
            problem = f"Workload {key} could not be admitted without cics either, and is not held ({cause})"
            work.findings.append(Finding("UnrelatedRefusal", queue, problem, "correct that, or delete its Job"))
        elif size and not (job and job.hook) and _keeper(scope, workload, queue) == name:
            submitted_s = delay.since_s - delay.earlier_s if delay.is_held else now_s - delay.total_s(now_s)
            due_s = submitted_s if delay.incomplete else math.inf
            row = WaitingRow(queue, author, size, submitted_s, size, due_s, run=_title(key, job), members=(key,))
            row = row._replace(waves=job.waves if job else 1, done_s=workload.pause.ran_s if pausable else math.nan)
            work.held.append(deadline.applied(row))
            if job and job.cron_job and delay.is_held:
                work.held_cron_jobs.add(f"{namespace}/{job.cron_job}")
            continue
        work.passing[key] = "NotLimited"

    # Pods do not name their Workload, so the inflexible part is what admitted Workloads do not account for.
    live = sum(request(pod.shape, spec.resource) for pod in inventory.pods.values() if pod.node and pod.dead_s > now_s)
    work.inflexible = max(0.0, live - sum(row.amount for row in work.admitted.values()))
    work.ended = [
        row for key, row in previous.admitted.items() if key not in work.admitted and key not in inventory[WORKLOADS]
    ]
    pausing.note_interrupted(work, previous, {row.members[0] for row in work.held})
    pausing.keep_room(work)
    _keep_runs(work.delays, previous.delays, inventory.jobs_by_uid)
    return work


def _record_key(key: str, workload: Workload) -> str:
    """A Job's record outlasts its Workload, which may be deactivated by its user or made anew."""
    return owner.uid if (owner := workload.owned_by) and owner.kind == "Job" else key


def _keep_runs(delays: Delays, before: Delays, jobs: Container[str]) -> None:
    """Keeps each Job's record, and for each run that of the step that has lost most, once its Workload has gone."""
    for run, delay in before.runs.items():
        is_recent = run.startswith(_RUN_PREFIX) and delays.at_s - (delay.until_s or delays.at_s) < LONGEST_GAP_S
        if is_recent or (run in jobs and run not in delays.runs):
            _keep_longer(delays, run, delay.released(before.unwatched_end_s(delays.at_s)))


def _keep_longer(delays: Delays, run: str, delay: Delay) -> None:
    if delay.most_s(delays.at_s) > delays.runs.get(run, NO_DELAY).most_s(delays.at_s):
        delays.runs[run] = delay


def _is_pausable(scope: Scope, work: ObservedWork, key: str, queue: str, plain: bool) -> bool:
    """For a Workload that says that it is. Where it is not, there is a finding."""
    inventory, owner = scope.inventory, scope.inventory[WORKLOADS][key].owned_by
    name = f"{owner.namespace}/{owner.name}" if owner else ""
    # A TrainJob's Jobs belong to a JobSet of its name.
    jobs = filter(None, (inventory.jobs.get(name), *inventory.jobs_by_owner.get(name, ())))
    why = ("it is of plain pods, which would be deleted", "submit a Job") if plain else None
    if owner and owner.kind == "AppWrapper":
        why = "cics cannot tell whether what an AppWrapper holds would survive a pause", "submit that by itself"
    if why := why or pausing.why_not_pausable(scope, jobs):
        work.findings.append(pausing.not_pausable(f"Workload {key}", queue, why))
    return why is None


def _delay(key: str, run: str, workload: Workload, scope: Scope, previous: ObservedWork, now_s: float) -> Delay:
    """Only the time for which we keep it deactivated, or keep its check waiting, counts, after its run's so far."""
    last_s, watched = previous.delays.at_s, previous.memory is not None
    delay = previous.delays.runs.get(_record_key(key, workload), NO_DELAY)
    if delay == NO_DELAY and run:
        so_far = previous.delays.runs.get(run, NO_DELAY)
        inherited = Delay(so_far.total_s(last_s), incomplete=so_far.incomplete)
        if workload.admitted_s is None:
            delay = inherited
        elif not watched and workload.admitted_s > last_s > 0:
            # It may have waited for our check until the release job came.
            waited = workload.created_s, min(workload.admitted_s, now_s)
            delay = previous.delays.with_unwatched_hold(inherited, *waited, scope.spec.slo)
    delay = delay.corrected(now_s, workload.created_s, workload.admitted_s or 0.0)
    if (workload.held_by == scope.name and not workload.active) or workload.awaits(scope.name):
        if not delay.is_held and any(row.key == key for row in previous.pausable):
            delay = pausing.with_redoing(delay)
        return delay.held(min(max(last_s, workload.created_s), now_s))
    return delay.released(previous.delays.unwatched_end_s(now_s))


def _unplaced(work: ObservedWork, queue: str, job: Job, stuck: Mapping[str, list[Pod]], resource: str) -> float:
    """What an admitted Job has been given and cannot use, which therefore takes no budget."""
    if pods := stuck.get(job.uid):
        work.findings.append(unschedulable(str(job.reference), pods[0])._replace(tenant=queue))
        return sum(request(pod.shape, resource) for pod in pods if f"Insufficient {resource}" not in pod.unschedulable)
    if job.missing and not job.pods_created:
        problem = f"{job.reference} is admitted and has no pod, so it takes no budget"
        work.findings.append(Finding("UnrelatedRefusal", queue, problem, "see its events"))
        return math.inf
    return 0.0


def _started_s(key: str, workload: Workload, previous: ObservedWork, now_s: float) -> float:
    """When it started by our clock, which will date its end too and may be ahead of the API server's."""
    if known := previous.admitted.get(key):
        # A start that a wrong clock left in the future would count as late on every day of its run.
        return min(known.started_s, max(now_s, workload.admitted_s or 0.0))
    return min(max(workload.admitted_s or now_s, 0.0 if previous.memory is None else previous.delays.at_s), now_s)


def _title(key: str, job: Job | None) -> str:
    return str(job.reference) if job else f"Workload {key}"


def _keeper(scope: Scope, workload: Workload, queue: str) -> str | None:
    checks, listed = scope.inventory[ADMISSION_CHECKS], scope.inventory[CLUSTER_QUEUES][queue].checks
    others = (name for name in listed if name != check_name(scope.name) and name in checks and checks[name].ours)
    if not (resources := {shaping_of(name): checks[name].annotations.get(RESOURCE, "") for name in others}):
        return scope.name
    return keeper(resources | {scope.name: scope.spec.resource}, workload.requested) or scope.name


def _ceiling(queue: Json, resource: str) -> float:
    """The most that the queue can admit, with what it may borrow."""
    flavors = (flavor for group in queue.get("resourceGroups", ()) for flavor in group["flavors"])
    quotas = [quota for flavor in flavors for quota in flavor["resources"] if quota["name"] == resource]
    borrowed = (amount(quota["borrowingLimit"]) if "borrowingLimit" in quota else math.inf for quota in quotas)
    return sum(amount(quota["nominalQuota"]) for quota in quotas) + (sum(borrowed) if queue.get("cohortName") else 0.0)


def _obstacle(workload: Workload, resource: str, size: float, most: float, queue: Json) -> str | None:
    """Why the queue would not admit the Workload, however long it waited."""
    if queue.get("stopPolicy", "None") != "None":
        return "its ClusterQueue is stopped"
    if size > most + 1e-6:
        return f"it needs {size:g} {resource}, and its ClusterQueue allows {most:g}"
    return brief(workload.refusal) if workload.refusal and not _ONLY_FULL.search(workload.refusal) else None
