"""A stub for names that were released here. See `cics_engine.linear`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine.linear import LinearProgramme, Optimum

__all__ = ["LinearProgramme", "Optimum"]

warn_of_stub(__name__, instead="linear")
