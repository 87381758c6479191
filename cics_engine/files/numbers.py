"""Numbers as people write them: decimal commas, thousands marks, units and the many words for unknown."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cics_engine.files._cells import UNKNOWN, distinct
from cics_engine.files._lengths import TWO_PLACES, spelled_seconds
from cics_engine.files._stated_units import doubt_remark, to_overrule, unknown_unit
from cics_engine.files._stated_units import stated_unit as stated_unit
from cics_engine.files.columns import SECONDS, Measure, name_key
from cics_engine.files.table import Table, quoted
from cics_engine.model.arrays import Floats

LARGEST = 1e12
_NUMBER = re.compile(
    r"(?:[$€£¥] ?(?=[-+]))?([-+]?)[$€£¥]? ?(\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)([eE][-+]?\d+)? ?(\D.*)?"
)
_REST_OF_A_TIME = re.compile(r"[-/:]|[ ,T]+\d\d?:\d\d")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_GROUPING = {mark: str.maketrans(mark, ".", group + " '’") for mark, group in (".,", ",.")}


def read_numbers(table: Table, column: int, measure: Measure, unit: str | None = None) -> Floats:
    """A column in the engine's unit, NaN where unknown. A cell's unit wins over `unit`, and that over a title's."""
    places, cells = distinct(table.cells[column])
    unit = unit or stated_unit(table, column, measure)
    factor = measure.factor(unit) if unit else 1.0
    if factor is None:
        cause = unknown_unit(table, measure, unit or "") + to_overrule(table, measure, unit or "")
        raise table.error(f"column {quoted(table.titles[column])} {cause}")
    values, faults = _plain(cells), dict[str, str]()
    table.read_as[column] = unit or ("".join(measure.examples[:1]) if values is not None else "")
    if values is not None and unit is None:
        doubt_remark(table, column, measure)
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
    is_given = any(map(measure.factor, table.given_units))
    return bool(is_given or stated_unit(table, column, measure) or spelled)


def holds_numbers(table: Table, column: int) -> bool:
    cells = list(dict.fromkeys(cell for cell in table.cells[column] if cell.casefold() not in UNKNOWN))[:50]
    numeric = sum(not _REST_OF_A_TIME.match(found[4] or "") for found in map(_split, cells) if found)
    return numeric > len(cells) / 2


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
                faults[cell] = unknown_unit(table, measure, named)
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
