"""Files whose rows are of several places, such as regions, markets or clusters."""

import re
from collections.abc import Sequence

import numpy as np

from cics_engine.errors import InputError
from cics_engine.files._cells import Cells, array_of, distinct, matching
from cics_engine.files.columns import PLACE, TIME, UNIT, name_key
from cics_engine.files.numbers import holds_numbers
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import NamedBytes, argument
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S

_MOST_LISTED = 20
_SAMPLE_ROWS = 200
# Under such a title, a number is a name.
_OF_CODES = re.compile(r"(id|code|node|zone|area|domain)$")


def narrow(table: Table) -> None:
    """Keeps the rows of the place that the options name. A place in several columns has commas between its parts.

    The option `place` names one. So does the option for the column of values, if it is a cell rather than a title.
    That option is then taken out of `table.options`, so that the column is found as if none had been named.
    """
    options = table.options
    name = options.column or options.columns.get(table.file)
    is_in_a_title = name and any(name_key(name) in name_key(title) for title in table.titles)
    is_a_title = name and name_key(name) in map(name_key, table.titles)
    if place := options.columns.get(PLACE.name):
        _keep_place(table, place)
    # A short name such as CA is in many titles, and is a place only where there is one to choose.
    is_rather_a_title = is_in_a_title and not _repeats_times(table)
    is_a_place = (
        name and not is_a_title and _keep(table, name, _named_places(table) if is_rather_a_title else _labels(table))
    )
    if is_a_place:
        others = {ours: theirs for ours, theirs in options.columns.items() if ours != table.file}
        table.options = options.model_copy(update={"column": None, "columns": others})
    for column in _named_places(table):
        if len(distinct(table.cells[column])[1]) > 1:
            if name and not (is_a_place or is_in_a_title):
                raise _choice(table, column, f"has no column or place {quoted(name)}, and its rows are of")
            _note_joined(table, column)


def doubt_turns(table: Table, times_s: Floats) -> None:
    """Notes names that take turns within the hour, as those of two sites do whose meters are read seconds apart."""
    order = np.argsort(times_s, kind="stable")
    if not (np.diff(times_s[order] // HOUR_S) == 0).any():
        return
    sample = table.sample(_SAMPLE_ROWS)
    for column in sorted(set(_labels(sample)) - set(_named_places(table))):
        codes, names = distinct(table.cells[column])
        # A grade such as `low` lasts for many rows, and a row's own name never comes back.
        changes_often = (np.diff(codes[order]) != 0).mean() > 0.9
        if changes_often and len(names) <= len(codes) / 2:
            _note_joined(table, column)


def _note_joined(table: Table, column: int) -> None:
    whole = "log" if table.file == "jobs" else "series"
    table.note(_choice(table, column, f"its rows are taken as one {whole}, though they are of").cause)


def several_places(table: Table, rows: tuple[int, int]) -> InputError | None:
    """The error for two rows of one time, if a column tells them apart."""
    differing = (index for index in _labels(table) if table.cells[index][rows[0]] != table.cells[index][rows[1]])
    # A row's own number or name tells any two apart.
    repeating = (index for index in differing if len(distinct(table.cells[index])[1]) < len(table.lines))
    column = next(repeating, None)
    return None if column is None else _choice(table, column, "has several rows for one time, which are of")


def _keep_place(table: Table, place: str) -> None:
    """A file that has no names in its rows is read whole, since the flag may reach every file."""
    labels = [index for index in _labels(table) if any(table.cells[index])]
    if not labels:
        table.note(f"its rows name no place, so all are taken to be of {quoted(place)}")
        return
    if _keep(table, place, labels):
        return
    for part in place.split(","):
        if not _keep(table, part, labels):
            column = next((index for index in labels if index not in table.read_as), labels[0])
            raise _choice(table, column, f"has no row of {quoted(part)}, only of")


def _repeats_times(table: Table) -> bool:
    times = (table.cells[index] for index, role in table.roles.items() if role == TIME.name)
    return any(len(distinct(cells)[1]) < len(cells) for cells in times)


def _named_places(table: Table) -> list[int]:
    return [index for index, title in enumerate(table.titles) if PLACE.rank(title) is not None]


def _labels(table: Table) -> list[int]:
    """The columns that hold names, and neither amounts nor times. Those that are titled as places come first."""
    places = _named_places(table)
    # Jobs have many names that are no places, such as their owners'.
    if table.file == "jobs":
        return places
    others = [
        index
        for index, title in enumerate(table.titles)
        if index not in places
        and index not in table.roles
        and not (UNIT.rank(title) is not None or name_key(title) == "currency")
        and not (TIME.rank(title) is not None or re.search(r"\d:\d\d", table.cells[index][0]))
        and (_OF_CODES.search(name_key(title)) or not holds_numbers(table, index))
    ]
    return places + others


def _keep(table: Table, place: str, columns: Sequence[int]) -> bool:
    """Whether one of these columns has the place. If so, the other rows are dropped."""
    for column in columns:
        rows = np.flatnonzero(matching(table.cells[column], lambda cell: cell.casefold() == place.casefold()))
        if len(rows):
            table.skipped += len(table.lines) - len(rows)
            table.lines = [table.lines[row] for row in rows]
            table.cells = [Cells(array_of(cells)[rows]) for cells in table.cells]
            if table.faults:
                table.faults = [(wrong[rows], error) for wrong, error in table.faults]
            table.roles[column], table.read_as[column] = PLACE.name, quoted(table.cells[column][0])
            return True
    return False


def _choice(table: Table, column: int, cause: str) -> InputError:
    """Lists a column's places, and says how to choose the first beside what has been chosen so far."""
    places = sorted(filter(None, distinct(table.cells[column])[1]))
    listed = ", ".join(map(quoted, places[:_MOST_LISTED])) + (", ..." if len(places) > _MOST_LISTED else "")
    chosen = [table.cells[index][0] for index, role in table.roles.items() if role == PLACE.name and index != column]
    choice = ",".join([*chosen, *places[:1]])
    is_alone = not (chosen or "=" in choice or table.options.columns.keys() & {table.file, PLACE.name})
    if isinstance(table.source, NamedBytes):
        fix = f"set columns.{PLACE.name} to {quoted(choice)}"
    elif table.file == "carbon" and is_alone:
        fix = table.remedy("column", argument(choice))
    else:
        fix = table.remedy("column", f"{table.file}.{PLACE.name}={argument(choice)}")
    return table.error(f"{cause} {listed} in column {quoted(table.titles[column])}; to choose one, {fix}")
