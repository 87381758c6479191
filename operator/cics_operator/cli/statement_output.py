"""Statements as text, CSV and JSON."""

import json
from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from cics_engine._accounts.statement import Footing, Row, Statement
from cics_engine.backtest.tables import csv_text
from cics_engine.report._statement import table_of
from cics_operator.cli.terminal import plain

_COLUMNS = ("month", "shaping", *Row._fields, *Footing._fields)
_APART = "Savings are against the same work unshaped, and are not subtracted from emissions or costs."

_Cell = str | float | None


def statement_csv(statements: Sequence[Statement]) -> str:
    return csv_text(_COLUMNS, _rows(statements))


def statement_json(statements: Sequence[Statement]) -> str:
    lines = (json.dumps(dict(zip(_COLUMNS, row, strict=True))) for row in _rows(statements))
    return "[\n" + ",\n".join(lines) + "\n]\n"


def statement_text(statements: Sequence[Statement]) -> str:
    return "\n\n".join([*("\n".join(_lines(statement)) for statement in statements), _APART]) + "\n"


def _rows(statements: Sequence[Statement]) -> Iterator[list[_Cell]]:
    for statement in statements:
        for row in statement.rows:
            cells = (round(cell, 6) + 0.0 if isinstance(cell, float) else cell for cell in row)
            yield [statement.account.month.name, statement.shaping, *cells, *statement.footing]


def _lines(statement: Statement) -> Iterator[str]:
    """Laid out here, since Rich takes many seconds over two years of a large cluster's rows."""
    table = table_of(statement)
    rows = [[plain(name).plain, *numbers] for name, *numbers in (table.headers, *table.rows, table.total)]
    name_width = max(cell_len(name) for name, *_ in rows)
    _, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    yield plain(f"{statement.shaping}, {statement.account.month.name} ({statement.footing.state})").plain
    for name, *numbers in rows:
        cells = (number.rjust(width) for number, width in zip(numbers, widths, strict=True))
        yield "  ".join([name + " " * (name_width - cell_len(name)), *cells])
    yield from (plain(note).plain for note in statement.notes())
