"""Lifting limits from a fresh read, with no help from a mirror or a running operator."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from http import HTTPStatus

from cics_operator.apply.limits import EXPIRES, Write, time_left, write_all
from cics_operator.apply.queues import edit_queue
from cics_operator.apply.quotas import lift_quota
from cics_operator.cluster import queue_edits
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.limits import CLUSTER_QUEUES, QUOTAS, Quota, parse_cluster_queue, parse_quota

Chooser = Callable[[str, Mapping[str, str]], bool]
"""Given a ClusterShaping's name and the annotations of one of its limits, whether to lift that limit."""

_ATTEMPTS = 4


@dataclass
class Released:
    lifted: list[str] = field(default_factory=list)
    errors: list[ApiError] = field(default_factory=list)


def expired_at(now: datetime) -> Chooser:
    return lambda _, marks: time_left(marks.get(EXPIRES), now) <= timedelta(0)


async def release(api: Api, chosen: Chooser) -> Released:
    released = Released()
    for attempt in range(_ATTEMPTS):
        await asyncio.sleep(max([0.25 * attempt, *(error.retry_after_s for error in released.errors)]))
        released.errors = []
        # Each kind on its own, so that a broken Kueue cannot keep a quota in place.
        for find in (_quota_lifts, _queue_lifts):
            try:
                released.errors += await write_all(await find(api, chosen, released.lifted))
            except ApiError as error:
                released.errors.append(error)
        if not released.errors:
            break
    return released


async def _quota_lifts(api: Api, chosen: Chooser, lifted: list[str]) -> list[Write]:
    async def lift(quota: Quota) -> None:
        try:
            emptied = await lift_quota(api, quota)
        except ApiError as error:
            error.args = (f"namespace {quota.namespace}: {error}",)
            raise
        if quota.hard or not emptied:
            how = " by emptying it, since it may not be deleted" if emptied else ""
            lifted.append(f"ResourceQuota {quota.namespace}/{quota.name}{how}")

    quotas = [parse_quota(item) async for page in api.pages(QUOTAS) for item in page["items"] or ()]
    return [partial(lift, q) for q in quotas if q.shaping and chosen(q.shaping, q.annotations)]


async def _queue_lifts(api: Api, chosen: Chooser, lifted: list[str]) -> list[Write]:
    async def lift(item: Json, shapings: list[str]) -> None:
        for shaping in shapings:
            queue = parse_cluster_queue(item)
            item = await edit_queue(api, queue, shaping, queue_edits.original_spec(queue, shaping), None)
            lifted.append(f"ClusterQueue {queue.name}")

    try:
        items = await api.items(CLUSTER_QUEUES)
    except ApiError as error:
        # Authorisation comes before routing, so a role without Kueue's rules is refused even where there is no Kueue.
        if error.status != HTTPStatus.FORBIDDEN or await api.get(CLUSTER_QUEUES.rpartition("/")[0]):
            raise
        return []
    found = [(item, queue_edits.notes(parse_cluster_queue(item))) for item in items]
    return [partial(lift, item, [name for name, note in notes.items() if chosen(name, note)]) for item, notes in found]
