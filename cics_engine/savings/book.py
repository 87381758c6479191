"""A stub for names that were released here. See `cics_engine.savings.hourly`."""

from cics_engine._deprecated import warn_of_stub
from cics_engine._deprecated.renamed import replay, totals_of
from cics_engine.savings.hourly import HourlyRecord, Replay, Totals, added, gapless
from cics_engine.savings.hourly import HourlyRecord as Book

__all__ = ["Book", "HourlyRecord", "Replay", "Totals", "added", "gapless", "replay", "totals_of"]

warn_of_stub(__name__, instead="savings.hourly")
