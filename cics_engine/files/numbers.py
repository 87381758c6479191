"""Numbers as people write them: decimal commas, thousands marks, units and the many words for unknown."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cics_engine.files._cells import distinct
from cics_engine.files.columns import CORES, SECONDS, Measure
from cics_engine.files.table import Table, quoted
from cics_engine.model.arrays import Floats

LARGEST = 1e12
_UNKNOWN = frozenset(["", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "undefined", "no data"])
_NUMBER = re.compile(r"([-+]?)[$€£¥]? ?(\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)([eE][-+]?\d+)? ?(\D.*)?")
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
# Slurm's [days-]hours:minutes:seconds, and Go's 1h30m.
_CLOCK = re.compile(r"(?:(\d{1,4})-)?(\d{1,6}):(\d\d):(\d\d(?:\.\d+)?)")
_SPAN = re.compile(r"(?:(\d{1,4})d ?)?(?:(\d{1,6})h ?)?(?:(\d{1,6})m ?)?(?:(\d{1,9})s)?")


def stated_unit(table: Table, column: int, measure: Measure) -> str | None:
    """The unit that the header, a row of units or a title above them gives for a column."""
    title, below = table.titles[column], table.units[column] if table.units else ""
    above = (line.strip(',;\t" ') for line in table.preamble.splitlines() if len(line) < 256)
    places = (title, f"({below.strip('()[]')})", *(line for line in above if line.endswith((")", "]"))))
    unit = next((unit for place in places if (unit := measure.unit_in(place))), None)
    foreign = _FOREIGN_UNIT.search(f"{title} {below}")
    return unit or (foreign[0].casefold().replace("percent", "%") if foreign else None)


def read_numbers(table: Table, column: int, measure: Measure, unit: str | None = None) -> Floats:
    """A column in the engine's unit, NaN where unknown. A cell's unit wins over `unit`, and that over a title's."""
    (places, cells), unit = distinct(table.cells[column]), unit or stated_unit(table, column, measure)
    factor = measure.factor(unit) if unit else 1.0
    if factor is None:
        raise table.error(f"column {quoted(table.titles[column])} {_unknown_unit(table, measure, unit or '')}")
    values = _plain(cells)
    if values is None:
        values = _spelled(table, column, cells, measure, factor, per_cent=factor if unit and "%" in unit else None)
    else:
        with np.errstate(over="ignore"):
            values *= factor
    values = values[places]
    refuse(table, column, np.abs(values) > LARGEST, "is too large")
    return values


def refuse(table: Table, column: int, wrong: NDArray[np.bool_], cause: str) -> None:
    if wrong.any():
        raise table.cell_error(column, int(wrong.argmax()), cause)


def holds_numbers(table: Table, column: int) -> bool:
    cells = list(dict.fromkeys(cell for cell in table.cells[column] if cell.casefold() not in _UNKNOWN))[:50]
    numeric = sum(not (found[4] or "").startswith(tuple("-/:")) for found in map(_split, cells) if found)
    return numeric > len(cells) / 2


def _unknown_unit(table: Table, measure: Measure, unit: str) -> str:
    if measure is CORES and unit == "%":
        return f"is a percentage, of what is not said; for 400 cores, {table.remedy('unit', '%of400')}"
    return f"has the unit {quoted(unit)}, which is not a known one such as {', '.join(measure.examples)}"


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
    table: Table, column: int, texts: list[str], measure: Measure, factor: float, per_cent: float | None
) -> Floats:
    """The value of each of the column's distinct `texts`."""
    cells, parts = table.cells[column], {cell: _split(cell) for cell in texts}
    mark = _decimal_mark(table, column, parts)
    values: dict[str, float] = {}
    for cell, found in parts.items():
        if cell.casefold() in _UNKNOWN:
            values[cell] = math.nan
        elif measure is SECONDS and (span := _CLOCK.fullmatch(cell) or _SPAN.fullmatch(cell)):
            values[cell] = sum(
                float(n or 0) * size for n, size in zip(span.groups(), (86400, 3600, 60, 1), strict=True)
            )
        elif not found:
            raise table.cell_error(column, cells.index(cell), "is not a number")
        elif not _SPELLING[mark].fullmatch(found[2]):
            raise table.cell_error(column, cells.index(cell), f"is not a number with the decimal mark {mark!r}")
        else:
            unit = (found[4] or "").strip("$€£¥ ")
            own = factor if not unit else per_cent if unit == "%" else measure.factor(unit)
            if own is None:
                raise table.cell_error(column, cells.index(cell), _unknown_unit(table, measure, unit))
            values[cell] = float(found[1] + found[2].translate(_GROUPING[mark]) + (found[3] or "")) * own
    return np.array([values[cell] for cell in texts])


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
