"""The one reader of tables: it finds the separator and the header, and keeps each cell's text and line."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cics_engine.errors import InputError
from cics_engine.files._cells import Cells, array_of, split
from cics_engine.files._json import ObjectReader
from cics_engine.files._layouts import grid_of, spaced_grid
from cics_engine.files.columns import LONGEST_TITLE, TIME, Column, Measure, name_key
from cics_engine.files.text import NamedBytes, Source, argument, name_of, notes, read_rows, remedy
from cics_engine.model.arrays import Ints
from cics_engine.model.hours import rfc3339
from cics_engine.spec.files import ReadOptions

MOST_COLUMNS = 256
_HEADER_LINES = 50
# Cells beyond the header's are read too, since they show a separator that should have been in quotes.
_SPARE_COLUMNS = 2
_DATA = re.compile(r"[-+]?[\d.,]+$|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_NOT_A_RECORD = re.compile(r"```|#|(grand |sub)?totals?\b|sum(me)?\b|gesamt|average\b|mean\b", re.IGNORECASE)

_PROSE = re.compile(r"[^\W\d]{2}.*[ :]|[ :].*[^\W\d]{2}")
_MOMENT = re.compile(
    r"[\d.,+eE]+$|\d{1,4}[-/.] ?\d{1,2}[-/.]|\d\d?:\d\d|(\w{3,9},? )?(\d\d? \w+|\w+ \d\d?),? \d{4},? \d\d?:"
)
_MOST_NOTE_LINES = 200
_STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d:\d\d:\d\d|\d{9}")
# What pandas and R put above an index.
_UNTITLED = ("", "Unnamed: 0", "index")
# Rows that are shorter than the header are padded, which must not make a small file a large table.
_MOST_PADDING_CELLS = 8_000_000

Rows = Iterable[tuple[int, list[str]]]


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and with no control character."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(quoted(name) for name in names[:40] if name) + (", ..." if len(names) > 40 else "")


@dataclass(eq=False)
class Table:
    source: Source
    options: ReadOptions
    titles: list[str]
    separator: str = ","
    preamble: str = ""
    """The lines above the header."""
    units: list[str] = field(default_factory=list)
    """A row of units under the header, if there is one."""
    lines: list[int] = field(default_factory=list)
    cells: list[Sequence[str]] = field(default_factory=list)
    """By column, then by row."""
    layout: str = ""
    """What the file is, unless it is plain columns of text."""
    roles: dict[int, str] = field(default_factory=dict)
    """Our name for each column that was looked for and found."""
    read_as: dict[int, str] = field(default_factory=dict)
    """For each column that was read, its unit or zone."""
    skipped: int = 0
    """How many lines with text were not records."""
    faults: list[tuple[NDArray[np.bool_], Callable[[int], InputError]]] | None = None
    """Where it is a list, broken rows are entered here with their errors, instead of ending the reading."""
    file: str = ""
    """What flags call its kind: `jobs`, `carbon`, `price` and so on."""
    is_quiet: bool = False
    """Whether notes are dropped."""
    unread_parts: Sequence[str] = ()
    """The names of the lists and objects that a JSON file has beside its records."""

    def sample(self, most_rows: int) -> "Table":
        """Rows from all over the table, to try a reading on. Nothing that is found in them is noted or kept."""
        rows = slice(None, None, len(self.lines) // most_rows + 1)
        cells: list[Sequence[str]] = [Cells(np.ascontiguousarray(array_of(column)[rows])) for column in self.cells]
        return replace(self, lines=self.lines[rows], cells=cells, roles={}, read_as={}, faults=[], is_quiet=True)

    @property
    def given_units(self) -> list[str]:
        """Those of the options. A file with two measures may have one for each."""
        return [unit.strip() for unit in (self.options.unit or "").split(",") if unit.strip()]

    def units_for(self, *measures: Measure) -> list[str | None]:
        """For each measure, its unit among those of the options. One that fits none goes to the first."""
        chosen: list[str | None] = [None] * len(measures)
        for unit in self.given_units:
            chosen[next((place for place, measure in enumerate(measures) if measure.factor(unit)), 0)] = unit
        return chosen

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(name_of(self.source), cause, None if row is None else self.lines[row])

    def cell_error(self, column: int, row: int, cause: str) -> InputError:
        return self.error(f"{quoted(self.cells[column][row])} in column {quoted(self.titles[column])} {cause}", row)

    def reject(self, column: int, wrong: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
        """Marks these rows as broken, or raises the error of the first. `cause` is given a row."""
        if wrong.any() and self.faults is None:
            raise self.cell_error(column, int(wrong.argmax()), cause(int(wrong.argmax())))
        if wrong.any() and self.faults is not None:
            self.faults.append((wrong, lambda row: self.cell_error(column, row, cause(row))))

    def tell(self, first_s: float, last_s: float, used: int | None = None) -> None:
        """Logs what was understood of the file: its columns with their units or zones, its period and its rows.

        It also names the columns that were passed over.
        """
        columns = ", ".join(
            (f"{role} from " if (role := self.roles.get(index, title)) != title else "")
            + (title if role == title and title.isidentifier() else quoted(title))
            + (f" ({how})" if how and (how == "UTC" or not name_key(title).endswith(name_key(how))) else "")
            for index, how in sorted(self.read_as.items())
            if (title := self.titles[index])
        )
        rows = f"{len(self.lines) if used is None else used:,} of {len(self.lines):,} rows used"
        skipped = f", {self.skipped:,} other line{'s' * (self.skipped > 1)} skipped" if self.skipped else ""
        layout = f"{self.layout} with " if self.layout else ""
        period = f"{rfc3339(first_s)} to {rfc3339(last_s)}"
        names = [*(self.titles[index] for index in self.unread()), *self.unread_parts]
        unread = f"; passed over {_listed(names)}" if names else ""
        notes.info("%s: %s%s; %s; %s%s%s", name_of(self.source), layout, columns, period, rows, skipped, unread)

    def unread(self) -> list[int]:
        """The columns of which no use has been made."""
        used = self.roles.keys() | self.read_as.keys()
        return [index for index, title in enumerate(self.titles) if title and index not in used]

    def doubt_absence(self, column: Column, words: str) -> None:
        """Notes an unread column that may be one that was not found, since the pattern `words` is in its title."""
        if column.name in self.roles.values():
            return
        if likely := [index for index in self.unread() if re.search(words, name_key(self.titles[index]))]:
            fix = self.naming(column, likely[0])
            self.note(f"{self.listed(likely[:1])} is passed over; if it is the column {column.name}, {fix}")

    def note(self, text: str) -> None:
        if not self.is_quiet:
            notes.warning("%s: %s", name_of(self.source), text)

    def remedy(self, option: str, *values: str) -> str:
        return remedy(self.source, option, *values)

    def naming(self, column: Column, index: int | None = None) -> str:
        """How to say which of the file's columns is this one, or that it is the one at `index`."""
        if isinstance(self.source, NamedBytes):
            return f"set columns.{column.name} to its name"
        return self.remedy("column", f"{column.name}={'NAME' if index is None else argument(self.titles[index])}")

    def listed(self, columns: Iterable[int] | None = None) -> str:
        titles = [self.titles[index] for index in (range(len(self.titles)) if columns is None else columns)]
        return _listed(titles)

    def titled(self, name: str) -> int:
        """The column that a person named: in full, or by a part that only one title has."""
        key, keys = name_key(name), [name_key(title) for title in self.titles]
        found = (
            [index for index, title in enumerate(self.titles) if title == name]
            or [index for index, own in enumerate(keys) if own == key]
            or [index for index, own in enumerate(keys) if key in own]
        )
        if len(found) != 1:
            count = "more than one column" if found else "no column"
            raise self.error(f"{count} is called {quoted(name)}; there are {self.listed(found or None)}")
        return found[0]

    def find(self, column: Column) -> int | None:
        if (index := self._find(column)) is not None:
            self.roles[index] = column.name
        return index

    def _find(self, column: Column) -> int | None:
        ranks = {index: rank for index, title in enumerate(self.titles) if (rank := column.rank(title)) is not None}
        found = [index for index, rank in ranks.items() if rank == min(ranks.values())]
        name = self.options.columns.get(column.name)
        # Every series has a time, and the flag that names one file's reaches the other files too.
        if name and not (column is TIME and found and not any(name_key(name) in name_key(t) for t in self.titles)):
            return self.titled(name)
        found = [index for index in found if "utc" in name_key(self.titles[index])] or found
        if len(found) > 1:
            raise self.error(f"{column.name} could be any of {self.listed(found)}; {self.naming(column)}")
        return found[0] if found else None

    def require(self, column: Column) -> int:
        found = self.find(column)
        if found is None:
            raise self.error(f"no column {column.name} among {self.listed()}; {self.naming(column)}")
        return found

    def fill(self, rows: Rows, key: int) -> None:
        """Takes the rows that are records. The `key` column holds their times."""
        numbered, width = list(rows), len(self.titles) + _SPARE_COLUMNS
        grid = np.array([[*row, *[""] * width][:width] for _, row in numbered], object).reshape(-1, width)
        self._take([Cells(column) for column in grid.T], np.array([line for line, _ in numbered], int), key)

    def _take(self, columns: list[Cells], lines: Ints, key: int) -> None:
        width, kept, array = len(self.titles), np.ones(len(lines), bool), columns[key].array
        surplus = np.any([c.array != ("" if c.array.dtype == object else b"") for c in columns[width:]], axis=0)
        first = array.astype("U4" if array.dtype == object else "S4")
        # Nearly every record's time begins with four digits, so few rows need more thought.
        doubtful = surplus | ~np.strings.isdigit(first) | (np.strings.str_len(first) < 4)
        if isinstance(self.faults, list) and array.dtype != object:
            doubtful &= surplus | ~np.strings.isdigit(array)
        end = self._end_of_records(columns, key)
        kept[end:], doubtful[end:] = False, False
        self.skipped += sum(any(column[row] for column in columns) for row in range(end, len(lines)))
        overlong = np.zeros(len(lines), bool)
        for row in np.flatnonzero(doubtful).tolist():
            cells = [column[row] for column in columns]
            kept[row] = not self._is_aside(cells[:width], key, is_first=not (row > _HEADER_LINES or kept[:row].any()))
            self.skipped += not kept[row] and any(cells)
            overlong[row] = kept[row] and any(cells[width:])
        rows = slice(kept.sum()) if kept[: kept.sum()].all() else kept
        self.lines, self.cells = lines[rows].tolist(), [Cells(column.array[rows]) for column in columns[:width]]
        if not self.lines:
            raise self.error("there are no rows under the header")
        if overlong.any():
            cause = f"has more cells than the header's {width}; put values that hold {self.separator!r} in quotes"
            if self.faults is None:
                raise self.error(cause, int(overlong[rows].argmax()))
            self.faults.append((overlong[rows], lambda row: self.error(cause, row)))

    def _end_of_records(self, columns: list[Cells], key: int) -> int:
        """The row at which the notes under the data begin: sentences, with no time where a record has its own."""
        count = len(columns[key])
        for row in range(count - 1, max(count - _MOST_NOTE_LINES, 0) - 1, -1):
            cells = [cell for column in columns if (cell := column[row])]
            is_prose = bool(cells) and (
                _PROSE.search(cells[0][:LONGEST_TITLE]) and (key == 0 or len(cells) <= len(self.titles) / 2)
            )
            if _MOMENT.match(columns[key][row]) or not (is_prose or not any(map(_DATA.match, cells))):
                return row + 1
        return count

    def _is_aside(self, cells: list[str], key: int, *, is_first: bool) -> bool:
        """Whether a row is blank, a comment, a total, the header again or the units."""
        first = next((cell for cell in cells if cell), None)
        is_time = re.search(r"\d\d\D+\d|\d{4}", cells[key]) or (cells[key][:1].isdigit() and cells[-1])
        if is_time and not _NOT_A_RECORD.match(cells[key]):
            return False
        if first is None or cells == self.titles or _NOT_A_RECORD.match(first):
            return True
        if is_first and not self.units and not any(re.match(r"[-+]?\d", cell) for cell in cells):
            self.units = cells
            return True
        return False


