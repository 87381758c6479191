"""A stub for names that were released here. See `cics_engine.savings.emissions`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.renamed import draw_of
from cics_engine.savings.emissions import PowerPerUnit, power_per_unit
from cics_engine.savings.emissions import PowerPerUnit as Draw

__all__ = ["Draw", "PowerPerUnit", "draw_of", "power_per_unit"]

warn_of_stub(__name__, instead="savings.emissions")
