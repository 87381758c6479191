"""When each row of a series begins, whether its time is a start, an end, an interval or a number beside a date."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from cics_engine.files.columns import DATE, TIME, name_key
from cics_engine.files.numbers import refuse
from cics_engine.files.points import usual_step_s
from cics_engine.files.table import Table, quoted
from cics_engine.files.times import read_times, zone_of_column
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S

_DAY_S = 24 * HOUR_S
_DATE_ALONE = re.compile(
    r"(\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}\.?|(?:19|20)\d{6}|\d\d?[- ]\w{3,9}[- ]\d{2,4})"
    r"(?:[T ]0?0:00(?::00(?:\.0+)?)?)?"
)
_CLOCK = re.compile(r"\d{1,2}(:\d\d.*| ?[AaPp][Mm])")
_NUMBER = re.compile(r"(?:HE? ?)?(\d{1,3})(?:\.0)?[A-Z*]?")
_INTERVAL = re.compile(
    r"(.*?\d:\d\d[^/]*?)(?:\s+(?:[-–—]|to|bis)\s+|[–—]|/(?=\d{4}-|P))\S.*"
    r"|(\d\d?(?::\d\d)?) ?[-–] ?\d\d?(?::\d\d)?"
)
_ZONE_IN_BRACKETS = re.compile(r" ?\(([A-Z]{3,4})\)$")
_END_WORD = re.compile(r"(?i:(?<![a-z])(end(ing|ed|e)?|until|bis|he|to|fin)(?![a-z]))|(?<=[a-z])End(ing)?(?![a-z])")
_END_KEY = re.compile(r"(hour|interval|period|time)end(ing)?|^end(time|date)")
_START_WORD = re.compile(r"start|begin|from")
# The most periods that a day with a repeated hour can have, and their length.
_PERIODS_S = {25: HOUR_S, 50: HOUR_S // 2, 100: HOUR_S // 4, 300: HOUR_S // 12}


def row_starts(table: Table) -> tuple[int, Floats]:
    """The column that holds the times, and the moment at which each row begins."""
    time, date = _columns(table)
    is_interval = _cut_intervals(table, time)
    if date is not None and not is_interval and all(map(_NUMBER.fullmatch, table.cells[time][:3])):
        return time, _numbered(table, time, date)
    clocks = table.cells[time]
    # Clocks that run from 01:00 to 24:00 can only be ends.
    to_midnight = date is not None and "24:00" in (hours := {cell[:5] for cell in clocks}) and "00:00" not in hours
    if date is not None:
        _join(table, time, date, clocks)
    times_s = read_times(table, time, distinct=True)
    if is_interval or not marks_ends(table, time, by_default=to_midnight):
        return time, times_s
    step_s = usual_step_s(np.unique(times_s))
    # Around a change of the clocks, some files name an end by the old clock and some by the new.
    choices = times_s - step_s, read_times(table, time, distinct=True, earlier_s=step_s)
    table.read_as[time] += ", each the end of its row"
    return time, min(choices, key=lambda starts_s: int((np.diff(np.sort(starts_s)) != step_s).sum()))


def _columns(table: Table) -> tuple[int, int | None]:
    """The column of times, and that of dates where the first has only times of day."""
    time = table.find(TIME)
    if time is None:
        time = table.require(DATE)
    elif _DATE_ALONE.fullmatch(table.cells[time][0]) and table.options.columns.get(TIME.name):
        # The option may name the date, and leave us to find the hour beside it.
        own = replace(table, options=table.options.model_copy(update={"columns": {}})).find(TIME)
        if own is not None and _is_time_of_day(table.cells[own][0]):
            return own, time
    if not _is_time_of_day(table.cells[time][0]):
        return time, None
    named = table.find(DATE)
    dated = [index for index, cells in enumerate(table.cells) if _DATE_ALONE.fullmatch(cells[0])]
    date = named if named is not None else dated[0] if dated else None
    if date is None and table.cells[time][0].isdigit():
        return time, None
    if date is None:
        cause = f"is a time of day, and no column has the date; {table.naming(DATE)}"
        raise table.cell_error(time, 0, cause)
    if any(re.search(r"[T ](?!0?0:00)\d\d?:\d\d", cell) for cell in table.cells[date][:30]):
        return date, None
    return time, date


def _is_time_of_day(cell: str) -> bool:
    interval = _INTERVAL.fullmatch(cell[:100])
    return bool(_CLOCK.fullmatch(cell) or _NUMBER.fullmatch(cell) or (interval and interval[2]))


def _cut_intervals(table: Table, time: int) -> bool:
    """Keeps the beginning of each interval, if the column has intervals."""
    if not _INTERVAL.fullmatch(table.cells[time][0][:100]):
        return False
    starts = (
        (found[1] or found[2]) if (found := _INTERVAL.fullmatch(cell[:100])) else cell for cell in table.cells[time]
    )
    table.cells[time] = [_ZONE_IN_BRACKETS.sub(r" \1", start) for start in starts]
    return True


def _join(table: Table, time: int, date: int, clocks: Sequence[str]) -> None:
    days = (found[1] if (found := _DATE_ALONE.fullmatch(cell)) else cell for cell in table.cells[date])
    days = (re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day) for day in days)
    table.cells[time] = [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
    table.cells[date], table.read_as[date], table.roles[date] = [""] * len(table.lines), "", DATE.name
    if re.search("local|utc|gmt", table.titles[date], re.IGNORECASE):
        # The zone that the date's title names is the time's too.
        table.units = [*(table.units or [""] * len(table.titles))]
        table.units[time] += f" {table.titles[date]}"


def _numbered(table: Table, time: int, date: int) -> Floats:
    """Rows that are numbered through each day, from 0 or from 1: hours, or the half and quarter hours of markets."""
    numbers = np.array([int(found[1]) if (found := _NUMBER.fullmatch(cell)) else -1 for cell in table.cells[time]])
    refuse(table, time, (numbers < 0) | (numbers > max(_PERIODS_S)), "is not the number of an hour")
    step_s = next(step_s for most, step_s in _PERIODS_S.items() if numbers.max() <= most)
    if name_key(table.titles[time]) == "settlementperiod":
        step_s = min(step_s, HOUR_S // 2)
    is_certain = numbers.min() == 0 or numbers.max() * step_s >= _DAY_S or step_s < HOUR_S
    from_one = numbers.min() > 0 and marks_ends(table, time, by_default=is_certain)
    if not (is_certain or from_one or table.options.time_marks):
        fix = table.remedy("time_marks", "end")
        table.note(f"{quoted(table.titles[time])} is read as counting from 0; if it counts from 1, {fix}")
    into_s = (numbers - from_one) * step_s

    _join(table, time, date, ["00:00"] * len(numbers))
    midnights_s, zone = read_times(table, time), zone_of_column(table, time)
    starts_s: Floats = midnights_s + into_s
    for midnight_s in np.unique(midnights_s).tolist():
        midnight, rows = datetime.fromtimestamp(midnight_s, zone), np.flatnonzero(midnights_s == midnight_s)
        day_s = (midnight + timedelta(days=1)).timestamp() - midnight_s
        # When the clocks change, some files count on through the day's 23 or 25 hours, and some follow the clock.
        if day_s != _DAY_S and into_s[rows].max() + step_s == _DAY_S:
            for place, row in enumerate(rows):
                moment = midnight + timedelta(seconds=int(into_s[row]))
                starts_s[row] = moment.replace(fold=int(into_s[row] in into_s[rows[:place]])).timestamp()
    table.read_as[time] += f", periods of {step_s // 60} minutes counted from {int(from_one)}"
    return starts_s


def marks_ends(table: Table, time: int, *, by_default: bool = False) -> bool:
    """Whether each time is the end of its row: by the options, the title, or a layout that is known to do so."""
    if table.options.time_marks:
        return table.options.time_marks == "end"
    title, keys = table.titles[time], set(map(name_key, table.titles))
    if _START_WORD.search(key := name_key(title)):
        return False
    is_aemo = key in ("settlementdate", "intervaldatetime") and bool(keys & {"region", "regionid", "rrp"})
    is_eia = key in ("utctime", "localtime") and {"utctime", "localtime", "hour"} <= keys
    return bool(_END_WORD.search(title) or _END_KEY.search(key) or is_aemo or is_eia or by_default)
