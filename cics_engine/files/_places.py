"""Series whose rows are of several places, such as regions, markets or clusters."""

import re

import numpy as np

from cics_engine.errors import InputError
from cics_engine.files._cells import Cells, array_of, distinct, matching
from cics_engine.files.columns import PLACE, TIME, name_key
from cics_engine.files.numbers import holds_numbers
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import NamedBytes, argument

_MOST_LISTED = 20


def narrow(table: Table, file: str) -> None:
    """Keeps the rows of the place that the options name. `file` is the table's kind, as flags call it.

    The option `place` names one. So does the option for the column of values, if it is a cell and no title.
    """
    options = table.options
    if (place := options.columns.get(PLACE.name)) is not None:
        if not _keep(table, place) and (column := _place_column(table)) is not None:
            raise _choose(table, column, file, f"has no row of {quoted(place)}, only of")
        return
    name = options.column or options.columns.get(file)
    if name and name_key(name) not in map(name_key, table.titles) and _keep(table, name):
        others = {ours: theirs for ours, theirs in options.columns.items() if ours != file}
        table.options = options.model_copy(update={"column": None, "columns": others})
    elif (column := _place_column(table)) is not None and len(distinct(table.cells[column])[1]) > 1:
        if name and not any(name_key(name) in name_key(title) for title in table.titles):
            raise _choose(table, column, file, f"has no column or place {quoted(name)}, and its rows are of")
        table.note(_choose(table, column, file, "its rows are taken as one series, though they are of").cause)


def several_places(table: Table, rows: tuple[int, int], file: str) -> InputError | None:
    """The error for two rows of one time, if a column tells them apart."""
    differing = [index for index, cells in enumerate(table.cells) if cells[rows[0]] != cells[rows[1]]]
    labels = [index for index in differing if _is_place(table, index) or _holds_labels(table, index)]
    column = min(labels, key=lambda index: not _is_place(table, index), default=None)
    return None if column is None else _choose(table, column, file, "has rows of several places:")


def _is_place(table: Table, column: int) -> bool:
    return PLACE.rank(table.titles[column]) is not None


def _holds_labels(table: Table, column: int) -> bool:
    """Whether it has names, which are neither amounts nor times."""
    is_time = TIME.rank(table.titles[column]) is not None or re.search(r"\d:\d\d", table.cells[column][0])
    return not (is_time or holds_numbers(table, column))


def _place_column(table: Table) -> int | None:
    return next((index for index in range(len(table.titles)) if _is_place(table, index)), None)


def _keep(table: Table, place: str) -> bool:
    """Whether some column has this place. If so, the other rows are dropped."""
    for column in sorted(range(len(table.titles)), key=lambda index: not _is_place(table, index)):
        if not (_is_place(table, column) or _holds_labels(table, column)):
            continue
        rows = np.flatnonzero(matching(table.cells[column], lambda cell: cell.casefold() == place.casefold()))
        if len(rows):
            table.skipped += len(table.lines) - len(rows)
            table.lines = [table.lines[row] for row in rows]
            table.cells = [Cells(array_of(cells)[rows]) for cells in table.cells]
            table.roles[column], table.read_as[column] = PLACE.name, quoted(table.cells[column][0])
            return True
    return False


def _choose(table: Table, column: int, file: str, cause: str) -> InputError:
    places = sorted(filter(None, distinct(table.cells[column])[1]))
    listed = ", ".join(map(quoted, places[:_MOST_LISTED])) + (", ..." if len(places) > _MOST_LISTED else "")
    if isinstance(table.source, NamedBytes):
        fix = f"set columns.{PLACE.name} to one"
    else:
        is_free = file == "carbon" and not table.options.columns.keys() & {file, PLACE.name}
        choice = argument(places[0]) if places else "NAME"
        fix = f"to choose one, {table.remedy('column', choice if is_free else f'{file}.{PLACE.name}={choice}')}"
    return table.error(f"{cause} {listed} in column {quoted(table.titles[column])}; {fix}")
