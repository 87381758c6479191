"""A cluster's pools of GPUs, each of which gets a ClusterShaping. Pure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cics_operator.cluster.autoscalers import NODE_POOL_LABEL, NodePool
from cics_operator.cluster.devices import is_device_key
from cics_operator.cluster.node_table import NodeTable
from cics_operator.observe.capacity import GROUP_LABELS
from cics_operator.observe.gpu_watts import MODEL_LABELS, share_of_gpu

Label = tuple[str, str]
_POOL_LABELS = (NODE_POOL_LABEL, *GROUP_LABELS, *MODEL_LABELS, "node.kubernetes.io/instance-type")


class GpuPool(NamedTuple):
    resource: str
    label: Label | None
    """What its nodes have. None where it is all nodes with that resource."""
    equivalents: dict[str, float]


def gpu_pools(table: NodeTable, node_pools: Mapping[str, NodePool]) -> list[GpuPool]:
    """Those that have nodes, and those of Karpenter's that have a limit for GPUs."""
    found = defaultdict[str, dict[Label | None, set[str]]](lambda: defaultdict(set))
    for label, name in _offers(table, node_pools):
        if resource := _resource_of(name):
            found[resource][label].add(name)
    pools = []
    for resource, by_label in sorted(found.items()):
        # With no selector, a pod need only ask for a GPU to be held. A node without a label cannot be selected.
        if len(by_label) == 1 or None in by_label:
            by_label = {None: set().union(*by_label.values())}
        for label in sorted(by_label, key=str):
            equivalents = {name: round(share_of_gpu(name), 3) for name in sorted(by_label[label] - {resource})}
            pools.append(GpuPool(resource, label, equivalents))
    return pools


def _offers(table: NodeTable, node_pools: Mapping[str, NodePool]) -> Iterator[tuple[Label | None, str]]:
    """Each pool's label with each resource that it offers."""
    for node, offered in zip(table.nodes, table.offered, strict=True):
        label = next(((key, node.labels[key]) for key in _POOL_LABELS if node.labels.get(key)), None)
        yield from ((label, name) for name, amount in zip(table.resources, offered, strict=True) if amount > 0)
    for pool, node_pool in node_pools.items():
        yield from (((NODE_POOL_LABEL, pool), name) for name, amount in node_pool.limits.items() if amount > 0)


def _resource_of(name: str) -> str | None:
    """The kind of GPU that a resource is, or is a slice of or a claim for."""
    if name.endswith("/gpu"):
        return name
    if name.startswith("nvidia.com/mig-"):
        return "nvidia.com/gpu"
    if is_device_key(name) and name.startswith(("gpu.nvidia.com.", "gpu.amd.com.")):
        return f"{name.split('.')[1]}.com/gpu"
    return None
