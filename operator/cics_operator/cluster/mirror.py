"""A few facts about every object of one kind, kept current by one list and then a watch."""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Generic, TypeVar

from cics_operator.cluster.api import OPENED, Api, ApiError, Json

Record = TypeVar("Record")
logger = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 5.0
_ABSENT_RETRY_S = 10.0
_STALE_AFTER_S = 120.0
_FAILURE_GRACE_S = 10.0
# What a server restored from a backup says to a version it has not reached.
_AHEAD = "Too large resource version"


def key_of(item: Json) -> str:
    metadata = item["metadata"]
    return f"{metadata['namespace']}/{metadata['name']}" if "namespace" in metadata else str(metadata["name"])


class Mirror(Generic[Record]):
    """`parse` reduces an object to an immutable record, or to None if it is of no interest.

    `changed` is called only when a record differs, so the churn of fields that no record keeps costs nothing more.
    An `optional` kind counts as empty where the cluster does not serve it or we may not read it.
    Where records are `interchangeable`, one that equals another is no change.
    """

    def __init__(
        self,
        api: Api,
        path: str,
        parse: Callable[[Json], Record | None],
        changed: Callable[[], None],
        *,
        selectors: Mapping[str, str] | None = None,
        optional: bool = False,
        interchangeable: bool = False,
    ) -> None:
        self._api, self._path, self._parse, self._changed = api, path, parse, changed
        self._selectors, self._optional = selectors or {}, optional
        self._copies: Counter[Record] | None = Counter() if interchangeable else None
        self._trusted_until = 0.0
        self._version = ""
        self._own_writes: dict[str, int] = {}
        self.records: dict[str, Record] = {}
        self.error = ""

    @property
    def current(self) -> bool:
        return time.monotonic() < self._trusted_until

    def wrote(self, item: Json) -> None:
        """Takes in the reply to our own write, so that the next pass does not repeat it while the watch lags."""
        version = item["metadata"]["resourceVersion"]
        if version.isdecimal() and self._version.isdecimal():
            if int(version) <= int(self._version):
                return
            self._own_writes[key_of(item)] = int(version)
        self._put(key_of(item), self._read(item))

    def forget(self, key: str) -> None:
        self._put(key, None)

    async def load(self) -> None:
        records: dict[str, Record] = {}
        version = ""
        try:
            async for page in self._api.pages(self._path, self._selectors):
                version = page["metadata"]["resourceVersion"]
                for item in page.get("items") or ():
                    if (record := self._read(item)) is not None:
                        known = self.records.get(key_of(item))
                        # Keeping the equal old record spares a second copy of them all during a relist.
                        records[key_of(item)] = known if known is not None and known == record else record
        except ApiError as error:
            if not (self._optional and error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN)):
                raise
        differs = records != self.records
        self.records, self._version, self._own_writes = records, version, {}
        if self._copies is not None:
            self._copies = Counter(records.values())
        self._heard()
        if differs:
            self._changed()

    async def run(self) -> None:
        failures = silences = 0
        while True:
            began = time.monotonic()
            try:
                if not self._version:
                    await self.load()
                await (self._follow() if self._version else asyncio.sleep(_ABSENT_RETRY_S))
                failures = silences = 0
                # A proxy that closes each stream at once must not make this spin.
                await asyncio.sleep(max(0.0, began + 0.5 - time.monotonic()))
            except ApiError as error:
                silences += time.monotonic() - began > self._api.patience.watch_s
                # A new stream mends one silence. If that goes silent too, only a list can show what was missed.
                if error.status in (HTTPStatus.GONE, HTTPStatus.NOT_FOUND) or _AHEAD in str(error) or silences > 1:
                    self._version, silences = "", 0
                if not self.error and error.status != HTTPStatus.GONE:
                    logger.warning("Cannot watch %s: %s", self._path, error)
                    self.error = str(error)
                failures += 1
                self._trusted_until = min(self._trusted_until, time.monotonic() + _FAILURE_GRACE_S)
                backoff_s = min(0.1 * 2 ** min(failures, 10), _LONGEST_BACKOFF_S) * random.uniform(0.5, 1)
                await asyncio.sleep(max(error.retry_after_s, backoff_s))

    async def _follow(self) -> None:
        async for event in self._api.watch(self._path, self._selectors, self._version):
            self._heard()
            if event["type"] == OPENED:
                continue
            item = event["object"]
            self._version = item["metadata"]["resourceVersion"]
            if event["type"] == "BOOKMARK":
                continue
            key = key_of(item)
            if key in self._own_writes and int(self._version) < self._own_writes[key]:
                continue
            self._own_writes.pop(key, None)
            self._put(key, None if event["type"] == "DELETED" else self._read(item))

    def _heard(self) -> None:
        self._trusted_until, self.error = time.monotonic() + _STALE_AFTER_S, ""

    def _read(self, item: Json) -> Record | None:
        try:
            return self._parse(item)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            logger.warning("Ignoring %s %s: %r", self._path, key_of(item), error)
            return None

    def _put(self, key: str, record: Record | None) -> None:
        if (former := self.records.get(key)) == record:
            return
        if record is None:
            del self.records[key]
        else:
            self.records[key] = record
        if self._copies is None or _recount(self._copies, former, record):
            self._changed()


def _recount(copies: Counter[Record], gone: Record | None, come: Record | None) -> bool:
    """Whether the last of its like went, or the first came."""
    news = False
    if gone is not None:
        copies[gone] -= 1
        if news := not copies[gone]:
            del copies[gone]
    if come is not None:
        news |= come not in copies
        copies[come] += 1
    return news
