"""Times as people write them, read into seconds since 1970."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from cics_engine.files._cells import array_of
from cics_engine.files.numbers import refuse
from cics_engine.files.table import Table, quoted
from cics_engine.model.arrays import Floats

_LATEST_S = datetime(2100, 1, 1, tzinfo=UTC).timestamp()
# Anything earlier is more likely a count from some other origin.
_EARLIEST_EPOCH_S = 1e8
_SPREADSHEET_DAYS = (30_000, 73_000)
_SPREADSHEET_ORIGIN = datetime.fromisoformat("1899-12-30")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:(?:,? +|[Tt_])(.*))?")
_CLOCK = re.compile(r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?(?:([AP])\.?M\.?)? ?(.*)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d{1,2})(?::?(\d\d))?(?: \(?[A-Z]+\)?)?")
# Only abbreviations with one meaning: CST, IST and BST have several.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_PLACES = {"DMY": (2, 1, 0), "MDY": (2, 0, 1), "YMD": (0, 1, 2)}


def read_times(table: Table, column: int, *, distinct: bool = False) -> Floats:
    """With `distinct`, a wall-clock time that comes twice as the clocks go back is taken as both its instants."""
    cells = table.cells[column]
    counts = _counts(cells)
    if counts is not None and not (_SPREADSHEET_DAYS[0] < counts.min() and counts.max() < _SPREADSHEET_DAYS[1]):
        # Seconds, milliseconds, microseconds or nanoseconds: only one of them gives a date in our time.
        thousands = np.searchsorted([1e11, 1e14, 1e17], np.median(counts))
        seconds: Floats = counts / 1000.0**thousands
        refuse(table, column, seconds < _EARLIEST_EPOCH_S, "is not a date and time, nor seconds since 1970")
    elif counts is None and (stamped := _utc_stamps(cells)) is not None:
        seconds = stamped
    elif counts is not None:
        moments = [_SPREADSHEET_ORIGIN + timedelta(seconds=round(days * 86400)) for days in counts.tolist()]
        seconds = _instants(table, column, moments, distinct)
    else:
        seconds = _instants(table, column, _moments(table, column), distinct)
    refuse(table, column, (seconds < 0) | (seconds > _LATEST_S), "is not between 1970 and 2100")
    return seconds


def _counts(cells: Sequence[str]) -> Floats | None:
    if re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", cells[0]):
        return None  # 202601051300
    try:
        with_commas = cells[0][:5].isdigit() and any("," in cell for cell in cells[:1000])
        counts = array_of([cell.replace(",", ".") for cell in cells] if with_commas else cells).astype(np.float64)
    except ValueError:
        return None
    return counts if np.isfinite(counts).all() else None


def _utc_stamps(cells: Sequence[str]) -> Floats | None:
    """The fast way, for times as Kubernetes writes them."""
    with suppress(ValueError):
        stamps = array_of(cells).astype("S21").view("S1").reshape(-1, 21)
        if (stamps[:, 19:] == [b"Z", b""]).all() and (stamps[:, 16] == b":").all():
            return stamps[:, :19].view("S19").ravel().astype("datetime64[s]").astype(np.float64)
    return None


def _moments(table: Table, column: int) -> list[datetime]:
    cells = table.cells[column]
    try:
        if not cells[0].isdigit():
            return list(map(datetime.fromisoformat, cells))
    except ValueError:
        pass
    texts = [cell if cell.isascii() else unicodedata.normalize("NFKC", cell) for cell in cells]
    order = _date_order(table, column, texts)
    moments = []
    for row, text in enumerate(texts):
        try:
            moments.append(_moment(text, order))
        except (ValueError, OverflowError):
            raise table.cell_error(column, row, "is not a time such as 2026-01-05T13:00:00Z") from None
    return moments


def _date_order(table: Table, column: int, texts: list[str]) -> str:
    """The order of dates that do not begin with a four-digit year."""
    dates = [(row, date) for row, text in enumerate(texts) if (date := _DATE.match(text)) and len(date[1]) < 3]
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
        return np.array([moment.timestamp() for moment in moments])
    zone = _zone_of_column(table, column)
    # In a file that runs backwards, the later of two equal wall-clock times comes first.
    backwards = moments[0].replace(tzinfo=None) > moments[-1].replace(tzinfo=None)
    seen: set[datetime] = set()
    seconds = []
    for moment in reversed(moments) if backwards else moments:
        seconds.append((moment if moment.tzinfo else moment.replace(tzinfo=zone, fold=int(moment in seen))).timestamp())
        if distinct:
            seen.add(moment)
    return np.array(seconds[::-1] if backwards else seconds)


def _zone_of_column(table: Table, column: int) -> tzinfo:
    title = f"{table.titles[column]} {table.units[column] if table.units else ''}".upper()
    if stated := re.search(r"(UTC|GMT)( ?[-+](?:1[0-4]|0?\d)(:?[0-5]\d)?)?", title):
        return _zone(stated[0])
    if table.options.time_zone:
        return ZoneInfo(table.options.time_zone)
    fix = table.remedy("time_zone", "Europe/Berlin")
    if re.search(rf"LOCAL|[A-Z]{{4}}/[A-Z]{{4}}|\b({'|'.join(_ZONE_HOURS)})\b", title):
        raise table.error(f"column {quoted(table.titles[column])} is in local time; {fix} or the like")
    table.note(f"its times name no zone and are read as UTC; if they are local, {fix} or the like")
    return UTC
