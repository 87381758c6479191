"""The one reader of tables: it finds the separator and the header, and keeps each cell's text and line."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cics_engine.errors import InputError
from cics_engine.files._cells import Cells, split
from cics_engine.files.columns import TIME, Column, name_key
from cics_engine.files.text import NamedBytes, Source, name_of, notes, read_text, remedy
from cics_engine.model.arrays import Ints
from cics_engine.spec.files import ReadOptions

MOST_COLUMNS = 256
_LONGEST_TITLE = 256
_HEADER_LINES = 50
# Cells beyond the header's are read too, since they show a separator that should have been in quotes.
_SPARE_COLUMNS = 2
_DATA = re.compile(r"[-+]?[\d.,]+$|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_NOT_A_RECORD = re.compile(r"```|#|(grand |sub)?totals?\b|sum(me)?\b|gesamt|average\b|mean\b", re.IGNORECASE)

Rows = Iterable[tuple[int, list[str]]]


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and with no control character."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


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

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(name_of(self.source), cause, None if row is None else self.lines[row])

    def cell_error(self, column: int, row: int, cause: str) -> InputError:
        return self.error(f"{quoted(self.cells[column][row])} in column {quoted(self.titles[column])} {cause}", row)

    def note(self, text: str) -> None:
        notes.warning("%s: %s", name_of(self.source), text)

    def remedy(self, option: str, *values: str) -> str:
        return remedy(self.source, option, *values)

    def naming(self, column: Column) -> str:
        """How to say which of the file's columns is this one."""
        if isinstance(self.source, NamedBytes):
            return f"set columns.{column.name} to its name"
        return self.remedy("column", f"{column.name}=NAME")

    def listed(self, columns: Iterable[int] | None = None) -> str:
        titles = [self.titles[index] for index in (range(len(self.titles)) if columns is None else columns)]
        return ", ".join(quoted(title) for title in titles[:20] if title) + (", ..." if len(titles) > 20 else "")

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
        for row in np.flatnonzero(surplus | ~np.strings.isdigit(first) | (np.strings.str_len(first) < 4)).tolist():
            cells = [column[row] for column in columns]
            kept[row] = not self._is_aside(cells[:width], key, is_first=not (row > _HEADER_LINES or kept[:row].any()))
            if kept[row] and any(cells[width:]):
                cause = f"has more cells than the header's {width}; put values that hold {self.separator!r} in quotes"
                raise InputError(name_of(self.source), cause, int(lines[row]))
        rows = slice(kept.sum()) if kept[: kept.sum()].all() else kept
        self.lines, self.cells = lines[rows].tolist(), [Cells(column.array[rows]) for column in columns[:width]]
        if not self.lines:
            raise self.error("there are no rows under the header")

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
    return parse_table(source, read_text(source, options.encoding), options, known, keys)


def parse_table(
    source: Source, text: str, options: ReadOptions, known: Sequence[Column], keys: Sequence[Column]
) -> Table:
    """The header is the line that names most `known` columns. The first of `keys` that it has marks the records."""
    if unknown := options.columns.keys() - {column.name for column in known}:
        names = ", ".join(column.name for column in known)
        raise InputError(name_of(source), f"{quoted(min(unknown))} is not one of this file's columns: {names}")
    head = text[: 2**18].split("\n")[:_HEADER_LINES]
    skipped, separator, titles = _header(source, head, known)
    table = Table(source, options, titles, separator, "\n".join(head[:skipped]))
    key = next((found for column in keys if (found := table.find(column)) is not None), None)
    body = text[sum(len(line) + 1 for line in head[: skipped + 1]) :]
    table._take(*_columns(table, body, skipped + 1), table.require(keys[0]) if key is None else key)
    return table


def _header(source: Source, head: list[str], known: Sequence[Column]) -> tuple[int, str, list[str]]:
    best, header = (0, 1), None
    for number, line in enumerate(head):
        for separator in ",;\t|":
            if separator not in line or line.count(separator) >= MOST_COLUMNS or len(line) > csv.field_size_limit():
                continue
            titles = [
                cell.strip()[:_LONGEST_TITLE]
                for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            ]
            if any(_DATA.match(title) for title in titles):
                continue
            titles[0] = titles[0].lstrip("# ")
            named = sum(any(column.rank(title) is not None for title in titles) for column in known)
            if (score := (named, sum(map(bool, titles)))) > best:
                best, header = score, (number, separator, titles)
    if header is None:
        example = ",".join(column.name for column in known[:3])
        raise InputError(
            name_of(source),
            f"no header such as {example} is in the first {_HEADER_LINES} lines (at most {MOST_COLUMNS} columns)",
        )
    return header


def _columns(table: Table, body: str, lines_before: int) -> tuple[list[Cells], Ints]:
    """The cells by column, and the line on which each row begins."""
    columns, ends = split(body, table.separator, len(table.titles) + _SPARE_COLUMNS)
    lines = lines_before + np.cumsum(ends + 1) - ends
    for row in np.flatnonzero(ends).tolist():
        # A quote that is never closed would swallow the rows below it without a word.
        below = (column.array[row].partition("\n")[2] for column in columns)
        if row == len(ends) - 1 or any(text.count(table.separator) > 1 or text[-1:] == "\n" for text in below):
            raise InputError(name_of(table.source), "a quote is not closed", int(lines[row]))
    return columns, lines
