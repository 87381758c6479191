"""Takes our check off Kueue's queues and wakes the Workloads that we hold, from a fresh read."""

import asyncio
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from functools import partial
from http import HTTPStatus

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import Inventory, Namespace, read_namespaces
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.workloads import parse_job
from cics_operator.enforcers.kueue import inactive, legacy, writes
from cics_operator.enforcers.kueue.jobs import is_stopping
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    API,
    CLUSTER_QUEUES,
    INACTIVE_FIRST,
    WORKLOADS,
    AdmissionCheck,
    ClusterQueue,
    Workload,
    check_name,
    parse_workload,
    shaping_of,
)
from cics_operator.enforcers.limits import time_left
from cics_operator.enforcers.writing import ADMISSION_LAG_S, Chooser, Lifted, write_all


async def lift(api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
    """Takes the chosen checks off their queues, wakes their Workloads, and then deletes them."""
    try:
        queues = [ClusterQueue.parse(item) for item in await api.items(CLUSTER_QUEUES.path)]
    except ApiError as error:
        # Authorisation comes before routing, so a role without Kueue's rules is refused even where there is none.
        if error.status != HTTPStatus.FORBIDDEN or await api.get(API):
            raise
        return
    if not await api.get(API):
        return

    async def free(queue: ClusterQueue) -> None:
        edited = [name for name, note in legacy.notes(queue).items() if chosen(name, note)]
        checked = [name for name in ended if check_name(name) in queue.checks]
        for name in edited:
            queue = ClusterQueue.parse(await legacy.restore(api, queue, name))
        for name in checked:
            queue = ClusterQueue.parse(await writes.take_check_off(api, queue, name))
        if legacy.owns_fields(queue):
            await legacy.disown(api, queue)
        lifted.names += [f"ClusterQueue {queue.name}"] if edited or checked else []

    async def wake(workload: Workload) -> None:
        if await _is_stopping(api, workload, now):
            lifted.stopping.append(str(workload.reference))
        elif await writes.wake(api, workload):
            lifted.names.append(f"the hold on {workload.reference}")

    # The edits of version 0.1 come first, since a hub may have only the role that it had then.
    ended: list[str] = []
    if any(map(legacy.notes, queues)):
        lifted.errors += await write_all(partial(free, queue) for queue in queues)
        queues = [ClusterQueue.parse(item) for item in await api.items(CLUSTER_QUEUES.path)]
    try:
        checks = {key_of(item): AdmissionCheck.parse(item) for item in await api.items(ADMISSION_CHECKS.path)}
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN or any(shaping_of(name) for q in queues for name in q.checks):
            raise
        return
    held, namespaces = await _held(api), await read_namespaces(api)
    ended = [name for name, marks in holders(checks, queues, held, namespaces).items() if chosen(name, marks)]
    marked = [(name, namespace) for name, namespace in inactive.marked(namespaces) if name in ended]
    errors = await write_all(partial(inactive.write, api, namespace, name, None) for name, namespace in marked)
    errors += await write_all(partial(free, queue) for queue in queues)
    errors += await write_all(partial(wake, workload) for workload in held if workload.held_by in ended)
    gone = [] if errors else [name for name in ended if check_name(name) in checks]
    lifted.errors += errors + await write_all(partial(api.delete, writes.check_path(name)) for name in gone)
    if any(checks[check_name(name)].annotations.get(INACTIVE_FIRST) for name in gone):
        await asyncio.sleep(ADMISSION_LAG_S)
        lifted.errors += await write_all([partial(wake, each) for each in await _held(api) if each.held_by in gone])


async def _held(api: Api) -> list[Workload]:
    parsed = (parse_workload(item) async for page in api.pages(WORKLOADS.path) for item in page["items"] or ())
    return [workload async for workload in parsed if workload and workload.held_by]


async def _is_stopping(api: Api, workload: Workload, now: datetime) -> bool:
    """From a fresh read, which is needed only just after a pause."""
    if time_left(workload.pause.stopped_by, now) <= timedelta(0):
        return False
    items = await api.items(f"/apis/batch/v1/namespaces/{workload.reference.namespace}/jobs")
    jobs = {key_of(item): job for item in items if (job := parse_job(item))}
    return is_stopping(workload, Inventory({Inventory.jobs: jobs}), now)


def holders(
    checks: Mapping[str, AdmissionCheck],
    queues: Iterable[ClusterQueue],
    workloads: Iterable[Workload],
    namespaces: Mapping[str, Namespace],
) -> dict[str, Mapping[str, str]]:
    """The ClusterShapings that have left anything, with the marks of their check. Without one they have expired."""
    missing = {shaping_of(name) for queue in queues for name in queue.checks if name not in checks}
    missing |= {workload.held_by for workload in workloads} | {name for name, _ in inactive.marked(namespaces)}
    found: dict[str, Mapping[str, str]] = {name: {} for name in missing if name}
    return found | {shaping_of(name): check.annotations for name, check in checks.items() if check.ours}
