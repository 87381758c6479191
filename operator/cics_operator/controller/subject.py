"""One ClusterShaping among the others of its cluster: its scope, and where that overlaps with theirs. Pure."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.node_table import node_table_of
from cics_operator.cluster.placement import implies, is_possible
from cics_operator.enforcers.interface import Observer
from cics_operator.observe.capacity import capacity_of, node_pools_of
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import OVERLAP_KEPT, OVERLAP_LOST, SHARES_NODES, Finding
from cics_operator.observe.pool import Pool
from cics_operator.observe.reach import Reach
from cics_operator.observe.selection import Neighbour, Scope, Selection, select


class Peer(NamedTuple):
    """Another ClusterShaping of the same cluster."""

    name: str
    spec: ShapingSpec
    older: bool


class Subject(NamedTuple):
    """What is observed: one ClusterShaping on one inventory."""

    name: str
    spec: ShapingSpec
    observer: Observer
    inventory: Inventory
    own_namespace: str
    peers: Sequence[Peer] = ()
    refusals: Sequence[Finding] = ()
    """One for each tenant in which our releases keep failing."""
    has_firm_limit: bool = False
    """Whether a firm power limit has begun, or is within the reach of a plan."""
    is_limited: bool = False
    """Whether there is a cap, or a power limit for which work may be paused now."""

    def is_like(self, other: "Subject") -> bool:
        """Whether it is the same, even if one's inventory has been narrowed."""
        is_same_cluster = self.inventory.revision is other.inventory.revision
        return is_same_cluster and self._replace(inventory=other.inventory) == other


def scope_of(subject: Subject, delays: Delays, now_s: float) -> Scope:
    """Its inventory keeps the namespaces that have delays too, since one may be selected again while its runs live."""
    spec, whole, own_namespace = subject.spec, subject.inventory, subject.own_namespace
    selection = select(spec, whole, own_namespace)
    read = selection.namespaces | delays.namespaces_among(whole.namespaces)
    pool = Pool(Reach.of(spec), node_table_of(whole.occupancy, now_s), whole.occupancy.devices)
    others = (peer.spec for peer in subject.peers if _shares_namespaces(peer.spec, selection, whole))
    lowest = whole.occupancy.lowest_priorities
    elsewhere = (priority for namespace, priority in lowest.items() if namespace not in read)
    return Scope(
        name=subject.name,
        spec=spec,
        inventory=whole.within(read),
        selection=selection,
        pool=pool,
        capacity=capacity_of(spec, pool, whole),
        tenants=tuple(sorted(subject.observer.tenants(spec, selection.namespaces))),
        own_namespace=own_namespace,
        neighbours=tuple(
            Neighbour(Reach.of(other), select(other, whole, own_namespace), is_enforcing=other.mode is Mode.ENFORCE)
            for other in others
        ),
        lowest_priority_elsewhere=min(elsewhere, default=math.inf),
    )


def _shares_namespaces(other: ShapingSpec, selection: Selection, inventory: Inventory) -> bool:
    return not inventory.namespace_index.matching(other.flexible.namespace_selector).isdisjoint(selection.namespaces)


def overlaps(scope: Scope, subject: Subject) -> Iterator[Finding]:
    """The tenants that another ClusterShaping limits too for the same pods, and pools that share nodes with ours."""
    spec, observer, ours = scope.spec, subject.observer, scope.selection.priority_classes
    for name, other, older in subject.peers:
        could_meet = spec.node_selector or spec.kueue or spec.multi_kueue
        if not (could_meet or _shares_namespaces(other, scope.selection, subject.inventory)):
            continue
        # One that only observes writes nothing, so it neither wins nor has to give way.
        if Mode.OBSERVE in (spec.mode, other.mode) or not _meet(scope, other):
            continue
        if spec.node_selector and other.node_selector and spec.node_selector != other.node_selector:
            problem = f"The pool of ClusterShaping {name} has some of the same nodes, whose capacity both count"
            yield Finding(SHARES_NODES, "", problem, "narrow the nodeSelector of either")
        theirs = select(other, subject.inventory, scope.own_namespace)
        if not observer.is_chosen(other) or (ours and theirs.priority_classes and not ours & theirs.priority_classes):
            continue
        for tenant in observer.tenants(other, theirs.namespaces).intersection(scope.tenants):
            problem = f"The {'older' if older else 'newer'} ClusterShaping {name} selects the same pods in {tenant}"
            remedy = "the older one wins; narrow the selector of either"
            yield Finding(OVERLAP_LOST if older else OVERLAP_KEPT, tenant, problem, remedy, blocks=older)


def _meet(scope: Scope, other: ShapingSpec) -> bool:
    """Whether both count some resource on the same nodes, be they there now or only to come."""
    if not (scope.spec.node_selector or scope.spec.equivalents or other.equivalents):
        return scope.spec.resource == other.resource
    ours = scope.pool
    theirs = Pool(Reach.of(other), ours.table, ours.devices)
    if not ours.weights.keys() & theirs.weights.keys():
        return False
    if implies(ours.reach.nodes, theirs.reach.nodes) or implies(theirs.reach.nodes, ours.reach.nodes):
        return True
    both = Pool(ours.reach._replace(nodes=ours.reach.nodes | theirs.reach.nodes), ours.table, ours.devices)
    return is_possible(both.reach.nodes) and bool(both.sizes.any() or node_pools_of(both, scope.inventory))
