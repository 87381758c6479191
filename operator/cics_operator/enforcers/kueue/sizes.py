"""What Workloads and ClusterQueues come to in a pool's units."""

import math
from collections.abc import Iterator

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.placement import ANY_NODE, Placement
from cics_operator.cluster.pods import Shape, requests_of
from cics_operator.enforcers.kueue.objects import FLAVORS, Workload
from cics_operator.observe.pool import Pool


def size_in(pool: Pool, workload: Workload, queue: Json, inventory: Inventory, default: float = 0.0) -> float:
    """What its pods ask of the pool: 0 unless their own terms or the queue's flavors keep them there."""
    pod_sets = workload.pod_sets
    if pool.reach.nodes != ANY_NODE:
        pod_sets = tuple(each for each in pod_sets if pool.confines(_placement(each[0], queue, inventory)))
    return pool.total(pod_sets, default)


def _placement(shape: Shape, queue: Json, inventory: Inventory) -> Placement:
    """With the labels of whichever flavors Kueue may choose. Those that it chose are forgotten once we hold it."""
    placement = shape.placement
    for group in queue.get("resourceGroups", ()):
        if not requests_of(shape).keys().isdisjoint(group["coveredResources"]):
            flavors = [inventory[FLAVORS].get(each["name"], ANY_NODE) for each in group["flavors"]]
            placement = placement.narrowed(flavors)
    return placement


def used_by(workload: Workload, size: float, pool: Pool) -> float:
    """What a Workload of this size was admitted with. Kueue may give it fewer pods, and need not count its claims."""
    is_in_part = pool.reach.nodes != ANY_NODE and size < pool.total(workload.pod_sets)
    if is_in_part or any(shape.claims for shape, _ in workload.pod_sets):
        return size
    return pool.units({pool.devices.name_of(name): used for name, used in workload.usage.items()})


def may_admit(queue: Json, pool: Pool) -> bool:
    """Whether the queue can admit work that the pool counts."""
    return _has_claims(pool) or any(_quotas(queue, pool))


def ceiling_of(queue: Json, pool: Pool) -> float:
    """The most that the queue can admit, with what it may borrow. Claims may go by a name of Kueue's own, or none."""
    if _has_claims(pool):
        return math.inf
    most = 0.0
    for quota, weight in _quotas(queue, pool):
        borrowed = amount(quota["borrowingLimit"]) if "borrowingLimit" in quota else math.inf
        most += weight * (amount(quota["nominalQuota"]) + (borrowed if queue.get("cohortName") else 0.0))
    return most


def _has_claims(pool: Pool) -> bool:
    return not pool.devices.names.isdisjoint(pool.weights)


def _quotas(queue: Json, pool: Pool) -> Iterator[tuple[Json, float]]:
    """Each flavor's quotas of what the pool counts, with the units that one of that resource is."""
    flavors = (flavor for group in queue.get("resourceGroups", ()) for flavor in group["flavors"])
    quotas = (quota for flavor in flavors for quota in flavor["resources"])
    return ((quota, pool.weights[quota["name"]]) for quota in quotas if quota["name"] in pool.weights)
