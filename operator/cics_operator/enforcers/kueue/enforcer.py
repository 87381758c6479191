"""The enforcer for `spec.kueue`, whose tenants are ClusterQueues."""

import asyncio
from collections.abc import Container, Iterable, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.mirror import Kind, key_of
from cics_operator.cluster.pauses import RAN, progress_mark
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.interface import Chooser, Enforcer
from cics_operator.enforcers.kueue import legacy, writes
from cics_operator.enforcers.kueue.hazards import hazards
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    API,
    CLUSTER_QUEUES,
    INACTIVE_FIRST,
    LOCAL_QUEUES,
    RESOURCE,
    WORKLOAD_POLICIES,
    WORKLOADS,
    AdmissionCheck,
    ClusterQueue,
    Workload,
    check_name,
    parse_workload,
    shaping_of,
)
from cics_operator.enforcers.kueue.work import work_under_queues
from cics_operator.enforcers.limits import (
    ADMISSION_LAG_S,
    EXPIRES,
    RELEASING_S,
    Enforced,
    Lifted,
    Limits,
    expiry,
    write_all,
)
from cics_operator.enforcers.notices import Explanation, explained
from cics_operator.enforcers.release_job import RELEASE_JOBS


class KueueEnforcer(Enforcer):
    ordered = by_workload = True
    holds_pods = False
    findings = staticmethod(hazards)
    observe = staticmethod(work_under_queues)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.kueue is not None

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [ADMISSION_CHECKS, CLUSTER_QUEUES, LOCAL_QUEUES, WORKLOADS, WORKLOAD_POLICIES, RELEASE_JOBS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return frozenset(spec.kueue.cluster_queues if spec.kueue else ())

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> Enforced:
        """The check comes before its queues and goes after them, and nothing is held without it."""
        api, name, workloads, done = view.api, shaping.name, view[WORKLOADS], Enforced()
        try:
            usable = bool(limits.shares) and await keep_check(view, name, limits, now)
        except ApiError as error:
            done.errors, usable = [error], error.is_passing and _is_usable(view, name)
        shaped, hold = (limits.shares, limits.hold) if usable else ({}, {})

        async def answer(key: str) -> None:
            workload, reply = workloads.records.get(key), None
            if workload and key in hold:
                if workload.awaits(name) or not (workload.reserved_in and workload.active):
                    reply = await writes.deactivate(api, workload, name, hold[key])
            elif workload and workload.held_by == name:
                reply = await writes.wake(api, workload)
            elif workload and workload.awaits(name):
                reply = await writes.approve(api, workload, name, limits.start.get(key, "NotLimited"), now)
            if reply:
                workloads.wrote(reply)

        async def pause(key: str, notice: str, done_s: float) -> None:
            if (workload := workloads.records.get(key)) and workload.active:
                reply = await writes.deactivate(api, workload, name, notice, {RAN: progress_mark(done_s)})
                workloads.wrote(reply) if reply else None

        def lacks_answer(key: str) -> bool:
            workload = workloads.records.get(key)
            if workload is None or key in hold:
                return workload is not None and workload.active
            return workload.held_by == name or (key in limits.start and workload.awaits(name))

        marked = [key for key, workload in workloads.records.items() if workload.held_by == name and key not in hold]
        keys = [key for key in dict.fromkeys((*limits.start, *hold, *marked)) if lacks_answer(key)]
        done.errors += await write_all((partial(answer, key) for key in keys), RELEASING_S)
        done.errors += await write_all(partial(pause, key, *how) for key, how in limits.pause.items() if usable)
        queues = list(view[CLUSTER_QUEUES].records.values())
        done.errors += await write_all(partial(_tend_queue, view, q, name, q.name in shaped) for q in queues)
        stale = (key for key in hold if (workload := workloads.records.get(key)) and workload.notice != hold[key])
        done.deferred = [partial(answer, key) for key in stale]

        listing = {queue.name for queue in view[CLUSTER_QUEUES].records.values() if _lists(view, queue, name)}
        done.pending = dict.fromkeys(listing.symmetric_difference(limits.shares))
        done.pending |= {"some Workloads": None} if done.errors and any(map(lacks_answer, keys)) else {}
        check = view[ADMISSION_CHECKS].records.get(check_name(name))
        if check and check.ours and not (check.terminating or limits.shares or listing or any(map(lacks_answer, keys))):
            done.errors += await write_all([partial(api.delete, writes.check_path(name))])
        return done

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        queues = inventory[CLUSTER_QUEUES].values()
        yield from _holders(inventory[ADMISSION_CHECKS], queues, inventory[WORKLOADS].values()).items()
        yield from (note for queue in queues for note in legacy.notes(queue).items())
        yield from (("", {}) for queue in queues if legacy.owns_fields(queue))

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted) -> None:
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
            if await writes.wake(api, workload):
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
        held = await _held(api)
        ended = [name for name, marks in _holders(checks, queues, held).items() if chosen(name, marks)]
        errors = await write_all(partial(free, queue) for queue in queues)
        errors += await write_all(partial(wake, workload) for workload in held if workload.held_by in ended)
        gone = [] if errors else [name for name in ended if check_name(name) in checks]
        lifted.errors += errors + await write_all(partial(api.delete, writes.check_path(name)) for name in gone)
        if any(checks[check_name(name)].annotations.get(INACTIVE_FIRST) for name in gone):
            await asyncio.sleep(ADMISSION_LAG_S)
            lifted.errors += await write_all([partial(wake, each) for each in await _held(api) if each.held_by in gone])

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        metadata, items = item["metadata"], [item] if kind == "Workload" else []
        if kind == "Job" and item["spec"].get("suspend"):
            own = {"labelSelector": f"kueue.x-k8s.io/job-uid={metadata['uid']}"}
            items = await api.items(f"{API}/namespaces/{metadata['namespace']}/workloads", own)
        for workload in filter(None, map(parse_workload, items)):
            if not workload.active or any(workload.awaits(shaping_of(name)) for name, _ in workload.checks):
                return explained(workload.notice)
            if workload.admitted_s is None:
                return Explanation(False, "WaitingForKueue", f"Kueue has not admitted it. {workload.refusal}".strip())
        return None


