"""Load in namespaces whose pods wait behind our gate: what runs, what waits, and what must pass at once."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from cics_engine.spec.shaping import Mode
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.gate.claims import Claim, claims_on, is_gated, keeper_of
from cics_operator.enforcers.gate.hazards import may_wait
from cics_operator.observe.deadlines import Deadline, Deadlines
from cics_operator.observe.delays import LONGEST_GAP_S, NO_DELAY, Delay, Delays
from cics_operator.observe.findings import unschedulable
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.rows import ObservedWork, WaitingRow
from cics_operator.observe.selection import Scope, largest_start

# Passing a gate takes a moment, which alone is not worth a record.
_WORTH_KEEPING_S = 60.0


class _Losses(NamedTuple):
    """What a Job has lost of the pods that we had released."""

    failed: int
    lost: frozenset[str] = frozenset()
    """Its pods that were seen terminating."""
    failed_since: int = 0
    replaced: frozenset[str] = frozenset()


def work_under_gates(scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
    return _Observer(scope, previous, now_s).observed()


class _Observer:
    def __init__(self, scope: Scope, previous: ObservedWork, now_s: float) -> None:
        self._scope, self._previous, self._now_s = scope, previous, now_s
        self._resource, self._inventory, self._jobs = scope.spec.resource, scope.inventory, scope.inventory.jobs_by_uid
        self._selection = replace(scope.selection, namespaces=frozenset(scope.tenants))
        self._work = ObservedWork(Delays(now_s), memory={})
        self._pods, self._deadlines = (
            AdmittedPods(self._work, previous),
            Deadlines(scope.spec, scope.inventory, self._work),
        )
        self._largest_pod = largest_start(scope.spec, scope.inventory)[0]
        self._claims: dict[str, dict[str, Claim]] = {}
        self._started_gangs: set[str] = set()

    def observed(self) -> ObservedWork:
        work, gated, released = self._work, [], []
        for key, pod in self._inventory.pods.items():
            if pod.dead_s <= self._now_s:
                continue
            if pod.gated and is_gated(pod):
                gated += [(key, pod)] if pod.dead_s == math.inf else []
            elif self._selection.has_pod(pod.namespace, pod.shape) and not pod.shape.restarts_for_ever:
                released.append((key, pod))
            elif pod.node:
                work.inflexible += request(pod.shape, self._resource)
        self._note_started(released)
        self._add_waiting(gated)
        if self._previous.memory is None and self._scope.spec.mode is Mode.ENFORCE:
            self._add_unwatched_holds([pod for _, pod in released])
        self._add_running(released)
        self._keep_delays()
        work.ended = self._pods.ended(self._inventory)
        return work

    def _run_of(self, pod: Pod) -> str:
        """The key of its delay. A Job that a workflow made belongs to that workflow."""
        if pod.run.name:
            return f"{pod.namespace}/{pod.run.name}"
        job = self._jobs.get(pod.controller_uid)
        if job and job.owned_by and not job.cron_job:
            return f"{pod.namespace}/{job.owned_by.uid}"
        if pod.controller_kind == "Job":
            return pod.controller_uid
        return (
            f"{pod.namespace}/{pod.controller_uid}"
            if pod.controller_uid
            else f"{pod.name}.{pod.namespace}@{pod.created_s}"
        )

    def _gang_of(self, pod: Pod) -> str:
        if pod.run.gang:
            return f"{pod.namespace}/{pod.run.gang}"
        return job.uid if (job := self._jobs.get(pod.controller_uid)) and job.gang else ""

    def _note_started(self, released: list[tuple[str, Pod]]) -> None:
        """Notes the gangs that run, and the pods that each Job has lost since it first ran one."""
        before, memory = self._previous.memory or {}, self._work.memory
        for uid, losses in before.items():
            if job := self._jobs.get(uid):
                memory[uid] = losses._replace(failed_since=job.failed - losses.failed)
        for key, pod in released:
            self._started_gangs.add(self._gang_of(pod))
            if job := self._jobs.get(pod.controller_uid):
                losses = memory.get(job.uid) or memory.setdefault(job.uid, _Losses(job.failed))
                if pod.dead_s < math.inf:
                    memory[job.uid] = losses._replace(lost=losses.lost | {key})
        self._started_gangs.discard("")

    def _add_waiting(self, gated: list[tuple[str, Pod]]) -> None:
        work, together = self._work, defaultdict[str, list[tuple[str, Pod, Deadline]]](list)
        since, jobs = dict[str, float](), defaultdict[str, set[str]](set)
        for key, pod in gated:
            if (keeper := keeper_of(pod, self._claims_on(pod.namespace))) not in (None, self._scope.name):
                continue
            job, run = self._jobs.get(pod.controller_uid), self._run_of(pod)
            subject = (
                job.reference
                if job
                else Reference("v1", "Pod", pod.namespace, pod.name, pod.gated.uid if pod.gated else "")
            )
            deadline = self._deadlines.of(subject, pod.gated and pod.gated.owner, pod.annotations)
            if reason := self._reason_to_pass(key, pod, job, run) if keeper else "NotLimited":
                work.passing[key] = reason
            else:
                together[self._gang_of(pod) or key].append((key, pod, deadline))
                since[run] = min(since.get(run, math.inf), pod.created_s)
                jobs[run].update([job.uid] if job else ())
        for run, created_s in since.items():
            self._hold(run, jobs[run], created_s)
        for members in together.values():
            self._add_row(members)

    def _hold(self, run: str, jobs: set[str], created_s: float) -> None:
        """Records a run as held. Its Jobs share the record, since pausing and other enforcers know only them."""
        keys, before = (run, *jobs), self._previous.delays
        known = (before.runs[key] for key in keys if key in before.runs)
        delay = max(known, key=lambda each: each.most_s(before.at_s), default=None) or self._unrecorded(run)
        # A hold that the last pass did not see is no older than that, whatever the API server's clock says.
        delay = delay.held(min(max(created_s, before.at_s), self._now_s))
        self._work.delays.runs.update(dict.fromkeys(keys, delay.corrected(self._now_s, created_s, 0.0)))

    def _unrecorded(self, run: str) -> Delay:
        """With no stored record at all, a Job in a later wave may have lost any amount already."""
        job = self._jobs.get(run)
        return Delay(incomplete=bool(job and not job.first_wave and not self._previous.delays.at_s))

    def _add_row(self, members: list[tuple[str, Pod, Deadline]]) -> None:
        key, pod, _ = members[0]
        job, delay = self._jobs.get(pod.controller_uid), self._work.delays.runs[self._run_of(pod)]
        amount = sum(request(each.shape, self._resource) for _, each, _ in members)
        title = f"{pod.run.name} in {pod.namespace}" if pod.run.name else str(job.reference) if job else f"Pod {key}"
        row = WaitingRow(
            pod.namespace,
            job.owner if job else pod.owner,
            amount,
            delay.since_s - delay.earlier_s,
            amount,
            delay.since_s if delay.incomplete else math.inf,
            title,
            waves=job.waves if job else 1,
            members=tuple(member[0] for member in members),
        )
        # A gang goes by its most urgent member.
        urgent = min((member[2] for member in members), key=lambda each: (each.allowed_s, each.timing.finish_by_s))
        self._work.held.append(urgent.applied(row))
        if job and job.cron_job:
            self._work.held_cron_jobs.add(f"{job.namespace}/{job.cron_job}")

    def _claims_on(self, namespace: str) -> dict[str, Claim]:
        """Those of others as they stand, and our own as it is about to."""
        if namespace not in self._claims:
            name, spec = self._scope.name, self._scope.spec
            self._claims[namespace] = claims = claims_on(self._inventory.namespaces.get(namespace))
            claims.pop(name, None)
            if namespace in self._selection.namespaces and spec.mode is Mode.ENFORCE:
                claims[name] = Claim(spec.resource, spec.flexible.priority_classes, {})
        return self._claims[namespace]

    def _reason_to_pass(self, key: str, pod: Pod, job: Job | None, run: str) -> str:
        if pod.shape.restarts_for_ever:
            return "Service"
        if pod.run.exempt or (job and job.hook):
            return pod.run.exempt or "Hook"
        if pod.gated and any(gate.startswith("kueue.x-k8s.io/") for gate in pod.gated.gates):
            return "ManagedByKueue"
        submits_to_ray = job and job.owned_by and job.owned_by.kind == "RayJob"
        if submits_to_ray or run in self._started_gangs or self._gang_of(pod) in self._started_gangs:
            return "GangIsRunning"
        if not may_wait(pod, self._inventory.namespaces[pod.namespace]):
            return "ClientGivesUp"
        if request(pod.shape, self._resource) > self._largest_pod:
            return "TooLarge"
        if job and (losses := self._work.memory.get(job.uid)):
            owed = max(len(losses.lost), losses.failed_since) - len(losses.replaced)
            if key in losses.replaced or owed > 0:
                self._work.memory[job.uid] = losses._replace(replaced=losses.replaced | {key})
                return "Replacement"
        return ""

    def _add_running(self, released: list[tuple[str, Pod]]) -> None:
        work, previous, stuck = self._work, self._previous, set[str]()
        for key, pod in released:
            run, job = self._run_of(pod), self._jobs.get(pod.controller_uid)
            if run not in work.delays.runs and (delay := previous.delays.runs.get(run)):
                work.delays.runs[run] = self._released(delay)
            if not (amount := request(pod.shape, self._resource)):
                continue
            in_line = (
                not pod.node and amount <= self._largest_pod and self._pods.is_next_in_line(key, pod, self._resource)
            )
            if not in_line and self._pods.is_stuck(key, pod):
                work.inflexible += amount if pod.node else 0.0
                if run not in stuck:
                    work.findings.append(unschedulable(str(job.reference) if job else f"Pod {key}", pod))
                stuck.add(run)
                continue
            delay, expected_s, released_s = work.delays.runs.get(run, NO_DELAY), math.nan, 0.0
            if key not in previous.admitted:
                known = self._inventory.owners.get(pod.controller_uid)
                own = (pod.annotations, known.annotations) if known else (pod.annotations,)
                expected_s = self._deadlines.of(None, job.reference if job else None, *own).timing.expected_s
                released_s = (delay.until_s or 0.0) if delay.since_s <= pod.created_s + 1 else 0.0
            self._pods.add(key, pod, amount, job.owner if job else pod.owner, delay, expected_s, released_s)

    def _add_unwatched_holds(self, released: list[Pod]) -> None:
        """A pod that is newer than the stored record may have waited unseen until the release job came."""
        before, runs, scope = self._previous.delays, self._work.delays.runs, self._scope
        newer = (pod for pod in released if pod.created_s > before.at_s)
        for pod in sorted(newer, key=lambda pod: -pod.created_s):
            run, job = self._run_of(pod), self._jobs.get(pod.controller_uid)
            may_wait_again = (job and job.more_waves) or "/" in run
            is_claimed = scope.name in claims_on(self._inventory.namespaces.get(pod.namespace))
            if may_wait_again and not is_claimed and run not in runs:
                delay = before.runs.get(run, NO_DELAY)
                delay = before.with_unwatched_hold(delay, (job or pod).created_s, self._now_s, scope.spec.slo)
                if delay != NO_DELAY:
                    runs[run] = self._released(delay)

    def _released(self, delay: Delay) -> Delay:
        return delay.released(self._previous.delays.unwatched_end_s(self._now_s))

    def _keep_delays(self) -> None:
        """Keeps the records of runs that have no pod now, and may have another."""
        for uid, job in () if self._previous.delays.at_s else self._jobs.items():
            if job.namespace in self._selection.namespaces and job.pods_created and (job.more_waves or job.missing):
                # With no stored record at all, a Job that is under way may have lost any amount already.
                self._work.delays.runs.setdefault(uid, Delay(incomplete=True))
        for run, delay in self._previous.delays.runs.items():
            if run not in self._work.delays.runs:
                delay = self._released(delay)
                recent = self._now_s - (delay.until_s or 0.0) < LONGEST_GAP_S
                if run in self._jobs or ("/" in run and recent and delay.most_s(self._now_s) > _WORTH_KEEPING_S):
                    self._work.delays.runs[run] = delay