def read_table(source: Source, options: ReadOptions, known: Sequence[Column], keys: Sequence[Column]) -> Table:
    return parse_table(source, read_rows(source, options.encoding), options, known, keys)


def parse_table(
    source: Source,
    text: str,
    options: ReadOptions,
    known: Sequence[Column],
    keys: Sequence[Column],
    *,
    lenient: bool = False,
    objects: ObjectReader | None = None,
) -> Table:
    """The header is the line that names most `known` columns. The first of `keys` that it has marks the records.

    A `lenient` table gathers its broken rows in `faults`. `objects` reads a list of Kubernetes objects.
    """
    if unknown := options.columns.keys() - {column.name for column in known}:
        names = ", ".join(column.name for column in known)
        raise InputError(name_of(source), f"{quoted(min(unknown))} is not one of this file's columns: {names}")
    head, is_series = text[: 2**18].split("\n")[:_HEADER_LINES], keys[0] is TIME
    grid = grid_of(name_of(source), text, objects, is_series=is_series)
    grid = grid or (spaced_grid(text) if _is_spaced(head, known) else None)
    skipped, separator, titles = (0, ",", grid.titles) if grid else _header(source, head, known)
    table = Table(source, options, titles, separator, "\n".join(head[:skipped]), faults=[] if lenient else None)
    key = next((found for column in keys if (found := table.find(column)) is not None), None)
    if (
        key is None
        and is_series
        and titles[0] in _UNTITLED
        and _STAMP.match("".join(head[skipped + 1 :][:1]).lstrip('"'))
    ):
        titles[0] = TIME.name
    key = table.require(keys[0]) if key is None else key
    if grid:
        table.layout = grid.layout
        table.unread_parts = grid.unread
        table.fill(grid.rows, key)
    else:
        body = text[sum(len(line) + 1 for line in head[: skipped + 1]) :]
        table._take(*_columns(table, body, skipped + 1), key)
    return table


