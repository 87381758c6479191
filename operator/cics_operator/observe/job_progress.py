"""What a Job's counts show over time and no single look does: its back-off, and the pods that it has lost."""

from collections.abc import Sequence
from typing import NamedTuple

from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job

# The Job controller's wait after a failed pod. It doubles with each failure since the last success.
_FIRST_BACK_OFF_S = 10.0
_LONGEST_BACK_OFF_S = 600.0


class Progress(NamedTuple):
    job: Job
    """As it was at this look."""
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


def progress_of(job: Job, pods: Sequence[Pod], before: Progress | None, now_s: float) -> Progress:
    """The Job's progress after this look. A failure that came before the first look is taken to be recent."""
    started, newest_pod_s = job.succeeded + job.active, max((pod.created_s for pod in pods), default=0.0)
    if before is None:
        most_started = started + min(job.failed + job.terminating, job.missing)
        new_failures = job.failed if job.missing else 0
        in_a_row, until_s = min(job.failed, 1) if job.succeeded else job.failed, 0.0
    else:
        most_started = started if job.suspended else max(started, before.most_started)
        new_failures = max(0, job.failed - before.job.failed)
        in_a_row = new_failures + (before.failures_in_a_row if job.succeeded == before.job.succeeded else 0)
        until_s = min(before.back_off_until_s, now_s + _LONGEST_BACK_OFF_S) if in_a_row else 0.0
        newest_pod_s = max(newest_pod_s, before.newest_pod_s)
    if new_failures:
        until_s = now_s + min(_FIRST_BACK_OFF_S * 2 ** min(in_a_row - 1, 10), _LONGEST_BACK_OFF_S)
    return Progress(job, most_started, in_a_row, until_s, newest_pod_s)
