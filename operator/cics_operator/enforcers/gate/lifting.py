"""Ends claims on namespaces and takes our gate off the pods that no claim covers, from a fresh read."""

import asyncio
from datetime import datetime
from functools import partial

from cics_operator.cluster.api import Api
from cics_operator.cluster.inventory import Inventory, read_namespaces
from cics_operator.cluster.pods import parse_pod
from cics_operator.enforcers.gate import pods, policy
from cics_operator.enforcers.gate.claims import Claim, claims_on, is_orphan, patch_for
from cics_operator.enforcers.holds import Hold
from cics_operator.enforcers.writing import (
    ADMISSION_LAG_S,
    Chooser,
    Lifted,
    write_all,
    write_each,
)

_NAMESPACES = Inventory.namespaces.path


async def lift(api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
    """Ends the chosen claims, and releases every gated pod that no remaining claim covers."""
    namespaces = await read_namespaces(api)

    async def unclaim(name: str, shapings: list[str]) -> None:
        patch = patch_for(namespaces[name], dict.fromkeys(shapings))
        await api.patch(f"{_NAMESPACES}/{name}", patch)
        lifted.names.append(f"the gating of new pods in namespace {name}")

    async def release(key: str) -> None:
        if await pods.release(api, orphans[key], "NotLimited"):
            lifted.names.append(f"the gate of Pod {key}")
            told[key] = None

    def claims(name: str, *, ending: bool) -> dict[str, Claim]:
        return {n: c for n, c in claims_on(namespaces.get(name)).items() if chosen(n, c.marks) == ending}

    if ended := {name: list(each) for name in namespaces if (each := claims(name, ending=True))}:
        lifted.errors += await write_all(partial(unclaim, name, each) for name, each in ended.items())
        await asyncio.sleep(ADMISSION_LAG_S)
    pages = api.pages(Inventory.pods.path, {"fieldSelector": "spec.nodeName=,status.phase=Pending"})
    gated = [pod async for page in pages for pod in map(parse_pod, page["items"] or ()) if pod.has_our_gate]
    # Read again, or a pod that was gated under a claim made meanwhile would pass for an orphan.
    namespaces = await read_namespaces(api) if gated or ended else namespaces
    kept = {name: claims(name, ending=False) for name in namespaces}
    orphans = {f"{p.namespace}/{p.name}": p for p in gated if is_orphan(p, kept.get(p.namespace, {}))}
    told: dict[str, Hold | None] = {}
    errors = await write_each(orphans, release)
    lifted.errors += errors.values()
    told |= {key: pods.refusal(orphans[key], error) for key, error in errors.items() if not error.is_passing}
    await write_all(partial(pods.tell, api, orphans[key], each, now) for key, each in told.items())
    if ended and not any(kept.values()):
        await policy.uninstall(api)