def _is_spaced(head: list[str], known: Sequence[Column]) -> bool:
    """Whether the first line is a header with only spaces between its titles, and no line has another separator."""
    titles = next((line.split() for line in head if line.strip()), [])[:MOST_COLUMNS]
    named = sum(any(column.rank(title) is not None for title in titles) for column in known)
    return named > 1 and not any(separator in line for line in head[:10] for separator in ",;\t|")


def _header(source: Source, head: list[str], known: Sequence[Column]) -> tuple[int, str, list[str]]:
    best, header = (0, 1), None
    for number, line in enumerate(head):
        for separator in ",;\t|":
            if separator not in line or line.count(separator) >= MOST_COLUMNS or len(line) > csv.field_size_limit():
                continue
            titles = [
                cell.strip()[:LONGEST_TITLE]
                for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            ]
            if any(_DATA.match(title) for title in titles):
                continue
            titles[0] = titles[0].lstrip("# ")
            named = sum(any(column.rank(title) is not None for title in titles) for column in known)
            # A row of data may have no bare number between commas, if those are not its separators.
            if not named and _STAMP.search(line):
                continue
            is_index = not titles[0] and len(titles) == 2
            if (score := (named, sum(map(bool, titles)) + is_index)) > best:
                best, header = score, (number, separator, titles)
    if header is None:
        example = ",".join(column.name for column in known[:3])
        raise InputError(
            name_of(source),
            f"has no header such as {example} in its first {_HEADER_LINES} lines; "
            f"begin it with a line that names its columns, of which there may be {MOST_COLUMNS}",
        )
    return header


def _columns(table: Table, body: str, lines_before: int) -> tuple[list[Cells], Ints]:
    """The cells by column, and the line on which each row begins."""
    if body.count("\n") * len(table.titles) > len(body) + _MOST_PADDING_CELLS:
        raise table.error(f"most of its lines have far fewer cells than the header's {len(table.titles)}")
    columns, ends = split(body, table.separator, len(table.titles) + _SPARE_COLUMNS)
    lines = lines_before + np.cumsum(ends + 1) - ends
    for row in np.flatnonzero(ends).tolist():
        # A quote that is never closed would swallow the rows below it without a word.
        below = (column.array[row].partition("\n")[2] for column in columns)
        if row == len(ends) - 1 or any(text.count(table.separator) > 1 or text[-1:] == "\n" for text in below):
            raise InputError(name_of(table.source), "a quote is not closed", int(lines[row]))
    # The last row is the one that `split` adds.
    return [Cells(column.array[:-1]) for column in columns], lines[:-1]
