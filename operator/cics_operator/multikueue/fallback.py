"""What the release job does for MultiKueue, where nothing starts without a dispatcher."""

import asyncio
from functools import partial
from typing import Any

from cics_operator.cluster.annotations import defaults_of, timing_of
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.owners import MOST_OWNERS, Owners
from cics_operator.enforcers.kueue.objects import ADMISSION_CHECKS, WORKLOADS, Workload, check_name
from cics_operator.enforcers.writing import Lifted, write_all
from cics_operator.multikueue.nominate import nominate
from cics_operator.multikueue.objects import CLUSTERS, CONFIGS, DISPATCHER, awaits_nomination, clusters_of

# A living operator answers within this time, and Kueue gives a woken Workload its quota back.
_SETTLE_S = 3.0
_MOST_ROUNDS = 20


async def nominate_unanswered(api: Api, lifted: Lifted) -> None:
    """Nominates all its clusters for each Workload that no dispatcher answers, since MultiKueue has no fallback."""

    async def read(kinds: list[Kind[Any]]) -> Inventory:
        mirrors = [Mirror(api, kind, lambda _: None) for kind in kinds]
        for mirror in mirrors:
            await mirror.load()
        return Inventory({mirror.kind: mirror.records for mirror in mirrors})

    async def to_all(workload: Workload) -> None:
        namespace = hub.namespaces.get(workload.reference.namespace)
        clusters = clusters_of(workload, hub, await _allowed_clusters(owners, workload, namespace))
        if clusters and set(clusters) - set(workload.nominated) and await nominate(api, workload, clusters):
            lifted.names.append(f"the wait of {workload.reference} for a cluster")

    if not (await read([CONFIGS]))[CONFIGS]:
        return
    owners, earlier = Owners(api, lambda _: None), None
    for _ in range(_MOST_ROUNDS):
        # Namespaces come last, so that every Workload's is among them.
        hub = await read([CONFIGS, CLUSTERS, ADMISSION_CHECKS, WORKLOADS, Inventory.namespaces])
        done = len(lifted.names)
        # The dispatcher's own choice stands for as long as its check does.
        is_alive = check_name(DISPATCHER) in hub[ADMISSION_CHECKS]
        waiting = {
            key: w for key, w in hub[WORKLOADS].items() if awaits_nomination(w) and not (w.nominated and is_alive)
        }
        unanswered = [w for key, w in waiting.items() if not is_alive or key in (earlier or ())]
        lifted.errors += await write_all(partial(to_all, workload) for workload in unanswered)
        if earlier is not None and len(lifted.names) == done:
            return
        earlier = set(waiting)
        await asyncio.sleep(_SETTLE_S)


async def _allowed_clusters(owners: Owners, workload: Workload, namespace: Namespace | None) -> frozenset[str] | None:
    annotations, owner = list(workload.annotations), workload.owned_by
    for _ in range(MOST_OWNERS):
        if owner:
            if (known := await owners.read(owner)).has_failed:
                raise ApiError(0, f"{owner} could not be read, and may say where its work must not go")
            annotations, owner = [*annotations, known.annotations], known.owned_by
    return timing_of(*annotations, defaults_of(namespace.annotations if namespace else {})).clusters
