"""Whether our quota is why a Job lacks pods.

A refused pod leaves no object, so this is worked out from the Job's counts, its latest refusal and the room that our
quota has.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.quota.namespace_load import NamespaceLoad
from cics_operator.enforcers.quota.refusals import REFUSALS, Refusal
from cics_operator.observe.delays import Sighting
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.lineage import JOB_RETRY_S
from cics_operator.observe.look import Look

# A Job that has had room for this long and has not taken it is waiting for something else.
_UPTAKE_S = 1.5 * JOB_RETRY_S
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
    missing: int
    """The pods that both its status and our own list say it lacks."""
    each: float
    """What one of its pods requests."""
    obstacle: Finding | None = None
    """What keeps it from starting, if that is not us."""
    held_since_s: float | None = None
    """While it is held, when this process first saw that."""
    had_room_since_s: float | None = None
    """While it is held, since when our quota has had room for it."""
    refused_by_others_s: float = math.inf
    """The time of the refusal behind `obstacle`, if that is one."""
    released_s: float = 0.0
    """When this process last saw a hold of it end."""

    @property
    def is_held(self) -> bool:
        return self.held_since_s is not None


class JobTracker:
    """Carries the Jobs of the previous observation, which are by uid, to this one."""

    def __init__(self, look: Look, before: Mapping[str, JobState]) -> None:
        self._spec, self._inventory, self._now_s = look.scope.spec, look.scope.inventory, look.now_s
        self._delays, self._before, self._previous = look.delays, before, look.previous
        self._defaults = self._inventory.default_requests(self._spec.resource)

    def state_of(self, job: Job, pods: Sequence[Pod], stuck: Sequence[Pod], load: NamespaceLoad) -> JobState:
        """`pods` are those that the Job counts as its own, and `stuck` those of them that no node takes."""
        before, now_s = self._before.get(job.uid), self._now_s
        progress = _progress_of(job, pods, before.progress if before else None, now_s)
        refusal, was_held = self._inventory[REFUSALS].get(job.uid), self._was_held(progress, before)
        # The Job's status trails its pods.
        missing = min(job.missing, job.wanted - len(pods))
        released_s = (now_s if before.is_held else before.released_s) if before else 0.0
        free = JobState(progress, missing, self._size(job, pods, refusal), released_s=released_s)
        if missing <= 0 or not free.each:
            return free

        if refusal and refusal.by_other_quota and not self._is_over(refusal.by_other_quota, free, load):
            refusal = refusal.by_other_quota._replace(at_s=refusal.at_s)
        ours, earlier_s = refusal is not None and self._is_ours(refusal, job), before.released_s if before else 0.0
        refused_by_us = bool(refusal and ours and refusal.at_s > max(progress.newest_pod_s, earlier_s))
        if refusal and not ours and refusal.at_s >= progress.newest_pod_s and not self._is_over(refusal, free, load):
            return free._replace(obstacle=_refused(job, refusal.message), refused_by_others_s=refusal.at_s)
        if obstacle := self._obstacle(free, stuck, load, is_held=was_held or (refused_by_us and before is None)):
            return free._replace(obstacle=obstacle)

        since_s = min(before.held_since_s or now_s, now_s) if before and was_held else now_s
        held = free._replace(held_since_s=since_s, released_s=earlier_s)
        if load.room + _NOTHING < free.each * missing or (refused_by_us and load.limit is not None):
            return held
        had_room_s = min(before.had_room_since_s or now_s, now_s) if before else now_s
        # A limit that went while we were not looking may have gone long ago.
        room_s = now_s - (had_room_s if load.limit is not None else min(had_room_s, self._delays.at_s))
        is_about_to_start = before is not None and was_held and room_s < _UPTAKE_S
        return held._replace(had_room_since_s=had_room_s) if is_about_to_start else free

    def sighting(self, state: JobState) -> Sighting:
        job, newest_s = state.progress.job, state.progress.newest_pod_s
        run, before = self._inventory.run_of(job), self._before.get(job.uid)
        if not state.is_held:
            has_new_pod = before is not None and newest_s > before.progress.newest_pod_s
            return Sighting(run, held=False, ended_s=newest_s if has_new_pod else math.inf)
        if before:
            return Sighting(run, held=True, began_s=before.refused_by_others_s)
        # In a namespace that was not shaped at our last look, nothing of ours can have held it since.
        was_shaped = self._previous is None or job.namespace in self._previous.rooms
        return Sighting(run, held=True, began_s=job.started_s if was_shaped else math.inf)

    def _was_held(self, progress: Progress, before: JobState | None) -> bool:
        """Whether it was held at the last look, and has not had those pods and lost one of them since."""
        if before is None:
            return self._delays.of(self._inventory.run_of(progress.job)).is_held
        has_failed = progress.job.failed > before.progress.job.failed
        return before.is_held and not (has_failed and progress.caught_up_since(before.progress))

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

    def _obstacle(self, state: JobState, stuck: Sequence[Pod], load: NamespaceLoad, *, is_held: bool) -> Finding | None:
        job = state.progress.job
        if load.team_room + _NOTHING < state.each:
            return _refused(job, "its team's own ResourceQuota is used up")
        # A gang's first pods are unschedulable until the rest exist.
        hopeless = [pod for pod in stuck if not load.could_start(pod)]
        if hopeless and not job.gang:
            return unschedulable(f"Job {job.namespace}/{job.name}", hopeless[0])
        if self._now_s < state.progress.back_off_until_s and not is_held:
            problem = f"Job {job.namespace}/{job.name} is in its back-off after a failed pod, and is not held"
            return Finding("BackingOff", job.namespace, problem, "read the failed pod's log")
        return None


def _refused(job: Job, cause: str) -> Finding:
    problem = f"Job {job.namespace}/{job.name} is refused by something other than cics, and is not held ({cause})"
    return Finding("UnrelatedRefusal", job.namespace, problem, "correct that, or delete the Job")
