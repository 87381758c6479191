"""Which gated pods replace pods that a Job has lost since they started. Those are not held again."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job


class Losses(NamedTuple):
    """What a Job has lost of the pods that had started."""

    failed: float
    """How many of its failed pods are owed no replacement."""
    lost: frozenset[str] = frozenset()
    """Its pods that were seen terminating."""
    replaced: frozenset[str] = frozenset()


# Kubernetes counts a held pod that someone deletes as failed, but no work was lost with it.
_ONLY_HELD = Losses(failed=math.inf)


class Replacements:
    def __init__(
        self,
        before: Mapping[str, Losses],
        jobs: Mapping[str, Job],
        *,
        released: Sequence[tuple[str, Pod]],
        gated: Sequence[tuple[str, Pod]],
    ) -> None:
        self.losses = {uid: losses for uid, losses in before.items() if uid in jobs}
        """By the uid of a Job."""
        if unseen := [job for uid, job in jobs.items() if job.failed and uid not in before]:
            self.losses |= _unseen_losses(unseen, released=released, gated=gated)
        for key, pod in released:
            if job := jobs.get(pod.controller_uid):
                losses = self.losses.get(job.uid, _ONLY_HELD)
                if losses is _ONLY_HELD:
                    losses = Losses(job.failed)
                self.losses[job.uid] = losses._replace(lost=losses.lost | {key}) if pod.dead_s < math.inf else losses

    def takes(self, key: str, job: Job) -> bool:
        """Whether this gated pod of the Job is one, and notes that it is."""
        losses = self.losses.setdefault(job.uid, _ONLY_HELD)
        owed = max(len(losses.lost), job.failed - losses.failed) - len(losses.replaced)
        if key not in losses.replaced and owed <= 0:
            return False
        self.losses[job.uid] = losses._replace(replaced=losses.replaced | {key})
        return True


def _unseen_losses(
    jobs: Sequence[Job], *, released: Sequence[tuple[str, Pod]], gated: Sequence[tuple[str, Pod]]
) -> dict[str, Losses]:
    """The losses of Jobs whose pods failed while we were not looking, as when one drain evicts them and the operator.

    Each pod that such a Job wants is taken for a replacement, unless it runs or has already been told to wait.
    """
    settled = Counter(pod.controller_uid for _, pod in released if pod.dead_s == math.inf)
    settled.update(pod.controller_uid for _, pod in gated if pod.hold_facts)
    owed = {job.uid: min(job.failed, max(job.wanted - settled[job.uid], 0)) for job in jobs}
    return {job.uid: Losses(job.failed - owed[job.uid]) for job in jobs}
