"""The enforcer for `spec.multiKueue`. It only watches its worker, and the dispatcher acts for all workers together."""

import asyncio
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.annotations import timing_of
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.owners import Owners
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.interface import Chooser, Enforcer
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    API,
    WORKLOADS,
    Workload,
    check_name,
    parse_workload,
)
from cics_operator.enforcers.limits import Enforced, Lifted, Limits, write_all
from cics_operator.enforcers.multikueue.nominate import nominate
from cics_operator.enforcers.multikueue.objects import (
    CLUSTERS,
    CONFIGS,
    DISPATCHER,
    awaits_nomination,
    clusters_of,
    sent_of,
)
from cics_operator.enforcers.multikueue.work import work_on_worker
from cics_operator.enforcers.notices import Explanation
from cics_operator.enforcers.release_job import release_findings
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Scope

# A living operator answers within this time, and Kueue gives a woken Workload its quota back.
_SETTLE_S = 3.0
_MOST_ROUNDS = 20
_MOST_OWNERS = 4


class MultiKueueEnforcer(Enforcer):
    ordered = by_workload = True
    holds_pods = False
    observe = staticmethod(work_on_worker)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.multi_kueue is not None

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [CONFIGS, CLUSTERS, ADMISSION_CHECKS, WORKLOADS]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return frozenset([spec.multi_kueue.cluster] if spec.multi_kueue else [])

    def findings(self, scope: Scope) -> Iterator[Finding]:
        manager = replace(scope, inventory=scope.hub, spec=scope.spec.model_copy(update={"cluster": None}))
        yield from release_findings(manager, "MultiKueue", "upgrade the chart with multiKueue.enabled=true")
        for name in scope.tenants:
            if name not in scope.hub[CLUSTERS]:
                remedy = "correct spec.multiKueue.cluster, or upgrade the chart with multiKueue.enabled=true"
                yield Finding("ClusterNotFound", name, f"No MultiKueueCluster {name} can be read", remedy, blocks=True)
            elif not scope.hub[CLUSTERS][name]:
                problem = f"Kueue cannot reach MultiKueueCluster {name}, so work goes to the others"
                yield Finding("ClusterNotActive", name, problem, "see its conditions")

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> Enforced:
        return Enforced()

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        """Nothing of its own: the dispatcher holds a Workload as Kueue's enforcer does, which also lifts that."""
        return iter(())

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted) -> None:
        return

    async def unblock(self, api: Api, lifted: Lifted) -> None:
        """Nominates all its clusters for each Workload that no dispatcher answers, since MultiKueue has no fallback."""

        async def read(kinds: list[Kind[Any]]) -> Inventory:
            mirrors = [Mirror(api, kind, lambda _: None) for kind in kinds]
            for mirror in mirrors:
                await mirror.load()
            return Inventory({mirror.kind: mirror.records for mirror in mirrors})

        async def to_all(workload: Workload) -> None:
            clusters = clusters_of(workload, hub, await _allowed_clusters(owners, workload))
            if clusters and set(clusters) - set(workload.nominated) and await nominate(api, workload, clusters):
                lifted.names.append(f"the wait of {workload.reference} for a cluster")

        if not (await read([CONFIGS]))[CONFIGS]:
            return
        owners, earlier = Owners(api, lambda: None), None
        for _ in range(_MOST_ROUNDS):
            hub, done = await read(self.kinds(None)), len(lifted.names)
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

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        metadata, items = item["metadata"], [item] if kind == "Workload" else []
        if kind == "Job" and item["spec"].get("managedBy") == "kueue.x-k8s.io/multikueue":
            own = {"labelSelector": f"kueue.x-k8s.io/job-uid={metadata['uid']}"}
            items = await api.items(f"{API}/namespaces/{metadata['namespace']}/workloads", own)
        for workload in filter(None, map(parse_workload, items)):
            if (to := sent_of(workload).to) and workload.cluster in ("", to):
                return Explanation(False, "Dispatched", workload.notice, cluster=to)
            if workload.cluster:
                return Explanation(
                    False, "Dispatched", "That cluster was the first to take it.", cluster=workload.cluster
                )
        return None


async def _allowed_clusters(owners: Owners, workload: Workload) -> frozenset[str] | None:
    annotations, owner = list(workload.annotations), workload.owned_by
    for _ in range(_MOST_OWNERS):
        if owner:
            if (known := await owners.read(owner)) is None:
                raise ApiError(0, f"{owner} could not be read, and may say where its work must not go")
            annotations, owner = [*annotations, known.annotations], known.owned_by
    return timing_of(*annotations).clusters
