"""How long one piece of work may wait, by its own annotations and by those and the deadlines of its owners."""

import math
from typing import NamedTuple, TypeVar

from cics_engine.control.due import due_after_s
from cics_engine.spec.shaping import Settings
from cics_operator.cluster.annotations import Annotations, Timing, timing_of
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.inventory import Inventory
from cics_operator.observe.delays import JOB_RETRY_S
from cics_operator.observe.rows import ObservedWork, PausableRow, WaitingRow

Row = TypeVar("Row", WaitingRow, PausableRow)

# A deadline must also cover a running time that we cannot know, so waiting may use only a little of it.
_DEADLINE_SHARE = 0.1
_MOST_OWNERS = 4


class Deadline(NamedTuple):
    timing: Timing
    allowed_s: float
    """The delay that its run may have before it is let in."""
    due_s: float
    """When it is let in because an owner's `activeDeadlineSeconds` is running."""
    is_whole: bool = True
    """Whether all its owners have been read."""

    def applied(self, row: Row) -> Row:
        """The row with all of this."""
        due_s = min(row.due_s, self.due_s, row.submitted_s + self.allowed_s)
        return row._replace(due_s=due_s, expected_s=self.timing.expected_s, finish_by_s=self.timing.finish_by_s)


class Deadlines:
    """Works deadlines out for one observation, in which it notes the owners to fetch and what cannot be read."""

    def __init__(self, spec: Settings | None, inventory: Inventory, work: ObservedWork) -> None:
        self._max_delay_s = spec.slo.max_delay.total_seconds() if spec else 0.0
        self._inventory, self._work = inventory, work
        self._known: dict[object, Deadline] = {}

    def of(self, subject: Reference | None, owner: Reference | None, *own: Annotations) -> Deadline:
        """For work with these annotations, nearest first. An event about an unreadable one goes to `subject`."""
        if (deadline := self._known.get((owner, own))) is None:
            inherited, due_s, is_whole = self._inherited(owner)
            timing = timing_of(*own, *inherited)
            allowed_s = due_after_s(min(timing.max_delay_s, self._max_delay_s))
            deadline = self._known[owner, own] = Deadline(timing, allowed_s, due_s, is_whole)
        if subject and deadline.timing.unreadable:
            self._work.unreadable[subject] = deadline.timing.unreadable
        return deadline

    def _inherited(self, owner: Reference | None) -> tuple[list[Annotations], float, bool]:
        inventory, annotations, due_s = self._inventory, list[Annotations](), math.inf
        while owner and len(annotations) < _MOST_OWNERS:
            if owner.kind == "CronJob" and (cron_job := inventory.cron_jobs.get(f"{owner.namespace}/{owner.name}")):
                return [*annotations, cron_job.annotations], due_s, True
            job = inventory.jobs_by_uid.get(owner.uid)
            if job is None:
                self._work.owners.add(owner)
            if (known := job or inventory.owners.get(owner.uid)) is None:
                return annotations, due_s, False
            annotations.append(known.annotations)
            # Kueue keeps a Job suspended while it waits, and its deadline then stands still.
            if known.deadline_s is not None and not (job and job.suspended):
                due_s = min(due_s, known.started_s + _DEADLINE_SHARE * known.deadline_s - JOB_RETRY_S)
            owner = known.owned_by
        return annotations, due_s, True
