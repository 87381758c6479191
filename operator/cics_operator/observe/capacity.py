"""A pool's capacity: what the spec says, or else its autoscalers' ceiling, or else what its nodes offer."""

import math
from collections import defaultdict
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from cics_engine.forecast.power import default_power
from cics_engine.spec.shaping import CapacityFrom, ShapingSpec
from cics_operator.cluster.autoscalers import NODE_GROUPS, NODE_POOL_LABEL, NODE_POOLS, NodeGroup, NodePool
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.placement import is_possible
from cics_operator.observe.findings import Finding
from cics_operator.observe.pool import Pool

# The labels whose value is a part of the name of the node's group.
GROUP_LABELS = (
    "eks.amazonaws.com/nodegroup",
    "alpha.eksctl.io/nodegroup-name",
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
    "kops.k8s.io/instancegroup",
    "doks.digitalocean.com/node-pool-id",
    "worker.gardener.cloud/pool",
)
_DEVICE_WORDS = ("gpu", "accelerator")


class Source(StrEnum):
    SPEC = "Spec"
    KARPENTER = "Karpenter"
    CLUSTER_AUTOSCALER = "ClusterAutoscaler"
    NODES = "Nodes"


class Capacity(NamedTuple):
    amount: float
    source: Source
    growth: float = 0.0
    """What nodes that have yet to come may add. Infinity if an autoscaler has no ceiling that we know."""
    unknown_because: str = ""
    """Why the autoscaler's ceiling is not known."""
    present: float | None = None
    """What the nodes offer now, where `amount` is an autoscaler's ceiling."""


class _Growth(NamedTuple):
    """What one NodePool or node group may still add."""

    source: Source
    amount: float
    unknown_because: str = ""


def capacity_of(spec: ShapingSpec, pool: Pool, inventory: Inventory) -> Capacity:
    present = round(float(pool.present.sum()), 6)
    if spec.capacity:
        return Capacity(spec.capacity, Source.SPEC, _whole_nodes(spec.capacity - present, pool))
    on_nodes = Capacity(present if pool.sizes[pool.table.is_open].any() else 0.0, Source.NODES)
    if spec.capacity_from is CapacityFrom.NODES or not (inventory[NODE_POOLS] or any(inventory[NODE_GROUPS].values())):
        nodes = (node for node, is_member in zip(pool.table.nodes, pool.members, strict=True) if is_member)
        is_autoscaled = any(node.autoscaled for node in nodes) or inventory.runs_autoscaler
        return on_nodes._replace(growth=math.inf if is_autoscaled else 0.0)
    growths = [*_of_karpenter(pool, inventory), *_of_cluster_autoscaler(pool, inventory)]
    if why := next((each.unknown_because for each in growths if each.unknown_because), None):
        return on_nodes._replace(growth=math.inf, unknown_because=why)
    if not growths:
        return on_nodes
    growth = sum(max(each.amount, 0.0) for each in growths)
    return Capacity(round(present + growth, 6), growths[0].source, _whole_nodes(growth, pool), present=present)


def cap_hazards(spec: ShapingSpec, capacity: Capacity) -> list[Finding]:
    """The model of power counts all of the capacity as switched on, which under a generous ceiling can use up a cap."""
    cap_watts = spec.power.cap_watts
    idle_watts = default_power(spec, capacity.amount).watts(0.0)
    if capacity.source in (Source.SPEC, Source.NODES) or cap_watts is None or idle_watts < cap_watts:
        return []
    problem = (
        f"At its autoscaler's ceiling of {capacity.amount:g} the pool draws {idle_watts:.0f} W idle, which leaves "
    )
    problem += "nothing of power.capWatts unless its power is measured"
    return [Finding("CapBelowIdle", "", problem, "set spec.capacity to the size that the cap allows")]


def _whole_nodes(growth: float, pool: Pool) -> float:
    """0 for less than the smallest node, as where a ceiling is rounded up from what the nodes offer."""
    smallest = min(pool.sizes[pool.sizes > 0].tolist(), default=0.0)
    return growth if growth >= smallest - 1e-6 else 0.0


def node_pools_of(pool: Pool, inventory: Inventory) -> dict[str, NodePool]:
    """The NodePools that can make nodes of this pool with what it counts."""
    found = {}
    for name, node_pool in inventory[NODE_POOLS].items():
        named = {rule.key for rule in node_pool.nodes}
        # A label that a NodePool does not name is on its nodes only if the provider puts it there.
        has_labels = all(rule.key in named or rule.allows(None) for rule in pool.reach.nodes)
        may_match = has_labels and is_possible(node_pool.nodes | pool.reach.nodes)
        if pool.sizes[_rows_of(name, pool)].any() or (may_match and _may_offer(node_pool, pool)):
            found[name] = node_pool
    return found


