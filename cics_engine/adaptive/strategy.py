"""A stub for names that were released here. See `cics_engine.control.decide`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.strategy import CURVE_HOURS, Step, step
from cics_engine.adaptive._memory import Memory, PlanInputs
from cics_engine.adaptive._memory import PlanInputs as Basis

__all__ = ["CURVE_HOURS", "Basis", "Memory", "PlanInputs", "Step", "step"]

warn_of_stub(__name__, instead="control.decide")
