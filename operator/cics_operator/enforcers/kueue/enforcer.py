"""The enforcer for `spec.kueue`, whose tenants are ClusterQueues."""

import json
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.interface import Chooser, Enforcer
from cics_operator.enforcers.kueue import edits
from cics_operator.enforcers.kueue.objects import CLUSTER_QUEUES, LOCAL_QUEUES, WORKLOADS, ClusterQueue
from cics_operator.enforcers.kueue.work import work_under_queues
from cics_operator.enforcers.limits import EXPIRES, Limits, Write, expiry, write_all
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope


class KueueEnforcer(Enforcer):
    ordered = True
    observe = staticmethod(work_under_queues)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.kueue is not None

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [CLUSTER_QUEUES, LOCAL_QUEUES, WORKLOADS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return frozenset(spec.kueue.cluster_queues if spec.kueue else ())

    def findings(self, scope: Scope) -> Iterator[Finding]:
        inventory, resource = scope.inventory, scope.spec.resource
        for name in scope.tenants:
            groups = queue.spec.get("resourceGroups", ()) if (queue := inventory[CLUSTER_QUEUES].get(name)) else ()
            if not any(resource in group["coveredResources"] for group in groups):
                problem = f"There is no ClusterQueue {name} with a quota for {resource}"
                remedy = "create it, correct spec.kueue, or upgrade a Kueue that does not serve v1beta2"
                yield Finding("QueueNotFound", name, problem, remedy, blocks=True)
        services = {(w.namespace, w.local_queue): key for key, w in inventory[WORKLOADS].items() if w.service}
        feeding = (queue for queue in inventory[LOCAL_QUEUES].values() if queue.cluster_queue in scope.tenants)
        for namespace, name, shaped in feeding:
            known = inventory.namespaces.get(namespace)
            if namespace not in scope.selection.namespaces and not (known and known.terminating):
                problem = f"ClusterQueue {shaped} also serves namespace {namespace}, which is not flexible"
                remedy = "select that namespace too, or give it a ClusterQueue of its own"
                yield Finding("QueueServesInflexible", shaped, problem, remedy, blocks=True)
            if key := services.get((namespace, name)):
                problem = f"Workload {key} is a service, and a limit on its queue would hold its pods"
                yield Finding("ServiceInScope", shaped, problem, "send it to a queue that is not shaped", blocks=True)

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> tuple[list[ApiError], dict[str, float | None]]:
        used: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for workload in view[WORKLOADS].records.values() if limits.shares else ():
            for (resource, flavor), amount in workload.usage.items():
                used[workload.admitted_by][flavor] += amount if resource == limits.resource else 0.0

        async def write(queue: ClusterQueue) -> None:
            present, limited = edits.notes(queue).get(shaping.name), queue.name in limits.shares
            spec, note = edits.original_spec(queue, shaping.name), None
            if limited:
                original = spec
                spec = edits.limited_spec(original, limits.resource, limits.shares[queue.name], used[queue.name])
                note = {"format": 1, "edits": edits.edits_between(original, spec), **limits.notice_for(queue.name)}
            changed = bool(edits.edits_between(queue.spec, spec))
            if note:
                note[EXPIRES] = expiry((present or {}).get(EXPIRES), now, writing=changed)
            if changed or note != present:
                view[CLUSTER_QUEUES].wrote(await _edit(view.api, queue, shaping.name, spec, note))

        queues = view[CLUSTER_QUEUES].records.values()
        touched = [queue for queue in queues if queue.name in limits.shares or shaping.name in edits.notes(queue)]
        errors = await write_all(partial(write, queue) for queue in touched)
        return errors, {"a ClusterQueue": None} if errors else {}

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        return (note for queue in inventory[CLUSTER_QUEUES].values() for note in edits.notes(queue).items())

    async def lifts(self, api: Api, chosen: Chooser, lifted: list[str]) -> list[Write]:
        async def lift(queue: ClusterQueue) -> None:
            for shaping in [name for name, note in edits.notes(queue).items() if chosen(name, note)]:
                restored = await _edit(api, queue, shaping, edits.original_spec(queue, shaping), None)
                queue = ClusterQueue.parse(restored)
                lifted.append(f"ClusterQueue {queue.name}")

        try:
            return [partial(lift, ClusterQueue.parse(item)) for item in await api.items(CLUSTER_QUEUES.path)]
        except ApiError as error:
            # Authorisation comes before routing, so a role without Kueue's rules is refused even where there is none.
            if error.status != HTTPStatus.FORBIDDEN or await api.get(CLUSTER_QUEUES.path.rpartition("/")[0]):
                raise
            return []


async def _edit(api: Api, queue: ClusterQueue, shaping: str, spec: Json, note: Json | None) -> Json:
    """Changes the spec and its note together, and only if nobody has edited the spec since it was read."""
    patch: list[Json] = [
        {"op": "test", "path": "/metadata/generation", "value": queue.generation},
        {"op": "replace", "path": "/spec", "value": spec},
    ]
    if not queue.annotations:
        # Adding the empty map would wipe annotations set meanwhile, which leave the generation as it is.
        patch += [{"op": op, "path": "/metadata/annotations", "value": v} for op, v in (("test", None), ("add", {}))]
    path = "/metadata/annotations/" + edits.annotation(shaping).replace("/", "~1")
    patch.append({"op": "add", "path": path, "value": json.dumps(note)} if note else {"op": "remove", "path": path})
    return await api.patch(f"{CLUSTER_QUEUES.path}/{queue.name}", patch)
