"""Times as people write them, read into seconds since 1970."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from cics_engine.files._cells import Cells, array_of
from cics_engine.files.numbers import refuse
from cics_engine.files.table import Table, quoted
from cics_engine.model.arrays import Floats

_LATEST_S = datetime(2100, 1, 1, tzinfo=UTC).timestamp()
# Anything earlier is more likely a count from some other origin.
_EARLIEST_EPOCH_S = 1e8
_MOST_FAILURES = 50_000
_SPREADSHEET_DAYS = (30_000, 73_000)
_SPREADSHEET_ORIGIN = datetime.fromisoformat("1899-12-30")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:(?:,? +|[Tt_])(.*))?")
_CLOCK = re.compile(r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?(?:([AP])\.?M\.?)? ?(.*)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d{1,2})(?::?(\d\d))?(?: \(?[A-Z]+\)?)?")
# Only abbreviations with one meaning: CST, IST and BST have several.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_PLACES = {"DMY": (2, 1, 0), "MDY": (2, 0, 1), "YMD": (0, 1, 2)}


def read_times(table: Table, column: int, *, distinct: bool = False, earlier_s: float = 0.0) -> Floats:
    """With `distinct`, a wall-clock time that comes twice as the clocks go back is taken as both its instants.

    `earlier_s` is taken off each time on the wall clock. A time that a lenient table cannot read is NaN.
    """
    cells = table.cells[column]
    counts, table.read_as[column] = counts_in(table, column), "UTC"
    if counts is not None and not is_spreadsheet_days(counts):
        # Seconds, milliseconds, microseconds or nanoseconds: only one of them gives a date in our time.
        thousands = np.searchsorted([1e11, 1e14, 1e17], np.nanmedian(counts))
        seconds: Floats = counts / 1000.0**thousands - earlier_s
        refuse(table, column, ~(seconds >= _EARLIEST_EPOCH_S), "is not a date and time, nor seconds since 1970")
    elif counts is None and (stamped := _utc_stamps(cells)) is not None:
        seconds = stamped - earlier_s
    else:
        moments = _moments(table, column) if counts is None else list(map(_spreadsheet_moment, counts.tolist()))
        known = np.array([moment is not None for moment in moments])
        refuse(table, column, ~known, "is not a time such as 2026-01-05T13:00:00Z")
        seconds, earlier = np.full(len(cells), np.nan), timedelta(seconds=earlier_s)
        seconds[known] = _instants(table, column, [moment - earlier for moment in moments if moment], distinct)
    refuse(table, column, (seconds < 0) | (seconds > _LATEST_S), "is not between 1970 and 2100")
    return seconds


def counts_in(table: Table, column: int) -> Floats | None:
    """A column of times as plain numbers, NaN where a cell is none. None unless it is one of numbers."""
    cells = table.cells[column]
    sample = [cell for cell in cells[:: len(cells) // 100 + 1] if cell[:1].isdigit()]
    numbers = [cell for cell in sample if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cell)]
    if len(numbers) <= len(sample) / 2 or re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", numbers[0]):
        return None  # The last is a date such as 202601051300.
    array = array_of([cell.replace(",", ".") for cell in cells] if any("," in cell for cell in numbers) else cells)
    try:
        counts = array.astype(np.float64)
    except ValueError:
        counts = np.array([_number(cell) for cell in Cells(array)])
    return np.where(np.isfinite(counts), counts, np.nan)


def is_spreadsheet_days(counts: Floats) -> bool:
    return bool(_SPREADSHEET_DAYS[0] < np.nanmin(counts) and np.nanmax(counts) < _SPREADSHEET_DAYS[1])


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _spreadsheet_moment(days: float) -> datetime | None:
    return None if np.isnan(days) else _SPREADSHEET_ORIGIN + timedelta(seconds=round(days * 86400))


def _utc_stamps(cells: Sequence[str]) -> Floats | None:
    """The fast way, for times as Kubernetes writes them."""
    with suppress(ValueError):
        stamps = array_of(cells).astype("S21").view("S1").reshape(-1, 21)
        if (stamps[:, 19:] == [b"Z", b""]).all() and (stamps[:, 16] == b":").all():
            return stamps[:, :19].view("S19").ravel().astype("datetime64[s]").astype(np.float64)
    return None


def _moments(table: Table, column: int) -> list[datetime | None]:
    cells = table.cells[column]
    moments: list[datetime | None] = []
    for cell in cells:
        try:
            moments.append(None if cell.isdigit() else datetime.fromisoformat(cell))
        except ValueError:
            moments.append(None)
    # Go writes the year 1 for a time that is not set.
    moments = [moment if moment and moment.year > 1 else None for moment in moments]
    texts = {row: unicodedata.normalize("NFKC", cells[row]) for row, moment in enumerate(moments) if moment is None}
    order, failures = _date_order(table, column, texts), 0
    for row, text in texts.items():
        # Reading words is slow, and a column with this many failures is refused anyway.
        if failures < _MOST_FAILURES and any(map(str.isdigit, text)):
            try:
                moment = _moment(text, order)
                moments[row] = moment if moment.year > 1 else None
            except (ValueError, OverflowError):
                failures += 1
    return moments


def _date_order(table: Table, column: int, texts: dict[int, str]) -> str:
    """The order of dates that do not begin with a four-digit year."""
    dates = [(row, date) for row, text in texts.items() if (date := _DATE.match(text)) and len(date[1]) < 3]
    day_first, month_first = (any(int(date[place]) > 12 for _, date in dates) for place in (1, 3))
    # 26-01-05 may begin with its year. With slashes or points, hardly anyone writes that.
    if any(len(date[4]) < 3 and (date[2] == "-" or table.options.date_order == "YMD") for _, date in dates):
        row, choices = dates[0][0], ["DMY", "MDY", "YMD"]
    elif day_first or month_first:
        return "DMY" if day_first else "MDY"
    else:
        doubtful = [row for row, date in dates if int(date[1]) != int(date[3])]
        if not doubtful or (dates[0][1][2] == "." and not table.options.date_order):
            return "DMY"
        row, choices = doubtful[0], ["DMY", "MDY"]
    if table.options.date_order in choices:
        return str(table.options.date_order)
    raise table.cell_error(column, row, f"can be read as more than one date; {table.remedy('date_order', *choices)}")


def _moment(text: str, order: str) -> datetime:
    date = _DATE.fullmatch(text)
    if not date:
        return _moment_in_words(text)
    numbers = int(date[1]), int(date[3]), int(date[4])
    year, month, day = (numbers[place] for place in _PLACES["YMD" if len(date[1]) > 2 else order])
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    clock = _CLOCK.fullmatch((date[5] or "0").upper())
    if not clock:
        raise ValueError(text)
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 24) or minute > 59 or second >= 61:
        raise ValueError(text)
    hour = hour % 12 + 12 * (clock[4] == "P") if clock[4] else hour
    midnight = datetime(year, month, day, tzinfo=_zone(clock[5]) if clock[5] else None)
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _moment_in_words(text: str) -> datetime:
    """Such as `Mon, 5 Jan 2026 13:00 GMT`. dateutil fills in what is missing, so two defaults must agree."""
    if len(text) > 64:
        raise ValueError(text)
    # dateutil reads GMT+1 as POSIX does, an hour behind.
    text = re.sub(r"(?:GMT|UTC)(?=[-+]\d)", "", text)
    first, second = (
        parser.parse(text, default=datetime.fromisoformat(default), tzinfos=_named_zone)
        for default in ("2001-01-01", "2004-03-03")
    )
    if first != second:
        raise ValueError(text)
    return first


def _named_zone(name: str | None, offset_s: int | None) -> tzinfo | None:
    if offset_s is not None:
        return timezone(timedelta(seconds=offset_s))
    return _zone(name) if name else None


def _zone(text: str) -> tzinfo:
    if text in _ZONE_HOURS:
        return timezone(timedelta(hours=_ZONE_HOURS[text]))
    offset = _OFFSET.fullmatch(text)
    if not offset:
        raise ValueError(text)
    return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))


def _instants(table: Table, column: int, moments: list[datetime], distinct: bool) -> Floats:
    if all(moment.tzinfo for moment in moments):
        table.read_as[column] = "zones as written" if any(moment.utcoffset() for moment in moments[:1]) else "UTC"
        return np.array([moment.timestamp() for moment in moments])
    zone = zone_of_column(table, column)
    table.read_as[column] = str(zone)
    # In a file that runs backwards, the later of two equal wall-clock times comes first.
    backwards = moments[0].replace(tzinfo=None) > moments[-1].replace(tzinfo=None)
    seen: set[datetime] = set()
    seconds = []
    for moment in reversed(moments) if backwards else moments:
        seconds.append((moment if moment.tzinfo else moment.replace(tzinfo=zone, fold=int(moment in seen))).timestamp())
        if distinct:
            seen.add(moment)
    return np.array(seconds[::-1] if backwards else seconds)


def zone_of_column(table: Table, column: int) -> tzinfo:
    """The zone of the times that name none: the header's, else that of the options, else UTC with a note."""
    title = f"{table.titles[column]} {table.units[column] if table.units else ''}".upper()
    if stated := re.search(r"(UTC|GMT)( ?[-+](?:1[0-4]|0?\d)(:?[0-5]\d)?)?", title):
        return _zone(stated[0])
    if table.options.time_zone:
        return ZoneInfo(table.options.time_zone)
    fix = table.remedy("time_zone", "Europe/Berlin")
    if "CET/CEST" in title:
        return ZoneInfo("Europe/Brussels")
    if re.search(rf"LOCAL|[A-Z]{{4}}/[A-Z]{{4}}|\b({'|'.join(_ZONE_HOURS)})\b", title):
        raise table.error(f"column {quoted(table.titles[column])} is in local time; {fix} or the like")
    table.note(f"its times name no zone and are read as UTC; if they are local, {fix} or the like")
    return UTC
