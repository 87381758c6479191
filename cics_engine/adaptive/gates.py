"""A stub for names that were released here. See `cics_engine.control.decide`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.tenants import LaterStarts, later_starts, open_to_new_work, release
from cics_engine._deprecated.tenants import LaterStarts as Delays
from cics_engine._deprecated.tenants import later_starts as delays
from cics_engine.adaptive._pooled import Release

__all__ = ["Delays", "LaterStarts", "Release", "delays", "later_starts", "open_to_new_work", "release"]

warn_of_stub(__name__, instead="control.decide")
