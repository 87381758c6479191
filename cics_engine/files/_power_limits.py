"""Files of power limits: `announced,start,end,watts`."""

import numpy as np

from cics_engine.files.columns import WATTS, Column
from cics_engine.files.numbers import read_numbers, refuse
from cics_engine.files.table import Table, quoted, read_table
from cics_engine.files.text import Source, memory_for
from cics_engine.files.times import read_times
from cics_engine.model._power import AnnouncedLimit, PowerLimit
from cics_engine.spec.files import ReadOptions

_ANNOUNCED = Column("announced", "announcedat announcement notified notifiedat issued issuedat published created")
_START = Column("start", "starttime startsat from begin eventstart")
_END = Column("end", "endtime endsat until to stop eventend")
_WATTS = Column("watts", "limit powerlimit power maxpower cap ceiling w kw mw kilowatts megawatts", WATTS)
# One a day for the longest backtest, with some to spare.
_MOST_LIMITS = 2000


def read_power_limits(source: Source, options: ReadOptions | None = None) -> tuple[AnnouncedLimit, ...]:
    """Each row as a firm limit, in order of its start. The rows may come in any order, and may overlap."""
    with memory_for(source):
        return _limits(read_table(source, options or ReadOptions(), [_ANNOUNCED, _START, _END, _WATTS], keys=[_START]))


def _limits(table: Table) -> tuple[AnnouncedLimit, ...]:
    table.file = "limits"
    if len(table.lines) > _MOST_LIMITS:
        raise table.error(f"holds {len(table.lines):,} limits, and at most {_MOST_LIMITS:,} are read")
    start, end, power = (table.require(column) for column in (_START, _END, _WATTS))
    if (announced := table.find(_ANNOUNCED)) is None:
        fix = f"add one with the time at which each limit became known, or {table.naming(_ANNOUNCED)}"
        raise table.error(f"no column announced among {table.listed()}; {fix}")
    announced_s, start_s, end_s = (read_times(table, column) for column in (announced, start, end))
    # A title may be a unit and nothing else, such as `kW`.
    title = table.titles[power].strip()
    watts = read_numbers(table, power, WATTS, table.options.unit or (title if WATTS.factor(title) else None))
    refuse(table, power, ~(watts > 0), "is not a power above 0")
    refuse(table, end, end_s <= start_s, f"is not after the time in {quoted(table.titles[start])}")
    refuse(table, announced, announced_s >= end_s, f"is not before the time in {quoted(table.titles[end])}")
    table.tell(float(start_s.min()), float(end_s.max()))
    rows = np.unique(np.column_stack((start_s, end_s, watts, announced_s)), axis=0).tolist()
    return tuple(
        AnnouncedLimit(known_s, PowerLimit(start_s, end_s, most, firm=True)) for start_s, end_s, most, known_s in rows
    )
