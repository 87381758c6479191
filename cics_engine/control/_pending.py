"""Waiting work with all that the rule needs to know of it: how long it will run, and how long it may wait."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from cics_engine.adaptive import lengths
from cics_engine.adaptive._costs import RowLengths
from cics_engine.adaptive._deadlines import longest_wait_s
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.adaptive.backlog import Backlog, grouped_backlog
from cics_engine.control.due import patience_s
from cics_engine.model.arrays import Floats, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Pausable, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Slo

Rows = TypeVar("Rows", Waiting, Pausable)

# Time for a pod to be created and scheduled, and to pull its image.
_START_MARGIN_S = 600.0


@dataclass(frozen=True, eq=False)
class Pending:
    """Waiting rows at one moment."""

    rows: Waiting
    lengths: RowLengths
    due_s: Floats
    """When each must be let in, whatever the curve says."""
    planned_by_s: Floats
    """The latest start that a plan considers for each, which is somewhat earlier."""
    now_s: float
    longest_wait_s: float
    """How long a plan lets a row wait that has no deadline of its own."""
    needs_power_s: Floats | None = None
    """Under power limits, for how long each would need room in them if it started now."""
    is_hurried: Mask | None = None
    """Under power limits, which should start as soon as there is room, such as those that cannot wait for the end."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_due(self) -> Mask:
        return self.due_s <= self.now_s

    @property
    def hours_left(self) -> Floats:
        return (self.planned_by_s - self.now_s) / HOUR_S

    def where(self, chosen: Mask) -> "Pending":
        """Only these rows."""
        return replace(
            self,
            rows=self.rows.where(chosen),
            lengths=RowLengths(self.lengths.probabilities[chosen], self.lengths.stated_hours[chosen]),
            due_s=self.due_s[chosen],
            planned_by_s=self.planned_by_s[chosen],
            needs_power_s=None if self.needs_power_s is None else self.needs_power_s[chosen],
            is_hurried=None if self.is_hurried is None else self.is_hurried[chosen],
        )

    def hurrying(self, chosen: Mask) -> "Pending":
        """With these rows hurried too."""
        return replace(self, is_hurried=chosen if self.is_hurried is None else self.is_hurried | chosen)

    def grouped(self, snapshot: Snapshot) -> Backlog:
        """The rows in groups, as the snapshot's tenants would let them in."""
        rows = replace(self.rows, due_s=self.planned_by_s)
        if snapshot.by_workload:
            # The most urgent row goes first there, whatever its age.
            rows = replace(rows, submitted_s=self.planned_by_s - self.longest_wait_s)
        lined_up = replace(snapshot, waiting=rows)
        return grouped_backlog(lined_up, self.lengths.probabilities, self.longest_wait_s, self.now_s)


def pending_of(slo: Slo, memory: Memory, waiting: Waiting, running: Running, now_s: float) -> Pending:
    """Gives each waiting row its lengths and its deadlines."""
    due_s = due_s_of(slo, memory, waiting, running, now_s)
    return Pending(
        rows=waiting,
        lengths=lengths_of(waiting, memory, running, now_s),
        due_s=due_s,
        planned_by_s=planned_by_s(slo, memory, waiting.submitted_s, due_s),
        now_s=now_s,
        longest_wait_s=longest_wait_s(slo, memory.strained),
    )


def is_paused(waiting: Waiting) -> Mask:
    """The rows that wait to be resumed."""
    return np.zeros(len(waiting), bool) if waiting.done_s is None else waiting.done_s > 0


def lengths_of(work: Rows, memory: Memory, running: Running, now_s: float) -> RowLengths:
    """What each row says of its length or, where it says nothing or has outlived that, what has been learned."""
    if work.expected_s is not None and work.done_s is not None:
        work = replace(work, expected_s=np.where(work.done_s >= work.expected_s, np.nan, work.expected_s))
    return RowLengths.of(work, lengths.probabilities(memory.lengths, memory.usual, work, running, now_s))


def planned_by_s(slo: Slo, memory: Memory, submitted_s: Floats, due_s: Floats) -> Floats:
    """The latest starts that a plan considers. Work with a short deadline keeps the same share of it in reserve."""
    may_wait_s = np.minimum(due_s - submitted_s, patience_s(slo))
    reserve = 1 - longest_wait_s(slo, memory.strained) / patience_s(slo)
    # To the millisecond, so that rounding cannot put a start on the hour out of reach.
    return np.asarray(submitted_s + (may_wait_s - reserve * np.maximum(may_wait_s, 0.0)).round(3))


def due_s_of(slo: Slo, memory: Memory, work: Rows, running: Running, now_s: float) -> Floats:
    """When each row must start, or resume if it were paused: as its delay runs out, or for a reason of its own."""
    return np.asarray(np.minimum(work.submitted_s + patience_s(slo), own_due_s(work, memory.lengths, running, now_s)))


def own_due_s(work: Rows, learnt: lengths.Lengths, running: Running, now_s: float) -> Floats:
    """When each row must start, or resume if it were paused, for reasons of its own, such as a time to finish by."""
    if work.finish_by_s is None or not np.isfinite(work.finish_by_s).any():
        return work.due_s
    length_s = lengths.longest_likely_s(learnt, work, running, now_s) * (1.0 if work.waves is None else work.waves)
    # A length without bound would make a time to finish by that is infinite into no number.
    left_s = np.minimum(length_s, now_s)
    if isinstance(work, Pausable):
        # Nothing is known of what is left of work that has outlived its length, so it is not paused.
        left_s = np.where(left_s > work.done_s, left_s - work.done_s, now_s) + REDONE_S
    elif work.done_s is not None:
        left_s = np.where(work.done_s > 0, np.maximum(left_s - work.done_s, 0) + REDONE_S, left_s)
    return np.asarray(np.minimum(work.due_s, work.finish_by_s - left_s - _START_MARGIN_S))
