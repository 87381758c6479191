"""The stored statements: a ConfigMap for each part of a month. They have no owner, so they outlive a ClusterShaping."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from zoneinfo import ZoneInfo

from cics_engine._accounts.account import IDLE, SERVICES, Account, Sums
from cics_engine._accounts.statement import Statement
from cics_engine.model._months import Month, months_of
from cics_engine.model.hours import HOUR_S
from cics_engine.savings._bookkeeping import LONGEST_WAIT_HOURS, Books, Part, parts_of
from cics_engine.savings.ledger import Ledger
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.store import STATE_LABEL, Store

_PART = "statement"


def store_of(api: Api, namespace: str, shaping: str, key: str = "") -> Store[Part]:
    return Store(api, namespace, {"metadata": {"name": shaping}}, _PART, Part, key=key)


class StatementWriter:
    """Writes one ClusterShaping's open months as they stand, and each closed one once."""

    def __init__(self, api: Api, namespace: str, shaping: str) -> None:
        self._api, self._namespace, self._shaping = api, namespace, shaping
        self._stores: dict[str, Store[Part]] = {}
        self._closed: set[str] = set()
        self._written: Books | None = None
        self.latest: Part | None = None
        """The present month's."""

    async def write(self, books: Books, ledger: Ledger) -> None:
        if books is self._written:
            return
        parts = await asyncio.to_thread(parts_of, books, ledger)
        present = books.reading.terms.month.name if books.reading else ""
        still_open = (part for part in parts if not part.is_closed)
        self.latest = next((part for part in still_open if part.account and part.account.month.name == present), None)
        for part in parts:
            key = _key_of(part)
            if key in self._closed:
                continue
            store = self._stores.setdefault(key, store_of(self._api, self._namespace, self._shaping, key))
            await store.save(part)
            if part.is_closed:
                self._closed.add(key)
                del self._stores[key]
        self._written = books


def _key_of(part: Part) -> str:
    month = part.account.month.name.replace("-", "") if part.account else ""
    return f"{month}at{round(part.opened_s * 1000)}"


def statements_of(shaping: str, parts: Sequence[Part], *, until_s: float | None = None) -> list[Statement]:
    """One ClusterShaping's statements in order of month, from its `parts` in the order in which they were written.

    They reach to `until_s` or else to the last part, rather than to the furthest, which a wrong clock may have dated.
    """
    until_s = parts[-1].until_s if until_s is None else until_s
    by_month, is_closed = defaultdict[str, list[Account]](list), dict[str, bool]()
    for part in parts:
        if part.account:
            by_month[part.account.month.name].append(part.account)
            is_closed[part.account.month.name] = part.is_closed
    accounts = [first.with_parts(others) for _, (first, *others) in sorted(by_month.items())]
    begun = [account.month for account in accounts if account.month.first_hour * HOUR_S <= until_s]
    accounts += [Account(month, rows={SERVICES: Sums(), IDLE: Sums()}) for month in _months_between(begun)]

    statements = []
    for account in sorted(accounts, key=lambda account: account.month.name):
        month = account.month
        hours_since_start = until_s / HOUR_S - month.first_hour
        # A part is never closed if the books that it came from were lost.
        is_abandoned = hours_since_start > len(month.hours) + LONGEST_WAIT_HOURS + 1
        statements.append(
            Statement(
                shaping,
                account,
                passed_hours=min(hours_since_start, len(month.hours)),
                is_closed=is_closed.get(month.name, True) or is_abandoned,
                until_s=until_s,
            )
        )
    return statements


def _months_between(months: Sequence[Month]) -> Iterator[Month]:
    """Those of which nothing was seen. Their zone is not known, so they are in UTC."""
    for earlier, later in pairwise(months):
        around = months_of(range(earlier.first_hour, later.end_hour), ZoneInfo("UTC"))
        yield from (month for month in around if earlier.name < month.name < later.name)


async def statement_maps(api: Api, namespace: str | None) -> list[Json]:
    """The ConfigMaps that hold statements, in one namespace or in all."""
    path = f"/api/v1/namespaces/{namespace}/configmaps" if namespace else "/api/v1/configmaps"
    return await api.items(path, {"labelSelector": f"{STATE_LABEL}={_PART}"})
