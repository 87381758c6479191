"""Load in namespaces: the pods that run, the Jobs that our quotas hold, and the room that some of them are owed."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.quota.job_holds import JobState, JobTracker
from cics_operator.enforcers.quota.namespace_load import NamespaceLoad, namespace_loads
from cics_operator.observe.deadlines import Deadlines
from cics_operator.observe.delays import NO_DELAY, Delays, longest_limited_delay_s
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.rows import ObservedWork, WaitingRow
from cics_operator.observe.selection import Scope, largest_start

# Long enough for a gang's remaining pods to arrive by themselves.
_GANG_STALL_S = 120.0
# Room that is kept for one Job can be taken by its neighbours. After this long, all of them are let in.
_KEPT_ROOM_S = 30.0
_DRIVER_STALL_S = 300.0
_MOST_DOUBLINGS = 6


def work_under_quotas(scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
    """The flexible work of the scope's namespaces. One that is left unshaped cannot wait, so its load is inflexible."""
    name, spec, inventory = scope.name, scope.spec, scope.inventory
    selection = replace(scope.selection, namespaces=frozenset(scope.tenants))
    work = ObservedWork(Delays(now_s), memory={})
    pods = AdmittedPods(work, previous)
    loads = namespace_loads(name, spec, inventory, selection, pods, now_s)
    work.inflexible = sum(load.inflexible + load.occupied for load in loads.values())
    jobs: dict[str, list[Job]] = defaultdict(list)
    for job in inventory.jobs.values():
        if selection.has_template(job.namespace, job.shape):
            jobs[job.namespace].append(job)
        elif job.uid in previous.delays.runs:
            # Its namespace may be shaped again before it ends.
            work.delays.runs[job.uid] = previous.delays.runs[job.uid].released(now_s)
    tracker = JobTracker(spec, inventory, Deadlines(spec, inventory, work), previous.delays, previous.memory, now_s)
    largest = largest_start(spec, inventory)
    for namespace in selection.namespaces:
        load = loads[namespace]
        states = _add_jobs(work, spec, tracker, jobs[namespace], load, largest)
        work.memory.update(states)
        for key, pod in load.pods.items():
            if amount := request(pod.shape, spec.resource):
                if state := states.get(pod.controller_uid):
                    pods.add(key, pod, amount, state.progress.job.owner, state.delay, state.deadline.timing.expected_s)
                else:
                    pods.add(key, pod, amount, pod.owner, NO_DELAY, math.nan)
        _add_stalled_drivers(work, spec, namespace, load, previous)
        work.ceilings[namespace] = max(load.team_limit - load.unschedulable, 0.0)
        in_line = 0.0 if namespace in work.floors else sum(size for size in load.next_in_line if size <= largest[0])
        work.unbudgeted[namespace] += load.unschedulable - in_line
        work.findings.extend(_unschedulable_work(load, states))
    work.ended = pods.ended(inventory)
    held = (state.progress.job for state in work.memory.values() if state.delay.is_held)
    work.held_cron_jobs = {f"{job.namespace}/{job.cron_job}" for job in held if job.cron_job}
    return work


