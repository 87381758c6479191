"""What an enforcer must do. Nothing outside an enforcer's folder asks which one is in use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping
from datetime import datetime
from typing import Any

from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.limits import Enforced, Lifted, Limits
from cics_operator.enforcers.notices import Explanation
from cics_operator.observe.findings import Finding
from cics_operator.observe.rows import ObservedWork
from cics_operator.observe.selection import Scope

Chooser = Callable[[str, Mapping[str, str]], bool]
"""Given a ClusterShaping's name and the annotations of one of its limits, whether to lift that limit."""


class Holder(ABC):
    """Imposes something on a cluster's objects, and can lift all of it."""

    @abstractmethod
    def kinds(self, spec: ShapingSpec | None) -> Iterable[Kind[Any]]:
        """The kinds that it reads for this spec, or for any, beside those of every `Inventory`."""

    @abstractmethod
    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> Enforced:
        """Carries the limits out, and removes whatever of this ClusterShaping's they do not ask for.

        It may wait a moment for its writes to take effect, except for the `slow` tenants.
        """

    @abstractmethod
    def imposed(self, inventory: Inventory) -> Iterable[tuple[str, Mapping[str, str]]]:
        """The ClusterShaping and the annotations of each limit that stands."""

    @abstractmethod
    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted) -> None:
        """Stops the chosen limits from holding more and lets go what they hold, from a fresh read."""

    @abstractmethod
    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        """Why it holds this Pod, Job or Workload, read from that namespace alone. None if it has no part in it."""

    async def unblock(self, api: Api, lifted: Lifted) -> None:
        """Does, for `cics release`, what work is waiting for an operator to do although no limit holds it."""
        return


class Enforcer(Holder):
    """Turns objects into waiting and running work, and carries a decision out."""

    ordered: bool
    """Whether a tenant's oldest work gets in first."""
    by_workload: bool
    """Whether it releases each workload by itself, rather than setting a limit for each tenant."""
    holds_pods = True
    """Whether its rows of running work are pods, whose Jobs we may then pause ourselves."""

    @abstractmethod
    def is_chosen(self, spec: ShapingSpec) -> bool: ...

    @abstractmethod
    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        """What it would give a limit each, given the selected namespaces."""

    @abstractmethod
    def findings(self, scope: Scope) -> Iterable[Finding]:
        """What a limit would break. A finding that blocks takes its tenant out of the scope."""

    @abstractmethod
    def observe(self, scope: Scope, previous: ObservedWork, now_s: float) -> ObservedWork:
        """The work of the scope's tenants."""

    def why_pending(self, tenant: str) -> Cause | None:
        """Why a limit that was written without error has not taken effect."""
        return None

    async def preflight(self, api: Api, scope: Scope) -> tuple[list[Finding], list[str]]:
        """Further findings and notes, which only `cics check` asks for."""
        return [], []
