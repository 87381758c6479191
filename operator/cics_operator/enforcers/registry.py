"""The enforcers, and what is done to all of them together."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.enforcers.gate.enforcer import GateEnforcer
from cics_operator.enforcers.interface import Enforcer, Holder, Observer
from cics_operator.enforcers.kueue.enforcer import KueueEnforcer
from cics_operator.enforcers.pausing.jobs import JobPauser
from cics_operator.enforcers.quota.enforcer import QuotaEnforcer
from cics_operator.observe.look import Look
from cics_operator.observe.rows import ObservedWork

ENFORCERS: tuple[Enforcer, ...] = (QuotaEnforcer(), GateEnforcer(), KueueEnforcer())
_BESIDE_ANY: tuple[Holder, ...] = (JobPauser(),)
HOLDERS: tuple[Holder, ...] = (*ENFORCERS, *_BESIDE_ANY)
KINDS = tuple(kind for holder in HOLDERS for kind in holder.kinds(None))
_IMPOSED = WeakKeyDictionary[Inventory, list[tuple[str, Mapping[str, str]]]]()


def enforcer_for(spec: ShapingSpec) -> Enforcer:
    """For a spec whose work no other controller holds."""
    return next(enforcer for enforcer in ENFORCERS if enforcer.is_chosen(spec))


def kinds_for(observer: Observer, spec: ShapingSpec) -> list[Kind[Any]]:
    """What must have been read of the shaped cluster before this spec can be decided on."""
    return [kind for reader in (observer, *_BESIDE_ANY) for kind in reader.kinds(spec)]


def others_than(observer: Observer) -> list[Holder]:
    """The holders that a spec which has chosen this observer does not give limits to."""
    return [holder for holder in HOLDERS if not (isinstance(holder, Observer) and holder is observer)]


def work_of(observer: Observer, look: Look) -> ObservedWork:
    """What the observer sees, with all that is held for the same ClusterShaping in other ways."""
    work = observer.observe(look)
    for holder in others_than(observer):
        work = holder.beside(observer, look, work)
    return work


def imposed(inventory: Inventory) -> list[tuple[str, Mapping[str, str]]]:
    """The ClusterShaping and the marks of each limit that stands. All who ask about one inventory share the answer."""
    if inventory not in _IMPOSED:
        _IMPOSED[inventory] = [limit for holder in HOLDERS for limit in holder.imposed(inventory)]
    return _IMPOSED[inventory]
