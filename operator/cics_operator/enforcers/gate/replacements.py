"""Which gated pods replace pods that a Job has lost since their release. Those are not held again."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job

# A Job's controller creates its first pod within seconds, unless something refuses it.
_FIRST_POD_S = 60.0


class Losses(NamedTuple):
    """What a Job has lost of its released pods. It is kept in memory only."""

    written_off: int
    """How many of its failed pods are owed no replacement."""
    most_running: int = 0
    """The most released pods that it has had at once."""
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
    ) -> None:
        self._running = Counter(pod.controller_uid for _, pod in released if pod.dead_s == math.inf)
        self.losses = {uid: losses for uid, losses in before.items() if uid in jobs}
        """By the uid of a Job. None while all its pods are held: deleting one counts as a failure but loses no work."""
        if unseen := [job for uid, job in jobs.items() if uid not in before]:
            self._infer_losses(unseen, gated)
        for key, pod in released:
            if job := jobs.get(pod.controller_uid):
                self._note_released(key, pod, job)
        for _, pod in gated:
            if job := jobs.get(pod.controller_uid):
                self.losses.setdefault(job.uid, None)

    def takes(self, key: str, job: Job) -> bool:
        """Whether a gated pod of the Job is a replacement. One that is makes good one loss."""
        if (losses := self.losses[job.uid]) is None:
            return False
        if job.ignores_failures:
            # Its status has no trace of such a loss, so a replacement looks just like a later wave.
            self._running[job.uid] += 1
            return self._running[job.uid] <= losses.most_running
        # Most losses are in both counts. A pod may go between two looks, and may count as failed only once it has gone.
        owed = max(len(losses.lost), job.failed - losses.written_off) - len(losses.replaced)
        if key not in losses.replaced and owed <= 0:
            return False
        self.losses[job.uid] = losses._replace(replaced=losses.replaced | {key})
        return True

    def _note_released(self, key: str, pod: Pod, job: Job) -> None:
        losses = self.losses.get(job.uid) or Losses(written_off=job.failed)
        if self._running[job.uid] > losses.most_running:
            losses = losses._replace(most_running=self._running[job.uid])
        if pod.dead_s < math.inf:
            losses = losses._replace(lost=losses.lost | {key})
        self.losses[job.uid] = losses

    def _infer_losses(self, jobs: Sequence[Job], gated: Sequence[tuple[str, Pod]]) -> None:
        """Estimates the losses of Jobs whose pods are new to us, as when one drain has evicted them and the operator.

        An old failure cannot be told from a new one, so each is owed a replacement as far as the Job has room for one
        beside the pods that run or were told to wait. That may let one later wave pass.
        """
        told = Counter(pod.controller_uid for _, pod in gated if pod.hold_facts)
        oldest_s: dict[str, float] = {}
        for _, pod in gated:
            oldest_s[pod.controller_uid] = min(pod.created_s, oldest_s.get(pod.controller_uid, math.inf))
        for job in jobs:
            had_earlier_pods = oldest_s.get(job.uid, job.started_s) > job.started_s + _FIRST_POD_S
            if job.failed or (job.ignores_failures and had_earlier_pods):
                not_told = job.wanted - told[job.uid]
                room = max(not_told - self._running[job.uid], 0)
                self.losses[job.uid] = Losses(written_off=max(job.failed - room, 0), most_running=not_told)
