"""The stored statements: a ConfigMap for each part of a month. They have no owner, so they outlive a ClusterShaping."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable

from cics_engine._accounts.account import Account
from cics_engine._accounts.statement import Statement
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
        self.latest: Account | None = None
        """The present month's."""

    async def write(self, books: Books, ledger: Ledger) -> None:
        if books is self._written:
            return
        parts = await asyncio.to_thread(parts_of, books, ledger)
        present = books.reading.terms.month.name if books.reading else ""
        accounts = (part.account for part in parts if part.account and not part.is_closed)
        self.latest = next((account for account in accounts if account.month.name == present), None)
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


def statements_of(shaping: str, parts: Iterable[Part], *, until_s: float = 0.0) -> list[Statement]:
    """One ClusterShaping's statements in order of month. They reach to its latest part, or to `until_s` if later."""
    by_month = defaultdict[str, list[tuple[Part, Account]]](list)
    for part in sorted(parts, key=lambda part: part.opened_s):
        until_s = max(until_s, part.until_s)
        if part.account:
            by_month[part.account.month.name].append((part, part.account))

    statements = []
    for _, entries in sorted(by_month.items()):
        first, *others = (account for _, account in entries)
        month, (latest_part, _) = first.month, entries[-1]
        hours_since_start = until_s / HOUR_S - month.first_hour
        # A part is never closed if the books that it came from were lost.
        is_abandoned = hours_since_start > len(month.hours) + LONGEST_WAIT_HOURS + 1
        statements.append(
            Statement(
                shaping,
                first.with_parts(others),
                passed_hours=min(hours_since_start, len(month.hours)),
                is_closed=latest_part.is_closed or is_abandoned,
            )
        )
    return statements


async def statement_maps(api: Api, namespace: str | None) -> list[Json]:
    """The ConfigMaps that hold statements, in one namespace or in all."""
    path = f"/api/v1/namespaces/{namespace}/configmaps" if namespace else "/api/v1/configmaps"
    return await api.items(path, {"labelSelector": f"{STATE_LABEL}={_PART}"})
