"""The enforcer for `spec.enforcement: SchedulingGate`."""

import asyncio
from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import Enforcement, ShapingSpec
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import ClusterView, Inventory, Namespace, parse_namespace
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.pods import Pod, parse_pod
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.gate import pods, policy
from cics_operator.enforcers.gate.claims import GATED_LABEL, Claim, claims_on, is_gated, keeper_of, patch_for
from cics_operator.enforcers.gate.hazards import hazards
from cics_operator.enforcers.gate.work import work_under_gates
from cics_operator.enforcers.interface import Chooser, Enforcer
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

_NAMESPACES = Inventory.namespaces.path


class GateEnforcer(Enforcer):
    ordered = by_workload = True
    findings = staticmethod(hazards)
    observe = staticmethod(work_under_gates)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.enforcement is Enforcement.SCHEDULING_GATE

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [policy.BINDINGS, RELEASE_JOBS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return namespaces

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> Enforced:
        mirror, changes = view[Inventory.pods], _claim_changes(view, shaping.name, limits, now)

        async def release(key: str) -> None:
            if (pod := mirror.records.get(key)) and is_gated(pod):
                released = await pods.release(view.api, pod)
                mirror.wrote(released) if released else mirror.forget(key)

        async def claim(name: str) -> None:
            namespaces = view[Inventory.namespaces]
            if known := namespaces.records.get(name):
                patch = patch_for(known, {shaping.name: changes[name]})
                namespaces.wrote(await view.api.patch(f"{_NAMESPACES}/{name}", patch))
            del changes[name]

        async def tell(key: str, notice: str) -> None:
            if (pod := mirror.records.get(key)) and pod.notice != notice and is_gated(pod) == bool(notice):
                await pods.tell(view.api, pod, notice, now)

        if limits.shares:
            await policy.install(view)
        errors = await write_all((partial(release, key) for key in limits.start), RELEASING_S)
        errors += await write_all([partial(claim, name) for name in changes])
        left = {pod.namespace for key in limits.start if (pod := mirror.records.get(key)) and is_gated(pod)}
        told = {key: "" for key, pod in mirror.records.items() if pod.notice and not is_gated(pod)}
        told |= {
            key: text for key, text in limits.hold.items() if (pod := mirror.records.get(key)) and pod.notice != text
        }
        deferred = [partial(tell, key, text) for key, text in told.items()]
        return Enforced(errors, dict.fromkeys((*changes, *left)), list(deferred))

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        claims = {name: claims_on(namespace) for name, namespace in inventory.namespaces.items()}
        yield from ((name, claim.marks) for each in claims.values() for name, claim in each.items())
        gated = (pod for pod in inventory.pods.values() if pod.gated and is_gated(pod))
        if any(keeper_of(pod, claims.get(pod.namespace, {})) is None for pod in gated):
            yield "", {}

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted) -> None:
        try:
            namespaces = await _namespaces(api)
        except ApiError as error:
            # A chart that cannot confine the rights for gates grants them only where gates are switched on.
            if error.status == HTTPStatus.FORBIDDEN:
                return
            raise

        async def unclaim(name: str, shapings: list[str]) -> None:
            patch = patch_for(namespaces[name], dict.fromkeys(shapings))
            await api.patch(f"{_NAMESPACES}/{name}", patch)
            lifted.names.append(f"the gating of new pods in namespace {name}")

        async def release(pod: Pod) -> None:
            if await pods.release(api, pod):
                lifted.names.append(f"the gate of Pod {pod.namespace}/{pod.name}")

        def claims(name: str, *, ending: bool) -> dict[str, Claim]:
            return {n: c for n, c in claims_on(namespaces.get(name)).items() if chosen(n, c.marks) == ending}

        if ended := {name: list(each) for name in namespaces if (each := claims(name, ending=True))}:
            lifted.errors += await write_all(partial(unclaim, name, each) for name, each in ended.items())
            await asyncio.sleep(ADMISSION_LAG_S)
        pages = api.pages(Inventory.pods.path, {"fieldSelector": "spec.nodeName=,status.phase=Pending"})
        gated = [pod async for page in pages for pod in map(parse_pod, page["items"] or ()) if is_gated(pod)]
        # Read again, or a pod that was gated under a claim made meanwhile would pass for an orphan.
        namespaces = await _namespaces(api) if gated or ended else namespaces
        kept = {name: claims(name, ending=False) for name in namespaces}
        orphans = [pod for pod in gated if keeper_of(pod, kept.get(pod.namespace, {})) is None]
        lifted.errors += await write_all(partial(release, pod) for pod in orphans)
        await write_all(partial(pods.tell, api, pod, "", system_clock()) for pod in orphans if pod.notice)
        if ended and not any(kept.values()):
            await policy.uninstall(api)

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        metadata, items = item["metadata"], [item] if kind == "Pod" else []
        if kind == "Job":
            own = {"labelSelector": f"batch.kubernetes.io/controller-uid={metadata['uid']}"}
            items = await api.items(f"{_NAMESPACES}/{metadata['namespace']}/pods", own)
        held = [explained(pod.notice) for pod in map(parse_pod, items) if is_gated(pod)]
        return min(held, key=lambda each: each.planned_start or "later", default=None)


async def _namespaces(api: Api) -> dict[str, Namespace]:
    return {item["metadata"]["name"]: parse_namespace(item) for item in await api.items(_NAMESPACES)}


def _claim_changes(view: ClusterView, shaping: str, limits: Limits, now: datetime) -> dict[str, Claim | None]:
    """By namespace, the claim to write where it differs or is due for renewal."""
    changes: dict[str, Claim | None] = {}
    for name, namespace in view[Inventory.namespaces].records.items():
        present, wanted = claims_on(namespace).get(shaping), None
        if name in limits.shares:
            expires = expiry(present.marks.get(EXPIRES) if present else None, now, writing=False)
            wanted = Claim(limits.resource, limits.priority_classes, limits.marks | {EXPIRES: expires})
        if wanted != present or (wanted and GATED_LABEL not in namespace.labels):
            changes[name] = wanted
    return changes
