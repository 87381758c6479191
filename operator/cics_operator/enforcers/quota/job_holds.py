"""Whether our quota is why a Job lacks pods, and what that has cost the Job so far.

A refused pod leaves no object, so this is worked out from the Job's counts, its latest refusal and the room that our
quota has.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.quota.namespace_load import NamespaceLoad
from cics_operator.enforcers.quota.refusals import REFUSALS, Refusal
from cics_operator.observe.deadlines import Deadline, Deadlines
from cics_operator.observe.delays import CLOCK_SLACK_S, JOB_RETRY_S, NO_DELAY, Delay, Delays
from cics_operator.observe.findings import Finding, unschedulable

# A Job that has had room for this long and has not taken it is waiting for something else.
_UPTAKE_S = 1.5 * JOB_RETRY_S
# Kubernetes records only one event in this time for a Job that has had many.
_EVENT_EVERY_S = 300.0
_NOTHING = 5e-4
# The Job controller's wait after a failed pod. It doubles with each failure since the last success.
_FIRST_BACK_OFF_S = 10.0
_LONGEST_BACK_OFF_S = 600.0


class Progress(NamedTuple):
    """What a Job's counts show over time: its back-off, and the pods that it has lost."""

    job: Job
    most_started: int
    """The most pods that it has had running or succeeded."""
    failures_in_a_row: int
    back_off_until_s: float
    newest_pod_s: float
    """By the API server's clock, as the times of refusals are."""

    @property
    def lost_pods(self) -> int:
        """Pods that failed or were evicted, and have not been replaced."""
        return self.most_started - self.job.succeeded - self.job.active

    def caught_up_since(self, before: "Progress") -> bool:
        """Whether it has since created every pod that it lacked then."""
        return self.job.pods_created - before.job.pods_created >= before.job.missing


def _progress_of(job: Job, pods: Sequence[Pod], before: Progress | None, now_s: float) -> Progress:
    """The Job's progress as of now. A failure from before the first observation is taken to be recent."""
    started, newest_pod_s = job.succeeded + job.active, max((pod.created_s for pod in pods), default=0.0)
    if before is None:
        most_started = started + min(job.failed + job.terminating, job.missing)
        new_failures = job.failed if job.missing else 0
        in_a_row, until_s = min(job.failed, 1) if job.succeeded else job.failed, 0.0
    else:
        new_failures = max(0, job.failed - before.job.failed)
        # A pod may start and be lost between two observations.
        most_started = started if job.suspended else max(started + min(new_failures, job.missing), before.most_started)
        in_a_row = new_failures + (before.failures_in_a_row if job.succeeded == before.job.succeeded else 0)
        until_s = min(before.back_off_until_s, now_s + _LONGEST_BACK_OFF_S) if in_a_row else 0.0
        newest_pod_s = max(newest_pod_s, before.newest_pod_s)
    if new_failures and job.backs_off:
        until_s = now_s + min(_FIRST_BACK_OFF_S * 2 ** min(in_a_row - 1, 10), _LONGEST_BACK_OFF_S)
    return Progress(job, most_started, in_a_row, until_s, newest_pod_s)


class JobState(NamedTuple):
    """One Job at one observation."""

    progress: Progress
    delay: Delay
    missing: int
    """The pods that both its status and our own list say it lacks."""
    each: float
    """What one of its pods requests."""
    deadline: Deadline
    obstacle: Finding | None = None
    """What keeps it from starting, if that is not us."""
    seen_held_s: float | None = None
    """While it is held, when this process first saw that."""
    had_room_since_s: float | None = None
    """While it is held, since when our quota has had room for it."""
    refused_by_others_s: float | None = None
    """The time of the refusal behind `obstacle`."""

    def has_used_its_delay(self, now_s: float) -> bool:
        return self.delay.most_s(now_s) >= self.deadline.allowed_s


