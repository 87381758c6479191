"""The owners of waiting work that no mirror holds, such as Workflows. They may be of any kind, so each is fetched."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.fields import Reference, owned_by, seconds

_FRESH_S, _KEPT_S, _LOAD_S = 60.0, 600.0, 1.0
_AT_ONCE = 8


class Owner(NamedTuple):
    annotations: Annotations = ()
    owned_by: Reference | None = None
    started_s: float = 0.0
    deadline_s: float | None = None
    """`activeDeadlineSeconds`, which runs while its work is held."""
    waves: int = 1
    """For a Job, how many times over it runs as many pods as it runs at once."""


class Owners:
    def __init__(self, api: Api, changed: Callable[[], None]) -> None:
        self._api, self._changed = api, changed
        self._plurals: dict[tuple[str, str], str] = {}
        self._times: dict[str, tuple[float, float]] = {}
        """When each was last read and last wanted."""
        self.records: dict[str, Owner] = {}
        """By uid. One that we may not read says nothing."""

    async def load(self, wanted: Iterable[Reference]) -> bool:
        """Reads the unknown ones and a few of the stalest, for at most a second. True if any differs from before."""
        now, before, known = time.monotonic(), dict(self.records), self._times
        read = {owner: known.get(owner.uid, (-_FRESH_S, 0.0))[0] for owner in wanted}
        known |= {owner.uid: (at, now) for owner, at in read.items() if owner.uid in known}
        stale = sorted(
            (owner for owner in read if owner.uid in known and now - read[owner] > _FRESH_S), key=read.__getitem__
        )
        due = iter([*(owner for owner in read if owner.uid not in known), *stale[:_AT_ONCE]])

        async def work() -> None:
            for owner in due:
                if record := await self.read(owner):
                    self.records[owner.uid], known[owner.uid] = record, (now, now)

        with suppress(TimeoutError):
            async with asyncio.timeout(_LOAD_S):
                await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
        if differs := self.records != before:
            self._changed()
        for uid in [uid for uid, (_, wanted_at) in known.items() if now - wanted_at > _KEPT_S]:
            del known[uid], self.records[uid]
        return differs

    async def read(self, owner: Reference) -> Owner | None:
        """None while the API server fails, unless it has been read before."""
        root, kind = f"/api{'s' * ('/' in owner.api_version)}/{owner.api_version}", (owner.api_version, owner.kind)
        try:
            for each in () if kind in self._plurals else (await self._api.get(root) or {}).get("resources", ()):
                if "/" not in each["name"]:
                    self._plurals[owner.api_version, each["kind"]] = each["name"]
            item = await self._api.get(f"{root}/namespaces/{owner.namespace}/{self._plurals[kind]}/{owner.name}") or {}
            metadata, spec = item["metadata"], item.get("spec") or {}
            numbers = {field: value for field, value in spec.items() if isinstance(value, int)}
        except (ApiError, KeyError, AttributeError) as error:
            may_pass = isinstance(error, ApiError) and (error.is_passing or error.status == 500)
            return self.records.get(owner.uid, None if may_pass else Owner())
        return Owner(
            annotations_of(metadata),
            owned_by(metadata),
            seconds(metadata["creationTimestamp"]),
            numbers.get("activeDeadlineSeconds"),
            max(-(-numbers.get("completions", 1) // max(numbers.get("parallelism", 1), 1)), 1),
        )
