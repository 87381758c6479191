"""The one reader of tables: it finds the separator and the header, and keeps each cell's text and line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from cics_engine.errors import InputError
from cics_engine.files.columns import TIME, Column, name_key
from cics_engine.files.text import NamedBytes, Source, name_of, notes, read_text, remedy
from cics_engine.spec.files import ReadOptions

MOST_COLUMNS = 256
_LONGEST_TITLE = 256
_HEADER_LINES = 50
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
    cells: list[list[str]] = field(default_factory=list)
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
        width = len(self.titles)
        self.cells = [[] for _ in self.titles]
        records = self._records(rows, key, width)
        # In batches, so that a million rows are never all held as lists.
        while batch := list(islice(records, 512)):
            for column, cells in zip(self.cells, zip(*batch, strict=True), strict=True):
                column.extend(map(str.strip, cells))
        if not self.lines:
            raise self.error("there are no rows under the header")

    def _records(self, rows: Rows, key: int, width: int) -> Iterator[list[str]]:
        for line, row in rows:
            if len(row) != width or not row[key][:1].isdigit():
                surplus = any(map(str.strip, row[width:]))
                row = row[:width] + [""] * (width - len(row))
                if self._is_aside(row, key):
                    continue
                if surplus:
                    cause = (
                        f"has more cells than the header's {width}; put values that hold {self.separator!r} in quotes"
                    )
                    raise InputError(name_of(self.source), cause, line)
            self.lines.append(line)
            yield row

    def _is_aside(self, row: list[str], key: int) -> bool:
        """Whether a row is blank, a comment, a total, the header again or the units."""
        cells = [cell.strip() for cell in row]
        first = next((cell for cell in cells if cell), None)
        if re.search(r"\d\d\D+\d|\d{4}", cells[key]) and not _NOT_A_RECORD.match(cells[key]):
            return False
        if first is None or cells == self.titles or _NOT_A_RECORD.match(first):
            return True
        if not self.lines and not self.units and not any(re.match(r"[-+]?\d", cell) for cell in cells):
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
    table.fill(_rows(source, body, separator, skipped + 1), table.require(keys[0]) if key is None else key)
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


def _rows(source: Source, body: str, separator: str, lines_before: int) -> Iterator[tuple[int, list[str]]]:
    # StringIO would hold four bytes for each letter.
    stream = io.TextIOWrapper(io.BytesIO(body.encode(errors="replace")), "utf-8", newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    line = lines_before + 1
    try:
        for row in reader:
            end = lines_before + reader.line_num
            # A quote that is never closed would swallow the rows below it without a word.
            if end > line and any(cell.partition("\n")[2].count(separator) > 1 or cell[-1:] == "\n" for cell in row):
                raise csv.Error
            yield line, row
            line = end + 1
    except csv.Error:
        raise InputError(name_of(source), "a quote is not closed, or a cell is too long", line) from None
