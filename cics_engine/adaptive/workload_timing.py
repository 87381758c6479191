"""A stub for names that were released here. See `cics_engine.control.decide`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.workloads import Timing, best_starts, ready
from cics_engine.adaptive._costs import distinct_lengths, emitted_by
from cics_engine.model.arrays import Mask

__all__ = ["Mask", "Timing", "best_starts", "distinct_lengths", "emitted_by", "ready"]

warn_of_stub(__name__, instead="control.decide")