def _add_jobs(
    work: ObservedWork,
    spec: ShapingSpec,
    tracker: JobTracker,
    jobs: Sequence[Job],
    load: NamespaceLoad,
    largest: tuple[float, float],
) -> dict[str, JobState]:
    """Adds one namespace's held Jobs and the room that it is owed, and returns its Jobs by uid."""
    placed, stuck = _by_controller(list(load.pods.values())), _by_controller(load.unschedulable_pods)
    states, now_s, owed = {}, work.delays.at_s, None
    for job in jobs:
        pods = [p for p in (*placed[job.uid], *stuck[job.uid]) if job.awaits_terminating or p.dead_s == math.inf]
        states[job.uid] = state = tracker.state_of(job, pods, stuck[job.uid], load)
        if state.delay != NO_DELAY:
            work.delays.runs[job.uid] = state.delay
        if state.obstacle:
            work.findings.append(state.obstacle)
            if state.progress.back_off_until_s > now_s:
                work.changes_s = min(work.changes_s, state.progress.back_off_until_s)
            continue
        piece = state.each * state.missing if job.gang else state.each
        if state.each > largest[0] or piece > largest[1]:
            # It takes no budget. In case we are wrong about the nodes, it is still let in once its time is up.
            if state.delay.is_held and state.has_used_its_delay(now_s):
                work.let_through[job.namespace] += state.each * state.missing
            continue
        kept = _pods_owed(state, len(pods), now_s)
        if kept is not None:
            owed = (owed or 0.0) + kept * state.each
        if state.delay.is_held:
            submitted_s, due_s = state.delay.since_s - state.delay.earlier_s, _due_s(job, pods)
            if kept and kept >= state.missing:
                # Being due would let in all that waits beside it, so it first gets a chance at the room of its own.
                due_s = (state.seen_held_s or now_s) + _KEPT_ROOM_S
                if now_s < due_s:
                    work.changes_s = min(work.changes_s, due_s)
                if now_s < due_s or load.room + 1e-6 >= state.each * kept:
                    continue
            row = WaitingRow(job.namespace, job.owner, state.each * state.missing, submitted_s, piece, due_s)
            work.held.append(state.deadline.applied(row._replace(run=str(job.reference), waves=job.waves)))
        elif job.more_waves and state.delay.total_s(now_s) > longest_limited_delay_s(spec):
            work.overdue[job.namespace] = f"Job {job.namespace}/{job.name}"
    if owed is not None:
        work.floors[jobs[0].namespace] = load.running + owed
    return states


def _by_controller(pods: Sequence[Pod]) -> dict[str, list[Pod]]:
    grouped = defaultdict(list)
    for pod in pods:
        grouped[pod.controller_uid].append(pod)
    return grouped


def _pods_owed(state: JobState, pods: int, now_s: float) -> int | None:
    """How many more pods the Job may have whatever the curve says. 0 keeps the room that it has for its next wave."""
    job = state.progress.job
    if job.hook or state.has_used_its_delay(now_s):
        # By our own list, which is ahead of its status, so that the room never closes between two waves.
        lacking = max(job.wanted - pods, 0) if job.more_waves else max(state.missing, 0)
        return lacking if lacking or job.more_waves else None
    return (min(state.progress.lost_pods, state.missing) or None) if state.delay.is_held else None


def _due_s(job: Job, pods: Sequence[Pod]) -> float:
    return min(pod.created_s for pod in pods) + _GANG_STALL_S if job.gang and pods else math.inf


def _add_stalled_drivers(
    work: ObservedWork, spec: ShapingSpec, namespace: str, load: NamespaceLoad, previous: ObservedWork
) -> None:
    """Adds room for an executor where Spark drivers have none between them, and would keep their own room for ever.

    An executor's size cannot be seen, so the room asked for doubles until one gets in.
    """
    pods, now_s = [pod for pod in load.pods.values() if pod.spark_role], work.delays.at_s
    if not pods or any(pod.spark_role == "executor" for pod in (*pods, *load.unschedulable_pods)):
        return
    key = f"spark/{namespace}"
    work.delays.runs[key] = delay = previous.delays.runs.get(key, NO_DELAY).held(now_s).corrected(now_s, 0.0, 0.0)
    if stalls := min((now_s - delay.since_s) // _DRIVER_STALL_S, _MOST_DOUBLINGS):
        # Outside the budget, since a driver may just be idle and the room then stands empty.
        work.let_through[namespace] += max(1.0, *(request(pod.shape, spec.resource) for pod in pods)) * 2**stalls


def _unschedulable_work(load: NamespaceLoad, jobs: Mapping[str, JobState]) -> Iterator[Finding]:
    for uid, pods in _by_controller(load.unschedulable_pods).items():
        state, pod = jobs.get(uid), pods[0]
        if state is None:
            yield unschedulable(f"Pod {pod.namespace}/{pod.name}", pod)
        elif not (state.obstacle or state.delay.is_held):
            yield unschedulable(f"Job {pod.namespace}/{state.progress.job.name}", pod)
