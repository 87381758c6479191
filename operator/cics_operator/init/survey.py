"""Reads what `cics init` needs of a cluster. It only lists."""

from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.autoscalers import NODE_POOLS
from cics_operator.cluster.devices import DEVICE_CLASSES, SLICES
from cics_operator.cluster.inventory import Inventory, read_namespace_labels
from cics_operator.cluster.mirror import Kind, Mirror, paths_of
from cics_operator.cluster.namespace_index import is_system
from cics_operator.cluster.node_table import node_table_of
from cics_operator.cluster.resources import SHAPINGS
from cics_operator.enforcers.gate import policy
from cics_operator.enforcers.kueue.objects import CLUSTER_QUEUES, LOCAL_QUEUES
from cics_operator.init.gpu_pools import GpuPool, gpu_pools
from cics_operator.init.location import Whereabouts
from cics_operator.integrations.origin import Origin, origin_of_owner, origin_of_pod

FLEXIBLE_LABEL = "cics.dev/flexible"
_APPLIED = Kind(SHAPINGS, lambda _: True, optional=True)
_OPTIONAL: tuple[Kind[Any], ...] = (NODE_POOLS, DEVICE_CLASSES, SLICES, CLUSTER_QUEUES, LOCAL_QUEUES, _APPLIED)


@dataclass(frozen=True)
class Survey:
    whereabouts: frozenset[Whereabouts]
    gpu_pools: list[GpuPool]
    namespaces: frozenset[str]
    batch: dict[str, set[str]]
    """By namespace, what shows that it runs batch work: the tools that made some, a LocalQueue or our label."""
    serves_gate_policy: bool
    cluster_queues: dict[str, set[str]]
    """By name, the resources for which each has a quota."""
    applied: frozenset[str]
    """The names of the ClusterShapings that it has."""
    unread: list[str]
    """The kinds that could not be listed, and were taken to be absent."""


async def survey_of(api: Api, operator_namespace: str) -> Survey:
    """It raises ApiError if nodes, namespaces, pods, Jobs or CronJobs cannot be listed."""
    records: dict[Kind[Any], dict[str, Any]] = {}
    unread = []
    for kind in _OPTIONAL:
        mirror = Mirror(api, kind, lambda _: None)
        try:
            await mirror.load()
        except ApiError:
            unread.append(kind.plural)
        records[kind] = mirror.records
    nodes = await api.items(Inventory.nodes.path)
    records[Inventory.nodes] = {node["metadata"]["name"]: Inventory.nodes.parse(node) for node in nodes}
    labels = await read_namespace_labels(api)

    batch = defaultdict[str, set[str]](set)
    async for origin in _origins(api):
        if origin.is_batch and not origin.exempt:
            batch[origin.run.namespace].add(origin.creator)
    for key in records[LOCAL_QUEUES]:
        batch[key.partition("/")[0]].add("a LocalQueue")
    for name in (name for name, own in labels.items() if own.get(FLEXIBLE_LABEL) == "true"):
        batch[name].add(f"the label {FLEXIBLE_LABEL}")

    return Survey(
        whereabouts=frozenset(map(_whereabouts, nodes)),
        gpu_pools=gpu_pools(node_table_of(Inventory(records).occupancy, 0.0), records[NODE_POOLS]),
        namespaces=frozenset(labels),
        batch={name: signs for name, signs in batch.items() if not is_system(name) and name != operator_namespace},
        serves_gate_policy=any([await _serves(api, kind) for kind in policy.KINDS]),
        cluster_queues={name: _covered(queue.spec) for name, queue in records[CLUSTER_QUEUES].items()},
        applied=frozenset(records[_APPLIED]),
        unread=unread,
    )


async def _origins(api: Api) -> AsyncIterator[Origin]:
    """Of every pod and Job, ended ones too, and of the Jobs that each CronJob will make."""
    async for pod in _items(api, Inventory.pods):
        yield origin_of_pod(pod["metadata"], pod["spec"])
    async for job in _items(api, Inventory.jobs):
        yield origin_of_owner("batch/v1", "Job", job["metadata"], [job["spec"]["template"]])
    async for cron_job in _items(api, Inventory.cron_jobs):
        yield origin_of_owner(
            "batch/v1", "Job", cron_job["metadata"], [cron_job["spec"]["jobTemplate"]["spec"]["template"]]
        )


async def _items(api: Api, kind: Kind[Any]) -> AsyncIterator[Json]:
    async for page in api.pages(kind.path):
        for item in page.get("items") or ():
            yield item


async def _serves(api: Api, kind: Kind[Any]) -> bool:
    """By discovery, which needs no right to the kind itself."""
    versions = [await api.get(path.rpartition("/")[0]) or {} for path in await paths_of(api, kind)]
    return any(resource["name"] == kind.plural for each in versions for resource in each.get("resources", ()))


def _covered(queue: Json) -> set[str]:
    return {resource for group in queue.get("resourceGroups", ()) for resource in group["coveredResources"]}


def _whereabouts(node: Json) -> Whereabouts:
    labels = node["metadata"].get("labels", {})
    return Whereabouts(
        provider=node.get("spec", {}).get("providerID", "").partition("://")[0],
        region=labels.get("topology.kubernetes.io/region")
        or labels.get("failure-domain.beta.kubernetes.io/region", ""),
        zone=labels.get("topology.kubernetes.io/zone", ""),
    )
