"""Which namespaces or queues a ClusterShaping may limit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.limits import quota_name
from cics_operator.observe.findings import Finding, one_each
from cics_operator.observe.hazards import hazards
from cics_operator.observe.selection import Selection, select

OVERLAP_LOST, OVERLAP_KEPT = "YieldsToOlder", "SharesPods"


class Peer(NamedTuple):
    """Another ClusterShaping of the same cluster."""

    name: str
    spec: ShapingSpec
    older: bool


@dataclass(frozen=True)
class Scope:
    selection: Selection
    tenants: tuple[str, ...]
    """The selected namespaces, or the named queues, less those that a finding blocks."""
    findings: tuple[Finding, ...]


def scope_of(name: str, spec: ShapingSpec, inventory: Inventory, peers: Sequence[Peer], own_namespace: str) -> Scope:
    selection = select(spec, inventory, own_namespace)
    candidates = set(spec.kueue.cluster_queues if spec.kueue else selection.namespaces)
    found = [
        *hazards(spec, inventory, selection),
        *(_queue_obstacles(spec, inventory, selection) if spec.kueue else _quota_obstacles(name, inventory, selection)),
        *(f for peer in peers for f in _overlaps(spec, candidates, peer, inventory, own_namespace)),
    ]
    if not candidates:
        problem = "The selector matches no namespace, leaving aside system namespaces and the operator's own"
        found.append(Finding("NothingSelected", "", problem, "label one, or correct spec.flexible.namespaceSelector"))
    tenants = candidates - {finding.tenant for finding in found if finding.blocks}
    return Scope(selection, tuple(sorted(tenants)), one_each(found))


def _overlaps(
    spec: ShapingSpec, tenants: set[str], peer: Peer, inventory: Inventory, own_namespace: str
) -> Iterator[Finding]:
    """A quota never meets a queue here, since a namespace with a LocalQueue gets no quota."""
    other = peer.spec
    ours, theirs = set(spec.flexible.priority_classes), set(other.flexible.priority_classes)
    if (
        other.resource != spec.resource
        or bool(other.kueue) != bool(spec.kueue)
        or (ours and theirs and not ours & theirs)
    ):
        return
    # One that only observes writes nothing, so it neither wins nor has to give way.
    loses = peer.older and spec.mode is other.mode is Mode.ENFORCE
    claimed = other.kueue.cluster_queues if other.kueue else select(other, inventory, own_namespace).namespaces
    for tenant in tenants.intersection(claimed):
        yield Finding(
            OVERLAP_LOST if loses else OVERLAP_KEPT,
            tenant,
            f"The {'older' if peer.older else 'newer'} ClusterShaping {peer.name} selects the same pods in {tenant}",
            "the older one wins; narrow the selector of either",
            blocks=loses,
        )


def _quota_obstacles(name: str, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    for queue in inventory.local_queues.values():
        if queue.namespace in selection.namespaces:
            yield Finding(
                "QueuedByKueue",
                queue.namespace,
                f"Namespace {queue.namespace} has LocalQueue {queue.name}, and a quota would reject what Kueue admits",
                f"shape its ClusterQueue {queue.cluster_queue} with spec.kueue instead",
                blocks=True,
            )
    for namespace in selection.namespaces:
        taken = inventory.quotas.get(f"{namespace}/{quota_name(name)}")
        if taken and not taken.shaping:
            problem = f"Namespace {namespace} has a ResourceQuota of its own named {taken.name}"
            yield Finding("QuotaNameTaken", namespace, problem, "rename it or this ClusterShaping", blocks=True)


def _queue_obstacles(spec: ShapingSpec, inventory: Inventory, selection: Selection) -> Iterator[Finding]:
    names = spec.kueue.cluster_queues if spec.kueue else ()
    for name in names:
        queue = inventory.cluster_queues.get(name)
        groups = queue.spec.get("resourceGroups", ()) if queue else ()
        if not any(spec.resource in group["coveredResources"] for group in groups):
            problem = f"There is no ClusterQueue {name} with a quota for {spec.resource}"
            remedy = "create it, correct spec.kueue, or upgrade a Kueue that does not serve v1beta2"
            yield Finding("QueueNotFound", name, problem, remedy, blocks=True)
    for local in inventory.local_queues.values():
        namespace = inventory.namespaces.get(local.namespace)
        if (
            local.cluster_queue in names
            and local.namespace not in selection.namespaces
            and not (namespace and namespace.terminating)
        ):
            yield Finding(
                "QueueServesInflexible",
                local.cluster_queue,
                f"ClusterQueue {local.cluster_queue} also serves namespace {local.namespace}, which is not flexible",
                "select that namespace too, or give it a ClusterQueue of its own",
                blocks=True,
            )
