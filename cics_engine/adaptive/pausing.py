"""A stub for names that were released here. See `cics_engine.control.decide`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.workloads import best_hours
from cics_engine.adaptive._pausing import REDONE_S, SHORTEST_S, Progress, progress

__all__ = ["REDONE_S", "SHORTEST_S", "Progress", "best_hours", "progress"]

warn_of_stub(__name__, instead="control.decide")
