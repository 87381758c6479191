"""What a ClusterShaping's controller asks of another that holds work for several ClusterShapings together."""

from typing import Any, Protocol

from cics_engine.savings.places import Dispatched
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.mirror import Mirror
from cics_operator.enforcers.interface import Observer
from cics_operator.integrations.origin import Origin


class Delegate(Protocol):
    def observer_for(self, spec: ShapingSpec) -> Observer | None:
        """How to see the work of a spec that it serves. None for any other."""

    def unread(self, spec: ShapingSpec) -> list[Mirror[Any]]:
        """What that observer needs beside the shaped cluster, and is not current."""

    def awaited(self, shaping: str) -> float:
        """How much of the work that it holds is expected to run under that ClusterShaping."""

    def take_savings(self, shaping: str) -> Dispatched:
        """What the work that it sent there has saved since this was last asked."""

    def take_small(self, shaping: str) -> list[Origin]:
        """The work that it has sent there at once for being small, since this was last asked."""
