"""Months of made-up statements, stored as the operator stores them."""

import numpy as np

from cics_engine._accounts.account import IDLE, SERVICES, Account, HourCounts, Labels, Peak, Sums
from cics_engine.model._months import months_of
from cics_engine.model.hours import HOUR_S, hour_of
from cics_engine.savings._bookkeeping import Books, Part
from cics_engine.savings.ledger import Ledger
from cics_operator.controller.statements import StatementWriter
from tests.support.snapshots import settings


async def store_months(api, namespace, shaping, tenants, *, first, count):
    random, names = np.random.default_rng(0), [*tenants, SERVICES, IDLE]
    labels = Labels.single(resource="cpu", currency="EUR", carbon_source="NESO", carbon_basis="average, direct")
    parts = []
    for month in months_of(range(hour_of(first), hour_of(first) + count * 744), settings().zone)[:count]:
        rows = {name: Sums(*random.uniform(0, 1000, len(Sums._fields)).tolist()) for name in names}
        peak = Peak({name: random.uniform() for name in names}, unshaped_kw=len(names), price=20.0)
        hours = len(month.hours)
        counts = HourCounts(seen=hours, with_carbon=hours, with_measured_carbon=hours, with_price=hours)
        account = Account(month, rows, counts, peak, labels)
        parts.append(Part(month.first_hour * HOUR_S, account, until_s=month.end_hour * HOUR_S, is_closed=True))
    await StatementWriter(api, namespace, shaping).write(Books(closed=tuple(parts)), Ledger())
