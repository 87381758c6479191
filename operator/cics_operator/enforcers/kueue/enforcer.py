"""The enforcer for `spec.kueue`, whose tenants are ClusterQueues."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import QUEUE_LABEL
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.release_jobs import RELEASE_KINDS
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.holds import Explanation, explained, passed
from cics_operator.enforcers.interface import Enforcer, Observer
from cics_operator.enforcers.kueue import inactive, legacy, writes
from cics_operator.enforcers.kueue.answers import Answers
from cics_operator.enforcers.kueue.hazards import hazards
from cics_operator.enforcers.kueue.lifting import holders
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
    ClusterQueue,
    check_name,
    parse_workload,
    shaping_of,
)
from cics_operator.enforcers.kueue.work import left_inactive, work_under_queues
from cics_operator.enforcers.limits import EXPIRES, Limits, Orders, by_key, expiry
from cics_operator.enforcers.writing import Enforced, write_all, write_each
from cics_operator.observe.look import Look
from cics_operator.observe.members import MemberKind
from cics_operator.observe.reach import EQUIVALENTS, NODES
from cics_operator.observe.rows import ObservedWork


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
        # Without the check nothing may stay inactive, not even a Workload that has come during the pass.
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
        yield from holders(inventory[ADMISSION_CHECKS], queues, workloads, inventory.namespaces).items()
        yield from (note for queue in queues for note in legacy.notes(queue).items())
        yield from (("", {}) for queue in queues if legacy.owns_fields(queue))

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
