"""Numbers as people write them: decimal commas, thousands marks, units and the many words for unknown."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cics_engine.files._cells import UNKNOWN, distinct
from cics_engine.files._lengths import TWO_PLACES, spelled_seconds
from cics_engine.files.columns import CORES, SECONDS, UNIT, Measure, name_key
from cics_engine.files.table import Table, quoted
from cics_engine.model.arrays import Floats

LARGEST = 1e12
_NUMBER = re.compile(
    r"(?:[$€£¥] ?(?=[-+]))?([-+]?)[$€£¥]? ?(\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)([eE][-+]?\d+)? ?(\D.*)?"
)
_REST_OF_A_TIME = re.compile(r"[-/:]|[ ,T]+\d\d?:\d\d")
_PER_TIME = re.compile(r"(/|per) ?(s|min|h|hr|hour|day|yr|year)$", re.IGNORECASE)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_GROUPING = {mark: str.maketrans(mark, ".", group + " '’") for mark, group in (".,", ",.")}
# A header that states one of these in a form we do not know must not be read as if it stated none.
_FOREIGN_UNIT = re.compile(
    r"%|percent(?!ile)|[^\s(\[]* ?/ ?[kmgt]?(wh|j)\b|(?<=[(\[])[kmgt]i?b(?=[)\]])", re.IGNORECASE
)
_REMARK = re.compile(r"(?:^|[\s_])[(\[]([^()\[\]]{1,40})[)\]]")
# Nor must a remark in brackets that has the form of a unit: a rate, or a symbol with or without a prefix.
_UNIT_FORM = re.compile(
    r"[^=]*(/|\bper\b)[^=]*"
    r"|[munkgt]?(va|var|w|wh|j|btu|b|ib|hz|g|t|s)|[mk]?[av]|hp|ppm|lbs?|ton(ne)?s?|bytes?"
    r"|weeks?|months?|years?|ticks?|(core|cpu|gpu|node)[- ]?(h|hours?|s|seconds?)",
    re.IGNORECASE,
)


def stated_unit(table: Table, column: int, measure: Measure) -> str | None:
    """The unit that the header, a row or a column of units, or a title above them gives for a column.

    It may be one that the measure does not know.
    """
    title, below = table.titles[column], table.units[column] if table.units else ""
    above = (line.strip(',;\t" ') for line in table.preamble.splitlines() if len(line) < 256)
    places = (title, f"({below.strip('()[]')})", *(line for line in above if line.endswith((")", "]"))))
    unit = next((unit for place in places if (unit := measure.unit_in(place))), None)
    foreign = _FOREIGN_UNIT.search(f"{title} {below}")
    if unit or foreign:
        return unit or (foreign and foreign[0].casefold().replace("percent", "%"))
    return next(filter(_UNIT_FORM.fullmatch, _remarks(table, column)), None) or _unit_beside(table, measure)


def _remarks(table: Table, column: int) -> list[str]:
    """What stands in brackets in a column's title, or under it in a row of units."""
    below = table.units[column].strip("()[]") if table.units else ""
    return [remark.strip() for remark in (*_REMARK.findall(table.titles[column]), below) if remark.strip()]


def _unit_beside(table: Table, measure: Measure) -> str | None:
    """The unit in a column of units, if it is a rate and all rows have the same."""
    for index, title in enumerate(table.titles):
        if measure.rate and UNIT.rank(title) is not None:
            units = [unit for unit in distinct(table.cells[index])[1] if unit]
            if len(units) > 1:
                raise table.error(f"column {quoted(title)} names several units; keep the rows of one")
            table.roles[index] = UNIT.name
            return units[0][:64] if units else None
    return None


def read_numbers(table: Table, column: int, measure: Measure, unit: str | None = None) -> Floats:
    """A column in the engine's unit, NaN where unknown. A cell's unit wins over `unit`, and that over a title's."""
    places, cells = distinct(table.cells[column])
    unit = unit or stated_unit(table, column, measure)
    factor = measure.factor(unit) if unit else 1.0
    if factor is None:
        cause = _unknown_unit(table, measure, unit or "") + _to_overrule(table, measure, unit or "")
        raise table.error(f"column {quoted(table.titles[column])} {cause}")
    values, faults = _plain(cells), dict[str, str]()
    table.read_as[column] = unit or ("".join(measure.examples[:1]) if values is not None else "")
    if values is not None and unit is None and measure.examples and (remarks := _remarks(table, column)):
        assumed = f"{quoted(remarks[-1])} is no unit that we know, so {quoted(table.titles[column])} is read in"
        table.note(f"{assumed} {measure.examples[0]}; if that is wrong, {table.remedy('unit', measure.examples[1])}")
    if values is None:
        values, faults = _spelled(table, column, cells, measure, factor, unit)
    else:
        with np.errstate(over="ignore"):
            values *= factor
    if faults:
        wrong = np.array([cell in faults for cell in cells])[places]
        table.reject(column, wrong, lambda row: faults[cells[places[row]]])
    values = values[places]
    refuse(table, column, np.abs(values) > LARGEST, "is too large")
    return values


def refuse(table: Table, column: int, wrong: NDArray[np.bool_], cause: str) -> None:
    table.reject(column, wrong, lambda _: cause)


