"""What every part of the loop shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cics_operator.clock import Clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.pacing import Turns


@dataclass(frozen=True)
class Context:
    api: Api
    """The operator's own cluster. It refuses writes unless `is_leader()`."""
    view: ClusterView
    inputs: Inputs
    namespace: str
    clock: Clock
    is_leader: Callable[[], bool]
    allowed_hosts: Sequence[str]
    """Those that a spec may name. Empty allows any."""
    turns: Turns

    @property
    def is_being_deleted(self) -> bool:
        own = self.view.inventory.namespaces.get(self.namespace)
        return own is not None and own.terminating
