"""The pods that a pause has deleted. New ones must not start from a checkpoint that those are still writing."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from cics_engine.model._plain import rfc3339
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.limits import time_left

LONGEST_GRACE_S = 1800.0
"""For how long we wait for a paused Job's pods to stop before we resume it. Due work has an hour to spare."""
# For the Job's controller to delete its pods, and for their nodes to report that they have ended.
_MARGIN_S = 60


def stopped_by(jobs: Iterable[Job], now: datetime) -> str:
    """When the pods of these Jobs will have stopped, if they are paused now."""
    grace_s = max((job.grace_s for job in jobs), default=0.0)
    return rfc3339(now.timestamp() + min(grace_s, LONGEST_GRACE_S) + _MARGIN_S)


def is_stopping(jobs: Iterable[Job], *, until: str, now: datetime) -> bool:
    """Whether resuming these Jobs would start new pods beside old ones that still have time to stop."""
    has_pods = any(job.suspended and job.active + job.terminating > 0 and not job.awaits_terminating for job in jobs)
    return has_pods and time_left(until, now) > timedelta(0)
