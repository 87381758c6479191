"""History files: a cluster's past usage, reservations and power."""

from typing import Any

from cics_engine.files.columns import CORES, WATTS, Column
from cics_engine.files.text import Source, memory_for
from cics_engine.files.timeline import Timeline
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly
from cics_engine.spec.files import ReadOptions

_CLASSES = ("inflexible", "flexible")
_WORDS = {"usage": ("", "used", "use"), "reserved": ("reservations", "requests", "requested", "allocated")}
_LOADS = [
    Column(f"{kind}_{what}", " ".join(kind + word for word in words), CORES)
    for what, words in _WORDS.items()
    for kind in _CLASSES
]
_POWER = Column("power_watts", "power watts activepower realpower itpower totalpower powerdraw", WATTS)
_TOTALS = {
    "usage": Column("usage", "used totalusage", CORES),
    "reserved": Column("reserved", "allocated requested totalreserved", CORES),
}
COLUMNS = (*_LOADS, _POWER, *_TOTALS.values())


def read_history(source: Source, options: ReadOptions | None = None) -> History:
    """A series that the file lacks stays empty. Each class of work has its usage, its reservations or both."""
    with memory_for(source):
        return _history(Timeline.read(source, options, COLUMNS, "history"))


def _history(timeline: Timeline) -> History:
    table = timeline.table
    series: dict[str, Any] = _present(timeline, {column.name: column for column in _LOADS})
    if not series and (totals := _present(timeline, _TOTALS)):
        table.note("its load is not split into inflexible and flexible, so all of it counts as inflexible")
        for what, total in totals.items():
            series |= {f"inflexible_{what}": total, f"flexible_{what}": Hourly(total.first_hour, total.values * 0)}
    for kind, usage in zip(_CLASSES, _LOADS, strict=False):
        if not series.get(f"{kind}_usage") and not series.get(f"{kind}_reserved"):
            raise table.error(f"column {table.listed([table.require(usage)])} has no values")
    if (power := table.find(_POWER)) is not None:
        series[_POWER.name] = timeline.load(power, _POWER, table.units_for(CORES, WATTS)[1])
    table.doubt_absence(_POWER, "power|watt|kw$")
    timeline.tell()
    return History(**series)


def _present(timeline: Timeline, columns: dict[str, Column]) -> dict[str, Hourly]:
    table = timeline.table
    return {
        name: timeline.load(index, column, table.units_for(CORES, WATTS)[0])
        for name, column in columns.items()
        if (index := table.find(column)) is not None
    }
