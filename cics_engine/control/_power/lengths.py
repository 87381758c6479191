"""For how long work will go on drawing power. A wrong guess may break a limit, so it errs on the long side."""

import numpy as np

from cics_engine.adaptive._costs import RowLengths
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive.lengths import probabilities
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Pausable, Running, Snapshot, Waiting

LIKELY = 0.95
"""Work that states no length is taken to run as long as this quantile of similar work."""
MEDIAN = 0.5
"""The quantile that is used instead where too long a guess would make work late, or spend its delay."""
# A stated length is seldom exact, and pods take a moment to start and to end.
_OVERRUN, _MOMENT_S = 1.05, 120.0


def lengths_of_running(running: Running, memory: Memory, now_s: float) -> RowLengths:
    return RowLengths.of(running, probabilities(memory.lengths, memory.usual, running, running, now_s))


def left_s(
    work: Waiting | Running | Pausable,
    lengths: RowLengths,
    done_s: Floats,
    snapshot: Snapshot,
    quantile: float = LIKELY,
) -> Floats:
    """How much longer each row runs before it has ended, or must be let in again."""
    seconds = lengths.left_s(done_s, quantile=quantile)
    if snapshot.admits_all_waves and work.waves is not None and work.expected_s is not None:
        # A stated length is that of one pod, and nothing says how far the present wave has got.
        has_waves = (work.waves > 1) & np.isfinite(work.expected_s)
        seconds = np.where(has_waves, work.expected_s * work.waves, seconds)
    return _OVERRUN * seconds + _MOMENT_S
