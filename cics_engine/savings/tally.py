"""A stub for names that were released here. See `cics_engine.savings.summary`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine.savings.summary import CarbonBasis, Savings, all_totals, summarise
from cics_engine.savings.summary import summarise as tally

__all__ = ["CarbonBasis", "Savings", "all_totals", "summarise", "tally"]

warn_of_stub(__name__, instead="savings.summary")