def names_unit(table: Table, column: int, measure: Measure) -> bool:
    """Whether the options, the header or the cells give the unit of a column, so that none is assumed."""
    cells = (cell for cell in table.cells[column][:100] if cell.casefold() not in UNKNOWN)
    spelled = any(not found or (found[4] or "").strip("$€£¥ ") for found in map(_split, cells))
    is_given = any(measure.factor(unit) for unit in (table.options.unit or "").split(",") if unit)
    return bool(is_given or stated_unit(table, column, measure) or spelled)


def holds_numbers(table: Table, column: int) -> bool:
    cells = list(dict.fromkeys(cell for cell in table.cells[column] if cell.casefold() not in UNKNOWN))[:50]
    numeric = sum(not _REST_OF_A_TIME.match(found[4] or "") for found in map(_split, cells) if found)
    return numeric > len(cells) / 2


def _unknown_unit(table: Table, measure: Measure, unit: str) -> str:
    if measure is CORES and unit == "%" and table.faults is not None:
        # Only job logs are lenient, and tools count a job's use as a percentage of one core.
        return f"is a percentage, of what is not said; if of one core, {table.remedy('unit', 'jobs=%of1')}"
    if measure is CORES and unit == "%":
        return f"is a percentage, of what is not said; for 400 cores, {table.remedy('unit', '%of400')}"
    known = ", ".join(measure.examples)
    return f"has the unit {quoted(unit)}, which is not {measure.called} that we know, such as {known}"


def _to_overrule(table: Table, measure: Measure, unit: str) -> str:
    """How to set aside the unit that a file states. Nothing where an option gave it, or it is of another quantity."""
    is_option = unit in (table.options.unit or "").split(",")
    if is_option or not measure.examples or (measure is CORES and unit == "%") or _PER_TIME.search(unit):
        return ""
    return f"; if its values are in such a unit after all, {table.remedy('unit', *measure.examples[:2])}"


def _plain(cells: list[str]) -> Floats | None:
    """The fast way, for numbers as programs write them. If every point has three digits after it, look closer."""
    pointed = [cell for cell in cells if "." in cell]
    if pointed and all(_EITHER.fullmatch(cell.lstrip("+-")) for cell in pointed):
        return None
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        return None


def _split(cell: str) -> re.Match[str] | None:
    if len(cell) > 64:
        return None
    return _NUMBER.fullmatch(cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-"))


def _spelled(
    table: Table, column: int, texts: list[str], measure: Measure, factor: float, unit: str | None
) -> tuple[Floats, dict[str, str]]:
    """The value of each of the column's distinct `texts`, and what is wrong with those that have none."""
    values: dict[str, float] = {}
    if measure is SECONDS:
        first_place_s = _first_place_s(table, column, texts, factor if unit else None)
        values = {cell: seconds for cell in texts if (seconds := spelled_seconds(cell, first_place_s)) is not None}
    parts = {cell: _split(cell) for cell in texts if cell not in values and cell.casefold() not in UNKNOWN}
    mark, per_cent = _decimal_mark(table, column, parts), factor if unit and "%" in unit else None
    faults = {}
    for cell, found in parts.items():
        if not found:
            faults[cell] = "is not a length of time such as 5400 or 1h30m" if measure is SECONDS else "is not a number"
        elif not _SPELLING[mark].fullmatch(found[2]):
            faults[cell] = f"is not a number with the decimal mark {mark!r}"
        else:
            named = (found[4] or "").strip("$€£¥ ")
            own = factor if not named else per_cent if named == "%" else measure.factor(named)
            if own is None:
                faults[cell] = _unknown_unit(table, measure, named)
            else:
                values[cell] = float(found[1] + found[2].translate(_GROUPING[mark]) + (found[3] or "")) * own
    return np.array([values.get(cell, math.nan) for cell in texts]), faults


def _first_place_s(table: Table, column: int, texts: list[str], stated_s: float | None) -> float:
    """What the 12 of a length such as `12:34` counts. Slurm leaves out the hours where there are none."""
    if stated_s is not None and stated_s >= 60:
        return stated_s
    doubtful = next(filter(TWO_PLACES.fullmatch, texts), None)
    title = table.titles[column].casefold()
    if "h:mm" in title and "h:mm:ss" not in title:
        return 3600.0
    if doubtful and not (name_key(title) == "elapsed" or "m:ss" in title or any(t.count(":") > 1 for t in texts)):
        cause = f"may begin with hours or with minutes; {table.remedy('unit', 'h', 'min')}"
        raise table.cell_error(column, table.cells[column].index(doubtful), cause)
    return 60.0


def _decimal_mark(table: Table, column: int, parts: dict[str, re.Match[str] | None]) -> str:
    """What the column itself shows, else the option, else what the other columns show."""
    if shown := _mark_shown(parts.values()):
        return shown
    doubtful = [cell for cell, found in parts.items() if found and _EITHER.fullmatch(found[2])]
    if table.options.decimal or not doubtful:
        return "," if table.options.decimal == "comma" else "."
    others = (_split(cell) for cells in table.cells for cell in cells[:1000])
    if shown := _mark_shown(found for found in others if found and not found[4]):
        return shown
    if table.separator not in ";\t" and not any("," in cell for cell in doubtful):
        return "."
    cause = f"may have a decimal mark or a thousands mark; {table.remedy('decimal', 'point', 'comma')}"
    raise table.cell_error(column, table.cells[column].index(doubtful[0]), cause)


def _mark_shown(numbers: Iterable[re.Match[str] | None]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for found in filter(None, numbers):
        marks = [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(found[2])]
        if len(marks) == 1:
            return marks[0]
    return None
