"""A statement's table, in the same words for the page and the terminal."""

from typing import NamedTuple

from cics_engine._accounts.statement import Row, Statement
from cics_engine.report.figures import fixed


class StatementTable(NamedTuple):
    headers: list[str]
    rows: list[list[str]]
    total: list[str]


def table_of(statement: Statement) -> StatementTable:
    headers = ["Tenant", "Unit-hours", "kWh", "kg CO2e", "Saved kg"]
    if statement.account.is_priced:
        currency = f" ({statement.footing.currency})" if statement.footing.currency else ""
        headers += [f"Cost{currency}", "For energy", "For the peak", f"Saved{currency}"]
    return StatementTable(headers, rows=[_cells(row) for row in statement.rows], total=_cells(statement.total))


def _cells(row: Row) -> list[str]:
    amounts = row.kwh, row.kg, row.saved_kg, row.cost, row.energy_cost, row.peak_cost, row.saved_cost
    return [row.tenant, fixed(row.unit_hours), *(fixed(amount, 2) for amount in amounts if amount is not None)]
