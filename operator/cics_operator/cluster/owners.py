"""The owners of work that no mirror holds, such as Workflows. They may be of any kind, so each is fetched."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import quote

from cics_engine.spec.fields import parse_duration
from cics_operator.cluster.annotations import Annotations, annotations_of
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import QUEUE_LABEL, Reference, owned_by, seconds
from cics_operator.cluster.mirror import Change, Haste
from cics_operator.cluster.schedules import Schedule, schedule_of
from cics_operator.integrations.integration import SERVICE
from cics_operator.integrations.job import JOB
from cics_operator.integrations.marks import field_at
from cics_operator.integrations.origin import Origin, origin_of_owner
from cics_operator.integrations.registry import OWNER_KINDS

MOST_OWNERS = 4
"""How far a chain of owners is followed. That reaches a TrainJob from a pod, and ends a cycle."""
# How soon an owner is read again, how soon after a failure, and how long it is kept once nothing asks for it.
_FRESH_S, _RETRY_S, _KEPT_S = 60.0, 2.0, 600.0
_AT_ONCE = 8
# Where kinds that no integration lists tend to keep a deadline.
_USUAL_KIND = JOB._replace(
    deadlines=(*JOB.deadlines, "spec.runPolicy.activeDeadlineSeconds"), suspend="spec.runPolicy.suspend"
)


class Owner(NamedTuple):
    """What an owner says of its work. One that has gone, or that we may not read, says nothing."""

    annotations: Annotations = ()
    owned_by: Reference | None = None
    origin: Origin | None = None
    created_s: float = 0.0
    deadline_s: float = math.inf
    """The shortest limit that runs while its work is held."""
    timeout_s: float = math.inf
    """The shortest of the timeouts that must be raised before its work may wait."""
    schedule: Schedule = Schedule()
    waves: int = 1
    """For a Job, how many times over it runs as many pods as it runs at once."""
    queue: str = ""
    """The LocalQueue that it names."""
    has_failed: bool = False
    """Whether the API server failed to give it, so that it may say anything."""
    submitted_s: float = math.inf
    """Its creation. `created_s`, from which its limits run, is later for a Job that has been suspended."""


def parse_owner(item: Json) -> Owner:
    metadata, spec = item["metadata"], item.get("spec") or {}
    kind = next((kind for kind in OWNER_KINDS if kind.describes(item)), _USUAL_KIND)
    deadlines = () if field_at(item, kind.suspend) else (field_at(item, path) for path in kind.deadlines)
    timeouts_s = (_duration_s(field_at(item, path)) for path in kind.timeouts)
    templates = [spec["template"]] if kind is JOB else []
    origin = origin_of_owner(item["apiVersion"], item["kind"], metadata, templates)
    return Owner(
        annotations=annotations_of(metadata),
        owned_by=owned_by(metadata),
        origin=origin._replace(exempt=SERVICE) if field_at(item, kind.restart_policy) == "Always" else origin,
        created_s=seconds(metadata["creationTimestamp"]),
        submitted_s=seconds(metadata["creationTimestamp"]),
        deadline_s=min((value for value in deadlines if isinstance(value, int) and value > 0), default=math.inf),
        timeout_s=min(timeouts_s, default=math.inf),
        schedule=schedule_of(spec) if kind.is_scheduled else Schedule(),
        waves=max(-(-spec.get("completions", 1) // max(spec.get("parallelism", 1), 1)), 1) if kind is JOB else 1,
        queue=metadata.get("labels", {}).get(QUEUE_LABEL, ""),
    )


def _duration_s(text: object) -> float:
    """Infinity for none, which is also what 0 means."""
    try:
        return parse_duration(str(text)).total_seconds() or math.inf
    except ValueError:
        return math.inf


class Owners:
    """Fetches owners in the background, and a change is urgent if a pass has gone on without one."""

    def __init__(self, api: Api, changed: Callable[[Change], None]) -> None:
        self._api, self._changed = api, changed
        self._plurals: dict[tuple[str, str], str] = {}
        self._forbidden_at: dict[tuple[str, str, str], float] = {}
        self._read_at: dict[str, float] = {}
        self._wanted_at: dict[str, float] = {}
        self._queue: list[Reference] = []
        self._readers: set[asyncio.Task[None]] = set()
        self._waiting_passes = 0
        self.records: dict[str, Owner] = {}
        """By uid."""

    async def load(self, wanted: Iterable[Reference], within_s: float = 1.0) -> bool:
        """Asks for the unknown ones and a few of the stalest, and waits a moment. True if any differs from before."""
        now, before, wanted = time.monotonic(), dict(self.records), list(wanted)
        self._wanted_at |= {owner.uid: now for owner in wanted}
        for uid in [uid for uid, wanted_at in self._wanted_at.items() if now - wanted_at > _KEPT_S]:
            for known in (self._wanted_at, self._read_at, self.records):
                known.pop(uid, None)
        unknown = [owner for owner in wanted if owner.uid not in self._read_at]
        stale = sorted(filter(self._is_stale, wanted), key=lambda owner: self._read_at[owner.uid])[:_AT_ONCE]
        # The newest request is served first, so that urgent work does not queue behind a restart's thousands.
        self._queue += [*stale, *unknown]
        self._read_at |= {owner.uid: math.inf for owner in (*stale, *unknown)}
        for _ in range(min(len(self._queue), _AT_ONCE - len(self._readers))):
            reader = asyncio.create_task(self._read_queue())
            self._readers.add(reader)
            reader.add_done_callback(self._readers.discard)
        if unknown:
            self._waiting_passes += 1
            try:
                await asyncio.wait(self._readers, timeout=within_s)
            finally:
                self._waiting_passes -= 1
        return self.records != before

    async def aclose(self) -> None:
        for reader in self._readers:
            reader.cancel()

    async def read(self, owner: Reference) -> Owner:
        """Reads it now. While the API server fails, what was read before stands."""
        place = owner.api_version, owner.kind, owner.namespace
        if time.monotonic() - self._forbidden_at.get(place, -math.inf) < _FRESH_S:
            return Owner()
        try:
            item = await self._get(owner)
            return parse_owner(item) if item else Owner()
        except ApiError as error:
            if not error.is_refusal:
                return self.records.get(owner.uid, Owner(has_failed=True))
            now = time.monotonic()
            self._forbidden_at = {each: at for each, at in self._forbidden_at.items() if now - at < _FRESH_S}
            self._forbidden_at[place] = now
        except (LookupError, TypeError, ValueError, AttributeError):
            pass  # Its kind is anybody's, and its fields may have any shape.
        return Owner()

    def _is_stale(self, owner: Reference) -> bool:
        known = self.records.get(owner.uid)
        fresh_s = _RETRY_S if known and known.has_failed else _FRESH_S
        return time.monotonic() - self._read_at.get(owner.uid, math.inf) > fresh_s

    async def _read_queue(self) -> None:
        while self._queue:
            owner = self._queue.pop()
            record = await self.read(owner)
            self._read_at[owner.uid] = self._wanted_at[owner.uid] = time.monotonic()
            if record != self.records.get(owner.uid):
                self.records[owner.uid] = record
                self._changed(Change(owner.namespace, Haste.NONE if self._waiting_passes else Haste.URGENT))

    async def _get(self, owner: Reference) -> Json | None:
        root = f"/apis/{owner.api_version}" if "/" in owner.api_version else f"/api/{owner.api_version}"
        if (owner.api_version, owner.kind) not in self._plurals:
            for resource in (await self._api.get(root) or {}).get("resources", ()):
                if "/" not in resource["name"]:
                    self._plurals[owner.api_version, resource["kind"]] = resource["name"]
        plural = self._plurals.get((owner.api_version, owner.kind))
        path = f"{root}/namespaces/{owner.namespace}/{plural}/{quote(owner.name, safe='')}"
        return await self._api.get(path) if plural else None
