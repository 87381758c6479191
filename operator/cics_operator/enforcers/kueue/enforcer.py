"""The enforcer for `spec.kueue`, whose tenants are ClusterQueues."""

import asyncio
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import QUEUE_LABEL
from cics_operator.cluster.inventory import Inventory, Namespace, read_namespaces
from cics_operator.cluster.mirror import Kind, key_of
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.cluster.workloads import parse_job
from cics_operator.enforcers.holds import Explanation, explained, passed
from cics_operator.enforcers.interface import Chooser, Enforcer, Observer
from cics_operator.enforcers.kueue import inactive, legacy, writes
from cics_operator.enforcers.kueue.answers import Answers, is_stopping
from cics_operator.enforcers.kueue.hazards import hazards
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    API,
    CLUSTER_QUEUES,
    FLAVORS,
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
from cics_operator.enforcers.kueue.work import left_inactive, work_under_queues
from cics_operator.enforcers.limits import EXPIRES, Limits, Orders, by_key, expiry, time_left
from cics_operator.enforcers.release_job import RELEASE_KINDS
from cics_operator.enforcers.writing import ADMISSION_LAG_S, Enforced, Lifted, write_all, write_each
from cics_operator.observe.look import Look
from cics_operator.observe.reach import EQUIVALENTS, NODES
from cics_operator.observe.rows import MemberKind, ObservedWork


class KueueEnforcer(Enforcer):
    ordered = by_workload = True
    counts_pods = False
    findings = staticmethod(hazards)
    observe = staticmethod(work_under_queues)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.kueue is not None and spec.multi_kueue is None

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [ADMISSION_CHECKS, CLUSTER_QUEUES, FLAVORS, LOCAL_QUEUES, WORKLOADS, WORKLOAD_POLICIES, *RELEASE_KINDS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return frozenset(spec.kueue.cluster_queues if spec.kueue else ())

    def beside(self, observer: Observer, look: Look, work: ObservedWork) -> ObservedWork:
        left = left_inactive(look)
        return replace(work, backlog=work.backlog + left) if left.rows else work

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, orders: Orders, now: datetime, slow: Container[str]
    ) -> Enforced:
        """The check comes before its queues and goes after them, and nothing is held without it."""
        name, errors = shaping.name, list[ApiError]()
        is_needed = bool(limits.tenants or by_key(orders.hold, MemberKind.WORKLOAD))
        try:
            is_usable = is_needed and await keep_check(view, name, limits, now)
        except ApiError as error:
            errors, is_usable = [error], error.is_passing and _is_usable(view, name)
        shaped = limits.tenants if is_usable else {}
        answers = Answers(view, name, orders if is_usable else Orders(orders.start), now)
        done = Enforced(errors) + await answers.give(limits.resource)

        async def mark(namespace: str) -> None:
            view[Inventory.namespaces].wrote(await inactive.write(view.api, namespace, name, marks[namespace]))

        marks, queues = inactive.changes(view, name, shaped), list(view[CLUSTER_QUEUES].records.values())
        done.errors += (await write_each(marks, mark)).values()
        done.errors += await write_all(partial(_tend_queue, view, q, name, q.name in shaped) for q in queues)

        listing = {queue.name for queue in view[CLUSTER_QUEUES].records.values() if _lists(view, queue, name)}
        done.pending |= dict.fromkeys(listing.symmetric_difference(limits.tenants))
        check = view[ADMISSION_CHECKS].records.get(check_name(name))
        if check and check.ours and not (check.terminating or is_needed or listing or marks or answers.lacking()):
            done.errors += await write_all([partial(view.api.delete, writes.check_path(name))])
        return done

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        queues = inventory[CLUSTER_QUEUES].values()
        workloads = inventory[WORKLOADS].values()
        yield from _holders(inventory[ADMISSION_CHECKS], queues, workloads, inventory.namespaces).items()
        yield from (note for queue in queues for note in legacy.notes(queue).items())
        yield from (("", {}) for queue in queues if legacy.owns_fields(queue))

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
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
        ended = [name for name, marks in _holders(checks, queues, held, namespaces).items() if chosen(name, marks)]
        marked = [(name, namespace) for name, namespace in inactive.marked(namespaces) if name in ended]
        errors = await write_all(partial(inactive.write, api, namespace, name, None) for name, namespace in marked)
        errors += await write_all(partial(free, queue) for queue in queues)
        errors += await write_all(partial(wake, workload) for workload in held if workload.held_by in ended)
        gone = [] if errors else [name for name in ended if check_name(name) in checks]
        lifted.errors += errors + await write_all(partial(api.delete, writes.check_path(name)) for name in gone)
        if any(checks[check_name(name)].annotations.get(INACTIVE_FIRST) for name in gone):
            await asyncio.sleep(ADMISSION_LAG_S)
            lifted.errors += await write_all([partial(wake, each) for each in await _held(api) if each.held_by in gone])

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        metadata, items = item["metadata"], [item] if kind == "Workload" else []
        if kind == "Job" and (item["spec"].get("suspend") or QUEUE_LABEL in metadata.get("labels", {})):
            own = {"labelSelector": f"kueue.x-k8s.io/job-uid={metadata['uid']}"}
            items = await api.items(f"{API}/namespaces/{metadata['namespace']}/workloads", own)
        for workload in filter(None, map(parse_workload, items)):
            if not workload.active or any(workload.awaits(shaping_of(name)) for name, _ in workload.checks):
                return explained(workload.hold_facts)
            if workload.admitted_s is None:
                return Explanation(False, "WaitingForKueue", f"Kueue has not admitted it. {workload.refusal}".strip())
        checks = (check for each in items for check in each.get("status", {}).get("admissionChecks", ()))
        return passed(check.get("message") for check in checks)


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


def _holders(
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
    feeding = [f"{local.namespace}/{local.name}" for local in inactive.preempting(view, limits.tenants)]
    marks = limits.marks | {RESOURCE: limits.resource, INACTIVE_FIRST: " ".join(feeding), EXPIRES: expires}
    # A merge patch leaves out what it does not name, so marks that the spec no longer has are emptied.
    marks |= {key: "" for key in (EQUIVALENTS, NODES) if check and key in check.annotations} | limits.reach.marks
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