async def _held(api: Api) -> list[Workload]:
    parsed = (parse_workload(item) async for page in api.pages(WORKLOADS.path) for item in page["items"] or ())
    return [workload async for workload in parsed if workload and workload.held_by]


def _holders(
    checks: Mapping[str, AdmissionCheck], queues: Iterable[ClusterQueue], workloads: Iterable[Workload]
) -> dict[str, Mapping[str, str]]:
    """The ClusterShapings that have left anything, with the marks of their check. Without one they have expired."""
    missing = {shaping_of(name) for queue in queues for name in queue.checks if name not in checks}
    found: dict[str, Mapping[str, str]] = {name: {} for name in missing | {w.held_by for w in workloads} if name}
    return found | {shaping_of(name): check.annotations for name, check in checks.items() if check.ours}


def _is_usable(view: ClusterView, shaping: str) -> bool:
    check = view[ADMISSION_CHECKS].records.get(check_name(shaping))
    return check is not None and check.ours and check.active and not check.terminating


def _lists(view: ClusterView, queue: ClusterQueue, shaping: str) -> bool:
    check = view[ADMISSION_CHECKS].records.get(check_name(shaping))
    return check_name(shaping) in queue.checks and (check is None or check.ours)


async def keep_check(view: ClusterView, shaping: str, limits: Limits, now: datetime) -> bool:
    """Creates, activates and renews our AdmissionCheck, and says whether queues can use it."""
    mirror, check = view[ADMISSION_CHECKS], view[ADMISSION_CHECKS].records.get(check_name(shaping))
    expires = expiry(check.annotations.get(EXPIRES) if check else None, now, writing=False)
    preempting = {
        name for name, queue in view[CLUSTER_QUEUES].records.items() if name in limits.shares and queue.preempts
    }
    feeding = sorted(key for key, local in view[LOCAL_QUEUES].records.items() if local.cluster_queue in preempting)
    marks = limits.marks | {RESOURCE: limits.resource, INACTIVE_FIRST: " ".join(feeding), EXPIRES: expires}
    if check is None:
        mirror.wrote(await writes.create_check(view.api, shaping, marks))
    elif check.terminating:
        return False
    elif not marks.items() <= check.annotations.items():
        mirror.wrote(await view.api.patch(writes.check_path(shaping), {"metadata": {"annotations": marks}}))
    if not (check and check.active):
        mirror.wrote(await writes.activate_check(view.api, shaping, now))
    return True


async def _tend_queue(view: ClusterView, queue: ClusterQueue, shaping: str, shaped: bool) -> None:
    """On an upgrade the check goes on before the old limit comes off, so that the backlog does not get in between."""

    def wrote(item: Json) -> ClusterQueue:
        view[CLUSTER_QUEUES].wrote(item)
        return ClusterQueue.parse(item)

    if shaped != _lists(view, queue, shaping):
        queue = wrote(await (writes.put_check_on if shaped else writes.take_check_off)(view.api, queue, shaping))
    if shaping in legacy.notes(queue):
        queue = wrote(await legacy.restore(view.api, queue, shaping))
    if legacy.owns_fields(queue):
        wrote(await legacy.disown(view.api, queue))
