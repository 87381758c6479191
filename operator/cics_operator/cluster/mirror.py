"""A few facts about every object of one kind, kept current by one list and then a watch."""

import asyncio
import logging
import math
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from enum import IntEnum
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, Self, TypeVar, overload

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


class Haste(IntEnum):
    """How soon a change needs a pass."""

    NONE = 0
    NEXT = 1
    """It follows from our own release, which more work may be waiting behind."""
    URGENT = 2
    """Work is waiting for our answer to it."""


class Change(NamedTuple):
    """What listeners are told of a record that differs."""

    namespace: str = ""
    """Empty where it may concern any."""
    haste: Haste = Haste.NONE


@dataclass(frozen=True, eq=False)
class Kind(Generic[Record]):
    """A kind of object, and what is kept of each. As an attribute of `Inventory`, it gives that kind's records."""

    path: str
    parse: Callable[[Json], Record | None]
    """Reduces an object to an immutable record, or to None if it is of no interest."""
    selectors: Mapping[str, str] = field(default_factory=dict)
    optional: bool = False
    """Whether it counts as empty where the cluster does not serve it or we may not read it."""
    any_version: bool = False
    """Whether it is read in whichever version of its API group the cluster can serve."""
    expendable: bool = False
    """Whether decisions go on while it cannot be read."""
    marked_by: Callable[[Record], Iterable[str]] = lambda _: ()
    """The ClusterShapings that have left a mark on a record, each of which can find it without reading all the rest."""

    @overload
    def __get__(self, inventory: None, owner: type) -> Self: ...
    @overload
    def __get__(self, inventory: object, owner: type) -> Mapping[str, Record]: ...
    def __get__(self, inventory: Any, owner: type) -> object:
        return self if inventory is None else inventory[self]

    @property
    def plural(self) -> str:
        return self.path.rpartition("/")[2]

    def key(self, item: Json) -> str:
        return key_of(item)

    def namespace_of(self, key: str) -> str:
        """The namespace that a record is about. Empty for one about the whole cluster."""
        return key.rpartition("/")[0]

    def chosen(self, known: Record | None, item: Json, record: Record | None) -> Record | None:
        """What to keep under a key that several objects may share. `record` is None if `item` has gone."""
        return record

    def is_news(self, former: Record | None, record: Record | None) -> bool:
        """Whether listeners are told of a record that differs."""
        return True

    def haste(self, former: Record | None, record: Record | None) -> Haste:
        return Haste.NONE


async def paths_of(api: Api, kind: Kind[Any]) -> list[str]:
    """Where the cluster may serve the kind, in its preferred version first."""
    if not kind.any_version:
        return [kind.path]
    group = kind.path.rsplit("/", 2)[0]
    served = (await api.get(group) or {}).get("versions", ())
    return [f"{group}/{each['version']}/{kind.plural}" for each in served]