class JobTracker:
    """Carries the Jobs of the previous observation to this one. `before` is None in a process's first observation."""

    def __init__(
        self,
        spec: ShapingSpec,
        inventory: Inventory,
        deadlines: Deadlines,
        delays: Delays,
        before: dict[str, JobState] | None,
        now_s: float,
    ) -> None:
        self._spec, self._inventory, self._now_s = spec, inventory, now_s
        self._deadlines, self._delays, self._before = deadlines, delays, before
        self._defaults = inventory.default_requests(spec.resource)

    def state_of(self, job: Job, pods: Sequence[Pod], stuck: Sequence[Pod], load: NamespaceLoad) -> JobState:
        """`pods` are those that the Job counts as its own, and `stuck` those of them that no node takes."""
        before, now_s = (self._before or {}).get(job.uid), self._now_s
        progress = _progress_of(job, pods, before.progress if before else None, now_s)
        refusal = self._inventory[REFUSALS].get(job.uid)
        delay = self._delay_so_far(progress, refusal, load)
        # The Job's status trails its pods.
        missing = min(job.missing, job.wanted - len(pods))
        deadline = self._deadlines.of(job.reference, job.reference, job.template_annotations)
        state = JobState(progress, delay, missing, self._size(job, pods, refusal), deadline)
        if before and delay.is_held and progress.job.failed > before.progress.job.failed:
            state = state._replace(delay=delay.released(now_s)) if progress.caught_up_since(before.progress) else state
        if state.missing <= 0 or not state.each:
            return self._released(state, load)

        if refusal and refusal.by_other_quota and not self._is_over(refusal.by_other_quota, state, load):
            refusal = refusal.by_other_quota._replace(at_s=refusal.at_s)
        ours = refusal is not None and self._is_ours(refusal, job)
        refused_by_us = bool(refusal and ours and refusal.at_s > max(progress.newest_pod_s, delay.until_s or 0.0))
        if refusal and not ours and refusal.at_s >= progress.newest_pod_s and not self._is_over(refusal, state, load):
            state = state._replace(obstacle=_refused(job, refusal.message), refused_by_others_s=refusal.at_s)
            return self._released(state, load)
        if obstacle := self._obstacle(state, stuck, load, refused_by_us=refused_by_us and before is None):
            return self._released(state._replace(obstacle=obstacle), load)

        seen_s = min(before.seen_held_s or now_s, now_s) if before and state.delay.is_held else now_s
        if load.room + _NOTHING < state.each * state.missing or (refused_by_us and load.limit is not None):
            return state._replace(delay=state.delay.held(self._held_since_s(job, before)), seen_held_s=seen_s)
        had_room_s = min(before.had_room_since_s or now_s, now_s) if before else now_s
        if before and state.delay.is_held and now_s - had_room_s < _UPTAKE_S:
            return state._replace(had_room_since_s=had_room_s, seen_held_s=seen_s)
        return self._released(state, load)

    def _delay_so_far(self, progress: Progress, refusal: Refusal | None, load: NamespaceLoad) -> Delay:
        """The Job's record, with what must have happened to it while no operator watched."""
        job, newest_s, delays = progress.job, progress.newest_pod_s, self._delays
        delay = delays.runs.get(job.uid) or self._unrecorded(job, progress, load)
        delay = delay.corrected(self._now_s, job.created_s, newest_s)
        if self._before is None:
            refused = refusal and self._is_ours(refusal, job) and refusal.at_s > (delay.until_s or 0.0)
            # Events expire, and a Job that has had many gets few more.
            if refused or (load.limit is None and job.uid in delays.runs):
                delay = delays.with_unwatched_hold(delay, job.started_s, min(newest_s, self._now_s), self._spec.slo)
        if load.limit is None and (lifted_s := delays.unwatched_end_s(self._now_s)) < self._now_s:
            return delay.released(newest_s if delays.at_s - 1 <= newest_s < lifted_s else lifted_s)
        return delay

    def _size(self, job: Job, pods: Sequence[Pod], refusal: Refusal | None) -> float:
        """A real pod has been through webhooks that add containers, and the template has not."""
        resource = self._spec.resource
        return max(
            request(job.shape, resource, self._defaults.get(job.namespace, 0.0)),
            request(pods[0].shape, resource) if pods else 0.0,
            refusal.requested if refusal and refusal.resource.removeprefix("requests.") == resource else 0.0,
        )

    def _is_ours(self, refusal: Refusal, job: Job) -> bool:
        """Any ClusterShaping's quota is, so that two which limit one Job count its delay together."""
        quota = self._inventory.quotas.get(f"{job.namespace}/{refusal.quota}")
        return bool(quota.shaping) if quota else refusal.is_ours

    def _is_over(self, refusal: Refusal, state: JobState, load: NamespaceLoad) -> bool:
        """Whether the team's own quota refused it and has room by now."""
        if refusal.resource.removeprefix("requests.") == self._spec.resource and load.team_room < math.inf:
            return state.each <= load.team_room + _NOTHING
        quota = self._inventory.quotas.get(f"{state.progress.job.namespace}/{refusal.quota}")
        if not (quota and refusal.resource in quota.hard):
            return bool(refusal.resource)
        return quota.used.get(refusal.resource, math.inf) + refusal.requested <= quota.hard[refusal.resource]

    def _obstacle(
        self, state: JobState, stuck: Sequence[Pod], load: NamespaceLoad, *, refused_by_us: bool
    ) -> Finding | None:
        job = state.progress.job
        if load.team_room + _NOTHING < state.each:
            return _refused(job, "its team's own ResourceQuota is used up")
        # A gang's first pods are unschedulable until the rest exist.
        if stuck and not job.gang:
            return unschedulable(f"Job {job.namespace}/{job.name}", stuck[0])
        if self._now_s < state.progress.back_off_until_s and not (state.delay.is_held or refused_by_us):
            problem = f"Job {job.namespace}/{job.name} is in its back-off after a failed pod, and is not held"
            return Finding("BackingOff", job.namespace, problem, "read the failed pod's log")
        return None

    def _unrecorded(self, job: Job, progress: Progress, load: NamespaceLoad) -> Delay:
        """The delay of a Job with no record. Where an earlier process limited it, the record may have been lost."""
        if self._before is not None or load.limit is None or 0 < job.started_s <= self._delays.at_s:
            return NO_DELAY
        if not job.first_wave:
            return Delay(incomplete=not self._delays.at_s)
        return Delay(0.0, job.started_s, progress.newest_pod_s) if progress.newest_pod_s > job.started_s else NO_DELAY

    def _held_since_s(self, job: Job, before: JobState | None) -> float:
        """When a hold that is seen only now began. In doubt it is the earlier time, which lets the Job in sooner."""
        if before is None and self._before is None:
            since_s = max(job.started_s, self._delays.at_s) if job.first_wave or self._delays.at_s else self._now_s
        elif before is None:
            since_s = job.started_s if job.first_wave and job.uid not in self._delays.runs else self._now_s
        elif before.refused_by_others_s is not None:
            since_s = max(before.refused_by_others_s, self._now_s - _EVENT_EVERY_S)
        else:
            # Our clock may be behind the API server's.
            return max(self._now_s, job.created_s, before.progress.newest_pod_s)
        return max(min(since_s, self._now_s), job.created_s)

    def _released(self, state: JobState, load: NamespaceLoad) -> JobState:
        """Ends a hold when the pod that ended it was created, or else now."""
        if not state.delay.is_held:
            return state
        last_s, newest_s = self._delays.at_s, state.progress.newest_pod_s
        before = (self._before or {}).get(state.progress.job.uid)
        is_new = newest_s >= last_s - CLOCK_SLACK_S and not (before and before.progress.newest_pod_s == newest_s)
        until_s = min(max(newest_s, last_s), self._now_s) if is_new else self._now_s
        return state._replace(delay=state.delay.released(until_s))


def _refused(job: Job, cause: str) -> Finding:
    problem = f"Job {job.namespace}/{job.name} is refused by something other than cics, and is not held ({cause})"
    return Finding("UnrelatedRefusal", job.namespace, problem, "correct that, or delete the Job")
