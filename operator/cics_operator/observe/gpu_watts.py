"""What a busy GPU draws, from its model's name in the nodes' labels."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.observe.capacity import node_pools_of
from cics_operator.observe.pool import Pool

# The most watts of one board, from NVIDIA's and AMD's data sheets, and AWS's for the A10G. A name must have all the
# words of a row, and the first such row counts.
MOST_WATTS = {
    "GB200": 1200,
    "B200": 1000,
    "H200 NVL": 600,
    "H200": 700,
    "H100 NVL": 400,
    "H100 PCIe": 350,
    "H100": 700,
    "A100 PCIe 80GB": 300,
    "A100 PCIe": 250,
    "A100": 400,
    "RTX PRO 6000": 600,
    "L40S": 350,
    "L40": 300,
    "L4": 72,
    "A40": 300,
    "A30": 165,
    "A10G": 300,
    "A10": 150,
    "V100 PCIe": 250,
    "V100": 300,
    "T4": 70,
    "P100": 250,
    "P4": 75,
    "MI325X": 1000,
    "MI300X": 750,
    "MI210": 300,
}
# The most exact come first.
MODEL_LABELS = (
    "nvidia.com/gpu.product",
    "amd.com/gpu.product-name",
    "cloud.google.com/gke-accelerator",
    "karpenter.k8s.aws/instance-gpu-name",
    "eks.amazonaws.com/instance-gpu-name",
    "karpenter.azure.com/sku-gpu-name",
    "k8s.amazonaws.com/accelerator",
)
_SLICE = re.compile(r"mig-(\d)g\.", re.IGNORECASE)
_OF_A30 = re.compile(r"mig-(1g\.6|2g\.12|4g\.24)gb", re.IGNORECASE)
# A mixed pool's mean moves with every node, and each new figure has the day planned again.
_WORTH_CHANGING = 0.1


class GpuWatts(NamedTuple):
    models: str
    busy: float
    """For one unit of the shaped resource."""


def gpu_watts(pool: Pool, inventory: Inventory, before: GpuWatts | None) -> GpuWatts | None:
    """The mean over the pool's GPUs. What was found `before` stands while the pool has no node, or is near enough."""
    if not ("gpu" in pool.reach.resource or _SLICE.search(pool.reach.resource)):
        return None
    found = list(_of_nodes(pool))
    if not (found or pool.sizes.any()):
        if before:
            return before
        found = list(_of_nodes_to_come(pool, inventory))
    if not found:
        return None
    models = ", ".join(sorted({each.models for each, _ in found}))
    busy = round(sum(each.busy * count for each, count in found) / sum(count for _, count in found), 1)
    is_near = before is not None and before.models == models and abs(busy / before.busy - 1) < _WORTH_CHANGING
    return before if is_near else GpuWatts(models, busy)


def with_watts(spec: ShapingSpec, watts: GpuWatts | None) -> ShapingSpec:
    """The spec with this default for a busy unit, unless it has a figure of its own."""
    power = spec.power
    if watts is None or power.busy_watts_per_unit or watts.busy <= (power.idle_watts_per_unit or 0):
        return spec
    return spec.model_copy(update={"power": power.model_copy(update={"busy_watts_per_unit": watts.busy})})


def _of_nodes(pool: Pool) -> Iterator[tuple[GpuWatts, float]]:
    """For each node whose model is known, its watts and its number of units."""
    products = {
        each.node: value
        for each in pool.devices.slices.values()
        for facts in each.devices[:1]
        for name, value in facts
        if name == "productName"
    }
    for name, node, size in zip(pool.table.names, pool.table.nodes, pool.sizes.tolist(), strict=True):
        labels = {MODEL_LABELS[0]: products[name], **node.labels} if name in products else node.labels
        if size and (watts := _of_labels(labels, pool.reach.resource)):
            yield watts, size


def _of_nodes_to_come(pool: Pool, inventory: Inventory) -> Iterator[tuple[GpuWatts, float]]:
    """For each model that the selector or a NodePool names."""
    terms = (pool.reach.nodes, *(each.nodes for each in node_pools_of(pool, inventory).values()))
    named = ((rule.key, value) for term in terms for rule in term if rule.operator == "In" for value in rule.values)
    return ((watts, 1.0) for key, value in named if (watts := _of_labels({key: value}, pool.reach.resource)))


def share_of_gpu(name: str, model: str = "") -> float:
    """The part of a GPU that a MIG slice is, by the name of its resource or product. 1 for anything else."""
    sliced = _SLICE.search(name)
    has_four = model == "A30" or _OF_A30.search(name)
    return int(sliced[1]) / (4 if has_four else 7) if sliced else 1.0


def _of_labels(labels: Mapping[str, str], resource: str) -> GpuWatts | None:
    for product in filter(None, map(labels.get, MODEL_LABELS)):
        words = set(re.split(r"[-_ ]", product.lower()))
        if model := next((model for model in MOST_WATTS if words.issuperset(model.lower().split())), None):
            # Where the resource is a slice or a turn of a GPU, a unit draws its part.
            share = share_of_gpu(resource if _SLICE.search(resource) else product, model)
            replicas = labels.get("nvidia.com/gpu.replicas", "")
            turns = max(int(replicas), 1) if replicas.isdecimal() else 1
            return GpuWatts(model, MOST_WATTS[model] * share / turns)
    return None
