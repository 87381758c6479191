"""Limits as edits to Kueue's ClusterQueues."""

import json
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from functools import partial

from cics_operator.apply.limits import EXPIRES, Limits, Write, expiry, write_all
from cics_operator.cluster import queue_edits
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.limits import CLUSTER_QUEUES, ClusterQueue, Workload
from cics_operator.cluster.mirror import Mirror


async def edit_queue(api: Api, queue: ClusterQueue, shaping: str, spec: Json, note: Json | None) -> Json:
    """Changes the spec and its note together, and only if nobody has edited the spec since it was read."""
    patch: list[Json] = [
        {"op": "test", "path": "/metadata/generation", "value": queue.generation},
        {"op": "replace", "path": "/spec", "value": spec},
    ]
    if not queue.annotations:
        # Adding the empty map would wipe annotations set meanwhile, which leave the generation as it is.
        patch += [{"op": op, "path": "/metadata/annotations", "value": v} for op, v in (("test", None), ("add", {}))]
    path = "/metadata/annotations/" + queue_edits.annotation(shaping).replace("/", "~1")
    patch.append({"op": "add", "path": path, "value": json.dumps(note)} if note else {"op": "remove", "path": path})
    return await api.patch(f"{CLUSTER_QUEUES}/{queue.name}", patch)


class QueueWriter:
    def __init__(self, api: Api, mirror: Mirror[ClusterQueue], shaping: str, workloads: Iterable[Workload]) -> None:
        self._api, self._mirror, self._shaping = api, mirror, shaping
        self._workloads = workloads

    async def write(self, limits: Limits, now: datetime) -> list[ApiError]:
        used: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for workload in self._workloads if limits.shares else ():
            for (resource, flavor), amount in workload.usage.items():
                used[workload.admitted_by][flavor] += amount if resource == limits.resource else 0.0
        queues = list(self._mirror.records.values())
        return await write_all(filter(None, [self._write_for(limits, q, used[q.name], now) for q in queues]))

    def _write_for(self, limits: Limits, queue: ClusterQueue, used: dict[str, float], now: datetime) -> Write | None:
        present = queue_edits.notes(queue).get(self._shaping)
        if present is None and queue.name not in limits.shares:
            return None
        original = queue_edits.original_spec(queue, self._shaping)
        if queue.name not in limits.shares:
            return partial(self._edit, queue, original, None)
        spec = queue_edits.limited_spec(original, limits.resource, limits.shares[queue.name], used)
        note = {"format": 1, "edits": queue_edits.edits_between(original, spec), **limits.notice_for(queue.name)}
        changed = bool(queue_edits.edits_between(queue.spec, spec))
        note[EXPIRES] = expiry((present or {}).get(EXPIRES), now, writing=changed)
        return partial(self._edit, queue, spec, note) if changed or note != present else None

    async def _edit(self, queue: ClusterQueue, spec: Json, note: Json | None) -> None:
        self._mirror.wrote(await edit_queue(self._api, queue, self._shaping, spec, note))
