"""Which gated pods replace pods that a Job has lost since their release. Those are not held again."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job

# A Job's controller creates its first pods within seconds, so a pod that comes later than this follows an earlier one.
_FIRST_WAVE_S = 60.0


class Losses(NamedTuple):
    """What a Job has lost of its released pods. It is kept in memory only."""

    written_off: int
    """How many of its failed pods are owed no replacement."""
    first_wave_end_s: float
    """Its gated pods that were created by this time are of its first wave."""
    lost: frozenset[str] = frozenset()
    """Its pods that were seen terminating."""
    replaced: frozenset[str] = frozenset()


class Replacements:
    def __init__(
        self,
        before: Mapping[str, Losses | None],
        jobs: Mapping[str, Job],
        *,
        released: Sequence[tuple[str, Pod]],
        gated: Sequence[tuple[str, Pod]],
        now_s: float,
    ) -> None:
        self._now_s = now_s
        self._running = Counter(pod.controller_uid for _, pod in released if pod.dead_s == math.inf)
        self._gated = defaultdict[str, list[Pod]](list)
        for _, pod in gated:
            self._gated[pod.controller_uid].append(pod)

        self.losses = {uid: losses for uid, losses in before.items() if uid in jobs}
        """By the uid of a Job. None until it has run a pod: deleting a held one counts as a failure but loses no work.

        A Job that has shown no pod yet is left out, since its failures will tell if one came and went unseen. One
        that ignores failures gives no such sign, so it is judged when it is first seen.
        """
        for uid, job in jobs.items():
            if uid in before:
                continue
            if losses := self._inferred(job):
                self.losses[uid] = losses
            elif uid in self._gated or job.ignores_failures:
                self.losses[uid] = None
        for key, pod in released:
            if pod.controller_uid in jobs:
                self._note_released(key, pod, jobs[pod.controller_uid])

    def takes(self, key: str, pod: Pod, job: Job) -> bool:
        """Whether a gated pod of the Job is a replacement. One that is makes good one loss."""
        if (losses := self.losses[job.uid]) is None:
            return False
        # Most losses are in both counts. A pod may go between two looks, and may count as failed only once it has gone.
        owed = max(len(losses.lost), job.failed - losses.written_off) - len(losses.replaced)
        if key in losses.replaced or owed > 0:
            self.losses[job.uid] = losses._replace(replaced=losses.replaced | {key})
            return True
        # An ignored loss leaves no trace in the Job's status, so its replacement looks just like a later wave.
        return job.ignores_failures and pod.created_s > losses.first_wave_end_s and not pod.hold_facts

    def _note_released(self, key: str, pod: Pod, job: Job) -> None:
        losses = self.losses.get(job.uid)
        if losses is None:
            losses = Losses(written_off=job.failed, first_wave_end_s=self._newest_gated_s(job, default=-math.inf))
        if pod.dead_s < math.inf:
            losses = losses._replace(lost=losses.lost | {key})
        self.losses[job.uid] = losses

    def _inferred(self, job: Job) -> Losses | None:
        """Estimates the losses of a Job that is new to us, as when one drain has evicted its pod and the operator.

        An old failure cannot be told from a new one, so each is owed a replacement as far as the Job has room for one
        beside the pods that run or were told to wait. That may let one later wave pass. A Job that ignores failures is
        taken to have run if it is too old for its newest pod, or the pod that it lacks, to be of its first wave.
        """
        first_wave_end_s = job.started_s + _FIRST_WAVE_S
        is_past_first_wave = job.wanted > 0 and self._newest_gated_s(job, default=self._now_s) > first_wave_end_s
        if not (job.failed or (job.ignores_failures and is_past_first_wave)):
            return None
        told = sum(bool(pod.hold_facts) for pod in self._gated.get(job.uid, ()))
        room = max(job.wanted - told - self._running[job.uid], 0)
        return Losses(written_off=max(job.failed - room, 0), first_wave_end_s=first_wave_end_s)

    def _newest_gated_s(self, job: Job, *, default: float) -> float:
        return max((pod.created_s for pod in self._gated.get(job.uid, ())), default=default)