def _rows_of(node_pool: str, pool: Pool) -> list[int]:
    return [row for row, node in enumerate(pool.table.nodes) if node.labels.get(NODE_POOL_LABEL) == node_pool]


def _may_offer(node_pool: NodePool, pool: Pool) -> bool:
    """A NodePool names no devices, but one for them has a limit, a taint or a label that speaks of them."""
    if limits := [node_pool.limits[name] for name in pool.weights if name in node_pool.limits]:
        return any(limits)
    keys = (*node_pool.taint_keys, *(rule.key for rule in node_pool.nodes if not rule.allows(None)))
    speaks_of_devices = any(key in pool.weights or word in key for key in keys for word in _DEVICE_WORDS)
    is_named = any(rule.key == NODE_POOL_LABEL and rule.operator == "In" for rule in pool.reach.nodes)
    return pool.reach.resource == "cpu" or speaks_of_devices or is_named


def _of_karpenter(pool: Pool, inventory: Inventory) -> Iterator[_Growth]:
    offered, resource = pool.in_units(pool.table.offered), pool.reach.resource
    for name, node_pool in node_pools_of(pool, inventory).items():
        if not node_pool.limits.keys() & pool.weights.keys():
            yield _Growth(Source.KARPENTER, math.inf, f"NodePool {name} has no limit for {resource}")
            continue
        rows = _rows_of(name, pool)
        # The limit is on whole machines, of which the system keeps some cores.
        taken = sum(pool.table.nodes[row].system_cpu for row in rows) if resource == "cpu" else 0.0
        # A node that is still starting offers nothing yet, and is a part of the growth.
        taken += float(np.where(pool.members, pool.present, offered)[rows].sum())
        limit = node_pool.limits.get(resource, pool.units(node_pool.limits))
        yield _Growth(Source.KARPENTER, limit - taken)


def _of_cluster_autoscaler(pool: Pool, inventory: Inventory) -> Iterator[_Growth]:
    groups = [group for status in inventory[NODE_GROUPS].values() for group in status if group.max_size]
    rows_of = _rows_by_label(pool) if groups else {}
    # Groups in several zones share one label. Those that no label names share the nodes that have none.
    alike = defaultdict[str, list[NodeGroup]](list)
    for group in sorted(groups, key=lambda group: not group.size):
        label = max((label for label in rows_of if _is_named(group, label)), key=len, default="")
        # An empty group's own label may be a longer one, which no node shows. Its name then has more words.
        if not (group.size or any(group.name.count("-") == each.name.count("-") for each in alike.get(label, ()))):
            label = ""
        if label or _may_join(group, pool):
            alike[label].append(group)
    for label, own in alike.items():
        rows = rows_of.get(label, [])
        sizes = set(pool.sizes[rows].tolist())
        unseen = own if len(sizes) != 1 else [group for group in own if not group.size]
        if unseen and not label:
            name = unseen[0].name.rpartition("/")[2]
            why = f"no node shows what those of the cluster autoscaler's group {name} offer"
            yield _Growth(Source.CLUSTER_AUTOSCALER, math.inf, why)
        elif size := max(sizes):
            present = pool.present[rows].sum() if label else size * sum(group.size for group in own)
            yield _Growth(Source.CLUSTER_AUTOSCALER, size * sum(group.max_size for group in own) - float(present))


def _rows_by_label(pool: Pool) -> dict[str, list[int]]:
    """The nodes' rows by the label of their group. The empty one has the other open nodes that are not Karpenter's."""
    rows_of = defaultdict[str, list[int]](list)
    for row, node in enumerate(pool.table.nodes):
        label = next((node.labels[key] for key in GROUP_LABELS if key in node.labels), "")
        if label or (node.schedulable and NODE_POOL_LABEL not in node.labels):
            rows_of[label].append(row)
    return dict(rows_of)


def _is_named(group: NodeGroup, value: str) -> bool:
    """Whether a label's value is a run of whole words of the group's name."""
    words = group.name.rpartition("/")[2].replace(".", "-")
    return f"-{value}-" in f"-{words}-"


def _may_join(group: NodeGroup, pool: Pool) -> bool:
    """Whether the selector leaves it open that a group without known nodes is of this pool."""
    naming = (rule for rule in pool.reach.nodes if rule.key in GROUP_LABELS and rule.values)
    return all(any(_is_named(group, value) for value in rule.values) == (rule.operator == "In") for rule in naming)
