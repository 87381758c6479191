"""What an enforcer must do. Nothing outside an enforcer's folder asks which one is in use."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Mapping
from datetime import datetime
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.holds import Explanation
from cics_operator.enforcers.limits import Limits, Orders
from cics_operator.enforcers.writing import Enforced
from cics_operator.observe.findings import Finding
from cics_operator.observe.look import Look
from cics_operator.observe.rows import ObservedWork
from cics_operator.observe.selection import Scope


class Reader(ABC):
    @abstractmethod
    def kinds(self, spec: ShapingSpec | None) -> Iterable[Kind[Any]]:
        """The kinds that it reads in the shaped cluster for this spec, or for any, beside those of every inventory."""


class Observer(Reader):
    """Turns a cluster's objects into one ClusterShaping's running and waiting work. Pure, but for `preflight`."""

    ordered: bool
    """Whether a tenant's oldest work gets in first."""
    by_workload: bool
    """Whether each workload is released by itself, rather than by a limit for its tenant."""
    counts_pods: bool
    """Whether its rows of running work are pods, rather than Workloads."""

    @abstractmethod
    def is_chosen(self, spec: ShapingSpec) -> bool:
        """Whether this spec asks for it. Each spec asks for one."""

    @abstractmethod
    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        """What would get a share each, given the selected namespaces."""

    @abstractmethod
    def findings(self, scope: Scope) -> Iterable[Finding]:
        """What holding would break. A finding that blocks takes its tenant out of the scope."""

    @abstractmethod
    def observe(self, look: Look) -> ObservedWork:
        """The work of the scope's tenants."""

    async def preflight(self, api: Api, scope: Scope) -> tuple[list[Finding], list[str]]:
        """Further findings and notes, which only `cics check` asks for."""
        return [], []


class Holder(Reader):
    """Imposes something on a cluster's objects. Its folder's `lifting` module takes all of it away."""

    @abstractmethod
    def beside(self, observer: Observer, look: Look, work: ObservedWork) -> ObservedWork:
        """What another observer saw, with what this holds too, as it may since before the spec chose that one."""

    @abstractmethod
    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, orders: Orders, now: datetime, slow: Container[str]
    ) -> Enforced:
        """Imposes the limits and obeys the orders for its kind of object. It lifts whatever neither asks for.

        It may wait a moment for its writes to take effect, except for the `slow` tenants.
        """

    @abstractmethod
    def imposed(self, inventory: Inventory) -> Iterable[tuple[str, Mapping[str, str]]]:
        """The ClusterShaping and the annotations of each limit that stands."""

    @abstractmethod
    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        """Why it holds this Pod, Job or Workload, read from that namespace alone. None if it has no part in it."""


class Enforcer(Observer, Holder):
    """A way of holding work that a spec can choose."""
