"""A stub for names that were released here. See `cics_engine.control.decide`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.workloads import Moment, pauses, starting, timed_alone

__all__ = ["Moment", "pauses", "starting", "timed_alone"]

warn_of_stub(__name__, instead="control.decide")
