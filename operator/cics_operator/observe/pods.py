"""Admitted pods as rows of running work, for the enforcers that count pods."""

from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Pod
from cics_operator.observe.delays import JOB_RETRY_S, Delay
from cics_operator.observe.rows import ObservedWork, RunningRow

# A scheduler that is running answers within seconds, and a registry may fail for a moment.
_SCHEDULING_S, _STARTING_S = 120.0, 300.0
# A pod that has found no room for this long may never find any.
_WAITS_FOR_ROOM_S = 1800.0


class AdmittedPods:
    """Carries the admitted pods of the previous observation over to `work`."""

    def __init__(self, work: ObservedWork, previous: ObservedWork) -> None:
        self._work, self._previous, self._now_s = work, previous, work.delays.at_s

    def is_stuck(self, key: str, pod: Pod) -> bool:
        """Whether no node takes the pod, or its node has failed to start it for some minutes."""
        if pod.node:
            return bool(pod.unschedulable) and self._now_s - pod.created_s > _STARTING_S
        return self._pending_s(key, pod) > _SCHEDULING_S or bool(pod.unschedulable or pod.gated)

    def is_next_in_line(self, key: str, pod: Pod, resource: str) -> bool:
        """Whether a stuck pod only lacks room, and has not for long."""
        return f"Insufficient {resource}" in pod.unschedulable and self._pending_s(key, pod) < _WAITS_FOR_ROOM_S

    def add(
        self, key: str, pod: Pod, amount: float, owner: int, delay: Delay, expected_s: float, released_s: float = 0.0
    ) -> None:
        """Enters a pod, whose run has this delay, as running work. One that waited as a pod has a `released_s`."""
        previous, ran = self._previous, bool(pod.node)
        if (row := previous.admitted.get(key)) and row.created_s == pod.created_s:
            row = _redated(row, self._now_s)
            row = row if (row.ran, row.amount) == (ran, amount) else row._replace(amount=amount, ran=ran)
        else:
            # Its end will be by our clock, which may be ahead of the API server's. It was not there at the last pass.
            seen_s = previous.delays.at_s if previous.memory is not None else 0.0
            started_s = min(max(pod.created_s, seen_s, released_s), self._now_s)
            lost_s, inherited_s = _lost_by(delay, started_s)
            times = started_s - lost_s, started_s, ran, pod.created_s, inherited_s, expected_s
            row = RunningRow(pod.namespace, owner, amount, *times)
        self._work.admitted[key] = row

    def ended(self, inventory: Inventory) -> list[RunningRow]:
        """The rows of the pods that have ended since the previous observation."""
        rows, pods = self._previous.admitted, inventory.pods
        return [row for key, row in rows.items() if key not in pods or pods[key].dead_s <= self._now_s]

    def _pending_s(self, key: str, pod: Pod) -> float:
        """By our own clock, which need not agree with the API server's."""
        first_s = pod.created_s if self._previous.memory is None else self._now_s
        self._work.pending_since[key] = since_s = self._previous.pending_since.get(key, first_s)
        return self._now_s - since_s


def _lost_by(delay: Delay, started_s: float) -> tuple[float, float]:
    """A run's delay as one of its pods starts, and the part of it that came before that pod was wanted."""
    lost_s = delay.total_s(started_s)
    waited_itself = delay.until_s is None or started_s - delay.until_s < JOB_RETRY_S
    return lost_s, delay.earlier_s if waited_itself else lost_s


def _redated(row: RunningRow, now_s: float) -> RunningRow:
    """A start that was noted under a wrong clock falls back to the API server's time.

    One left in the future would count as late on every day of its run, and two such days pause shaping.
    """
    if row.started_s > max(now_s, row.created_s):
        return row._replace(submitted_s=min(row.submitted_s, row.created_s), started_s=row.created_s)
    if row.started_s < row.created_s <= now_s:
        return row._replace(submitted_s=row.created_s - (row.started_s - row.submitted_s), started_s=row.created_s)
    return row