class Mirror(Generic[Record]):
    """Calls `changed` only when a record differs, so the churn of fields that no record keeps costs nothing more."""

    def __init__(self, api: Api, kind: Kind[Record], changed: Callable[[Change], None]) -> None:
        self._api, self.kind, self._path, self._changed = api, kind, kind.path, changed
        self._trusted_until, self._readable_since = 0.0, math.inf
        self._own_writes: dict[str, int] = {}
        self._marked = defaultdict[str, set[str]](set)
        self._copy: Mapping[str, Record] | None = None
        self.records: dict[str, Record] = {}
        self._version = self.error = ""

    @property
    def current(self) -> bool:
        return time.monotonic() < self._trusted_until

    @property
    def path(self) -> str:
        """Where it reads the kind, in the version that the cluster serves."""
        return self._path

    @property
    def is_served(self) -> bool:
        """Whether the cluster has the kind and lets us read it."""
        return bool(self._version)

    @property
    def readable_s(self) -> float:
        """For how long it has been read without an error."""
        return max(0.0, time.monotonic() - self._readable_since)

    @property
    def copy(self) -> Mapping[str, Record]:
        """The records as they are now. It is the same object until one changes."""
        if self._copy is None:
            self._copy = dict(self.records)
        return self._copy

    @property
    def markers(self) -> Set[str]:
        """The ClusterShapings that have left a mark on some record."""
        return self._marked.keys()

    def marked_by(self, shaping: str) -> dict[str, Record]:
        """The records on which that ClusterShaping has left a mark."""
        return {key: self.records[key] for key in sorted(self._marked.get(shaping, ()))}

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
        version, failure = "", None
        for path in await paths_of(self._api, self.kind):
            try:
                records, version = await self._list(path)
            except ApiError as error:
                if not (self.kind.optional and error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN)):
                    failure = error
            else:
                self._path, failure = path, None
                break
        if failure:
            raise failure
        differs = records != self.records
        self.records, self._version, self._own_writes = records, version, {}
        self._heard()
        if differs:
            self._copy = None
            self._marked.clear()
            for key, record in records.items():
                self._index(key, None, record)
            self._changed(Change())

    async def _list(self, path: str) -> tuple[dict[str, Record], str]:
        """The records, and the version to watch from."""
        records: dict[str, Record] = {}
        version = ""
        async for page in self._api.pages(path, self.kind.selectors):
            version = page["metadata"]["resourceVersion"]
            for item in page.get("items") or ():
                key = self.kind.key(item)
                if (record := self.kind.chosen(records.get(key), item, self._read(item))) is not None:
                    known = self.records.get(key)
                    # Keeping the equal old record spares a second copy of them all during a relist.
                    records[key] = known if known is not None and known == record else record
        return records, version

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
                silences += time.monotonic() - began > self._api.timeouts.watch_s
                # A new stream mends one silence. If that goes silent too, only a list can show what was missed.
                lost = error.status in (HTTPStatus.GONE, HTTPStatus.NOT_FOUND) or _AHEAD in str(error)
                if lost or silences > 1 or self.kind.any_version:
                    self._version, silences = "", 0
                if not self.error and error.status != HTTPStatus.GONE:
                    logger.warning("Cannot watch %s: %s", self._path, error)
                    self.error, self._readable_since = str(error), math.inf
                failures += 1
                self._trusted_until = min(self._trusted_until, time.monotonic() + _FAILURE_GRACE_S)
                backoff_s = min(0.1 * 2 ** min(failures, 10), _LONGEST_BACKOFF_S) * random.uniform(0.5, 1)
                await asyncio.sleep(max(error.retry_after_s, backoff_s))

    async def _follow(self) -> None:
        async for event in self._api.watch(self._path, self.kind.selectors, self._version):
            self._heard()
            if event["type"] == OPENED:
                continue
            item = event["object"]
            self._version = item["metadata"]["resourceVersion"]
            if event["type"] == "BOOKMARK":
                continue
            key = self.kind.key(item)
            if key in self._own_writes and int(self._version) < self._own_writes[key]:
                continue
            self._own_writes.pop(key, None)
            record = None if event["type"] == "DELETED" else self._read(item)
            self._put(key, self.kind.chosen(self.records.get(key), item, record))

    def _heard(self) -> None:
        self._trusted_until, self.error = time.monotonic() + _STALE_AFTER_S, ""
        self._readable_since = min(self._readable_since, time.monotonic())

    def _read(self, item: Json) -> Record | None:
        try:
            return self.kind.parse(item)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            logger.warning("Ignoring %s %s: %r", self._path, key_of(item), error)
            return None

    def _index(self, key: str, former: Record | None, record: Record | None) -> None:
        for shaping in () if former is None else self.kind.marked_by(former):
            self._marked[shaping].discard(key)
            if not self._marked[shaping]:
                del self._marked[shaping]
        for shaping in () if record is None else self.kind.marked_by(record):
            self._marked[shaping].add(key)

    def _put(self, key: str, record: Record | None) -> None:
        if (former := self.records.get(key)) == record:
            return
        if record is None:
            del self.records[key]
        else:
            self.records[key] = record
        self._copy = None
        self._index(key, former, record)
        if self.kind.is_news(former, record):
            self._changed(Change(self.kind.namespace_of(key), self.kind.haste(former, record)))
