"""A cluster whose accounts are kept pass by pass, as the operator keeps them. Times are hours after `MIDNIGHT`."""

from datetime import UTC, datetime

import numpy as np
from pydantic import TypeAdapter

from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon
from cics_engine.savings._bookkeeping import Books, kept, parts_of
from cics_engine.savings.ledger import Ledger, record
from cics_operator.controller.statements import statements_of
from tests.support.ledgers import KILOWATT_UNITS, at, decision, work_at
from tests.support.snapshots import HOUR, MIDNIGHT, settings, snapshot

APRIL = (datetime(2026, 4, 1, tzinfo=UTC) - MIDNIGHT) // HOUR


def carbon(forecast=500.0, actual=None, measured_until=0, source="grid"):
    """The same figure, or the same day, again and again. `actual` is known until that hour."""
    first = hour_of(MIDNIGHT)
    measured = Hourly() if actual is None else Hourly(first, np.resize(np.array(actual, float), int(measured_until)))
    return Carbon(Hourly(first, np.resize(np.array(forecast, float), 3000)), measured, source=source, title=source)


class Bookkeeper:
    """100 units that draw 0.5 kW idle and 1 kW more when busy, of which services reserve 40."""

    def __init__(self, pods=(), limit=lambda now: None, **spec):
        self.pods, self.limit, self.last = pods, limit, -np.inf
        self.ledger, self.books, self.stored = Ledger(), Books(), {}
        self.respecify(**spec)

    def respecify(self, **spec):
        self.settings = settings(**{"power": KILOWATT_UNITS} | spec)

    def watch(self, start, until, step=1 / 8, **fields):
        """Makes a pass every `step` hours, and then stores the statements. A field may be a function of the hour."""
        for now in np.arange(start, until + step / 2, step).tolist():
            given = {name: value(now) if callable(value) else value for name, value in fields.items()}
            seen = snapshot(**work_at(self.pods, now, since=self.last) | {"carbon": carbon()} | given)
            before, decided = self.ledger, decision(self.limit(now), tenants=len(seen.tenants))
            self.ledger = record(before, seen, decided, at(now), settings=self.settings)
            self.books = kept(self.books, before, self.ledger, seen, at(now).timestamp())
            self._store(self.books.closed)
            self.last = now
        self._store(parts_of(self.books, self.ledger))
        return self

    def restart(self):
        for name, kind in (("ledger", Ledger), ("books", Books)):
            codec = TypeAdapter(kind)
            setattr(self, name, codec.validate_json(codec.dump_json(getattr(self, name))))

    def statement(self, month="2026-03"):
        return next(
            each for each in statements_of("batch", list(self.stored.values())) if each.account.month.name == month
        )

    def rows(self, month="2026-03"):
        return {row.tenant: row for row in self.statement(month).rows}

    def _store(self, parts):
        """In the order of their last writes."""
        for part in parts:
            self.stored.pop((part.account.month.name, part.opened_s), None)
            self.stored[part.account.month.name, part.opened_s] = part
