"""Which runs pass for being small. `adaptive._stakes` defines a run's size, gain and stake, and learns the line."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cics_engine.adaptive import _stakes, lengths
from cics_engine.adaptive._costs import RowLengths
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pausing import SHORTEST_S
from cics_engine.adaptive._rule import Choice
from cics_engine.adaptive._stakes import MOVABLE_BY_BIN
from cics_engine.adaptive.lengths import BINS
from cics_engine.control._pending import Pending
from cics_engine.model._held import NOTICED_WAIT_S
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Finished, Pausable, Running, Waiting, Work

# Where a strategy prices no starts, all work is taken to gain a tenth of its carbon, as it does on a typical grid.
_UNPRICED_SAVINGS = np.tile(0.1 * MOVABLE_BY_BIN, (24, 1))


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of the waiting rows, beside the line."""

    size: Floats
    highest_gain: Floats
    """What each row would gain, had it come at the worst hour of the day."""
    line: float
    are_tiny: Mask
    """Which would be small at any hour and with the gain of any length. Only these take too little room to queue."""

    @classmethod
    def of(cls, pending: Pending, size: Floats, highest_savings: Floats, line: float) -> Self:
        """From each row's run's `size`, and the highest saving of a unit in each bin of length."""
        probabilities = pending.lengths.probabilities
        return cls(
            size,
            highest_gain=probabilities @ highest_savings / (probabilities @ MOVABLE_BY_BIN),
            line=line,
            are_tiny=size * (highest_savings / MOVABLE_BY_BIN).max() < line,
        )

    def are_small(self, pending: Pending, choice: Choice | None) -> Mask:
        """By cluster and row, whether too little is lost by starting there now to be worth a wait."""
        if choice is None:
            return (self.size * self.highest_gain < self.line)[None]
        hours = _stakes.expected_movable_hours(pending.lengths)
        gain = choice.saving / hours
        # What is left to gain shrinks as a run's hour nears, and by then it has had the wait that we would spare it.
        has_waited = pending.now_s - pending.rows.submitted_s > NOTICED_WAIT_S
        # The choice for work that may be paused weighs only the present hour, and not all that it can save.
        done_s = pending.rows.done_s
        may_pause = done_s is not None and np.isfinite(done_s) & (hours * HOUR_S >= SHORTEST_S)
        gain = np.maximum(gain, self.highest_gain * (has_waited | may_pause))
        return np.asarray(gain < self.line / np.maximum(self.size, 1e-12))


def savings_of(memory: Memory) -> Floats:
    """What waiting saves a unit, by the UTC hour at which it is submitted and by bin of length."""
    return memory.savings.reshape(24, BINS) if len(memory.savings) else _UNPRICED_SAVINGS


def runs_of(pending: Pending, running: Running, memory: Memory, *, share: float, capacity: float) -> Runs | None:
    """Sizes the waiting runs, and draws the line at this `share`. What waits or runs counts beside what has ended."""
    if not share:
        return None
    savings = savings_of(memory)
    rows = _Rows.of(pending.rows, pending.lengths, savings)
    rows += _running_rows(running, memory, savings, judged=pending.rows, now_s=pending.now_s)
    run_size = _stakes.run_sizes(memory.stakes, rows.run, rows.size)
    if pending.rows.at_once is not None:
        # A Job's first pod is seen before the others are made.
        whole = rows.size[: len(pending)] * pending.rows.at_once / np.maximum(pending.rows.amount, 1e-12)
        run_size = np.maximum(run_size, np.pad(whole, (0, len(running))))
    stakes = _stakes.counted(memory.stakes, of_run=run_size * rows.gain, own=rows.size * rows.gain)
    usual_gain = float(savings.mean(axis=0) @ memory.usual / (MOVABLE_BY_BIN @ memory.usual))
    line = _stakes.line(stakes, share, capacity=capacity, usual_gain=usual_gain)
    return Runs.of(pending, run_size[: len(pending)], savings.max(axis=0), line)


def are_small_to_pause(work: Pausable, row_lengths: RowLengths, memory: Memory, line: float) -> Mask:
    """Which running rows are too small to be worth a pause, at the hour of the day at which they would gain most."""
    savings = np.tile(savings_of(memory).max(axis=0), (24, 1))
    rows = _Rows.of(work, row_lengths, savings)
    return np.asarray(_stakes.run_sizes(memory.stakes, rows.run, rows.size) * rows.gain < line)


def with_stakes_learned(
    memory: Memory, before: Memory, finished: Finished, pending: Pending, running: Running
) -> Memory:
    """Learns from work that has ended. What was expected of it goes by the memory from `before` its end was known."""
    ended = lengths.completed(finished)
    if not len(ended):
        return memory
    savings, now_s = savings_of(memory), pending.now_s
    probabilities = lengths.probabilities(before.lengths, memory.usual, ended, running, now_s)
    rows = _Rows.of(ended, RowLengths.of(ended, probabilities), savings)
    stakes = memory.stakes
    if ended.run is None:
        run_size = rows.size if ended.request is None else rows.size * ended.request / ended.amount
    else:
        with_others = rows + _Rows.of(pending.rows, pending.lengths, savings)
        with_others += _running_rows(running, memory, savings, judged=ended, now_s=now_s)
        run_size = _stakes.run_sizes(stakes, with_others.run, with_others.size)[: len(ended)]
        if with_others.run is not None:
            actual = np.zeros(len(with_others.run))
            actual[: len(ended)] = ended.amount * _stakes.movable_hours((ended.ended_s - ended.started_s) / HOUR_S)
            stakes = _stakes.with_steps(stakes, with_others.run, actual, now_s)
    return replace(memory, stakes=_stakes.counted(stakes, of_run=run_size * rows.gain, own=rows.size * rows.gain))


@dataclass(frozen=True, eq=False)
class _Rows:
    """The size and the gain of each waiting, running or finished row, apart from the rest of its run."""

    size: Floats
    gain: Floats
    """Were it submitted in the coming day, at the time of day at which it was."""
    run: Ints | None

    @classmethod
    def of(cls, work: Work, row_lengths: RowLengths, savings: Floats) -> Self:
        size = work.amount * _stakes.expected_movable_hours(row_lengths)
        if isinstance(work, Waiting | Pausable) and work.waves is not None:
            size *= work.waves
        hour_of_day = (work.submitted_s / HOUR_S).astype(int) % 24
        probabilities = row_lengths.probabilities
        if probabilities.ndim == 1:
            saving = (savings @ probabilities)[hour_of_day]
        else:
            saving = np.einsum("rb,rb->r", savings[hour_of_day], probabilities)
        return cls(size, gain=saving / (probabilities @ MOVABLE_BY_BIN), run=work.run)

    def __add__(self, other: "_Rows") -> "_Rows":
        if not len(other.size):
            return self
        if not len(self.size):
            return other
        run = None if self.run is None or other.run is None else np.concatenate((self.run, other.run))
        return _Rows(np.concatenate((self.size, other.size)), np.concatenate((self.gain, other.gain)), run)


def _running_rows(running: Running, memory: Memory, savings: Floats, *, judged: Work, now_s: float) -> _Rows:
    """The running rows. To save time, those that share no run with the `judged` rows are taken for typical work."""
    rows = _Rows.of(running, RowLengths.of(running, memory.usual), savings)
    if running.run is not None and judged.run is not None:
        is_akin = np.isin(running.run, judged.run)
        akin = running.where(is_akin)
        probabilities = lengths.probabilities(memory.lengths, memory.usual, akin, running, now_s)
        rows.size[is_akin] = _Rows.of(akin, RowLengths.of(akin, probabilities), savings).size
    return rows
