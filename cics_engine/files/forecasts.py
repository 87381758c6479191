"""Files of carbon forecasts as they were issued: `issued,time,forecast`."""

import numpy as np

from cics_engine.files._periods import marks_ends
from cics_engine.files._places import narrow, several_places
from cics_engine.files.carbon import FORECAST, read_intensities
from cics_engine.files.columns import PLACE, TIME, Column
from cics_engine.files.points import credible_intensity, hourly_means, usual_step_s
from cics_engine.files.table import Table, quoted, read_table
from cics_engine.files.text import Source, memory_for
from cics_engine.files.times import read_times
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.forecasts import IssuedForecasts
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.files import ReadOptions

_ISSUED = Column("issued", "issuedat issuetime issue generatedat generated publishedat published createdat updatedat")
_VALUE = Column(FORECAST.name, f"{FORECAST.aliases} carbon carbonintensity intensity value", FORECAST.measure)
_FURTHEST_DAYS = 31
# Three years of hourly issues.
_MOST_ISSUES = 27_000


def read_forecasts(source: Source, options: ReadOptions | None = None) -> IssuedForecasts:
    """Every issue in the file, hour by hour. The rows may come in any order."""
    with memory_for(source):
        return _forecasts(
            read_table(source, options or ReadOptions(), [_ISSUED, TIME, _VALUE, PLACE], keys=[_ISSUED, TIME])
        )


def _forecasts(table: Table) -> IssuedForecasts:
    table.file = "forecasts"
    narrow(table)
    issued, time, value = (table.require(column) for column in (_ISSUED, TIME, _VALUE))
    issued_s, times_s, values = read_times(table, issued), read_times(table, time), read_intensities(table, value)
    if marks_ends(table, time):
        times_s = times_s - usual_step_s(np.unique(times_s))
        table.read_as[time] += ", each the end of its row"
    if (far := np.abs(times_s - issued_s) > _FURTHEST_DAYS * 24 * HOUR_S).any():
        raise table.cell_error(time, int(far.argmax()), f"is more than {_FURTHEST_DAYS} days from its issue")
    order = np.lexsort((np.isnan(values), times_s, issued_s))
    moments_s, first = np.unique(issued_s[order], return_index=True)
    if len(first) > _MOST_ISSUES:
        raise table.error(f"holds {len(first):,} issues, and at most {_MOST_ISSUES:,} are read: keep one an hour")
    forecasts = tuple(_issue(table, time, rows, times_s[rows], values[rows]) for rows in np.split(order, first[1:]))
    if not any(forecasts):
        title = quoted(table.titles[value])
        raise table.error(f"no usable intensity is in {title}: the values are all missing, zero or out of range")
    if unknown := int(np.isnan(values).sum()):
        table.note(f"{quoted(table.titles[value])} has no usable value in {unknown} of {len(values)} rows")
    table.tell(float(times_s.min()), float(times_s.max()))
    return IssuedForecasts(moments_s, forecasts)


def _issue(table: Table, time: int, rows: Ints, times_s: Floats, values: Floats) -> Hourly:
    """One issue's hourly means, from its rows in order of time."""
    again = np.r_[False, np.diff(times_s) == 0]
    if (clash := again & ~np.isnan(values) & (values != np.r_[np.nan, values[:-1]])).any():
        place = int(clash.argmax())
        if error := several_places(table, (int(rows[place - 1]), int(rows[place]))):
            raise error
        cause = f"is also the time of row {table.lines[rows[place - 1]]} in the same issue, with another forecast"
        raise table.cell_error(time, int(rows[place]), f"{cause}; keep one, or give the times in UTC")
    times_s, values = times_s[~again], values[~again]
    if len(times_s) > 2 and (step_s := usual_step_s(times_s)) > 1.05 * HOUR_S:
        raise table.cell_error(time, int(rows[1]), f"is in an issue whose rows are {step_s / HOUR_S:g} hours apart")
    return hourly_means(times_s, credible_intensity(times_s, values))
