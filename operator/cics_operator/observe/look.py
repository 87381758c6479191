"""All that an enforcer is given in order to observe."""

from dataclasses import dataclass

from cics_operator.observe.delays import Delays
from cics_operator.observe.lineage import Lineage, Lineages
from cics_operator.observe.passing import reason_to_pass
from cics_operator.observe.rows import ObservedWork
from cics_operator.observe.selection import Scope


@dataclass(frozen=True, eq=False)
class Look:
    scope: Scope
    now_s: float
    lineages: Lineages
    delays: Delays
    """As of the last look."""
    previous: ObservedWork | None
    """None in a process's first look."""
    has_firm_limit: bool = False
    """Whether work that is due may have to wait for a power limit, so that no limit of ours may be lifted for it."""
    is_limited: bool = False
    """Whether there is a cap, or a power limit for which work may be paused now."""

    def reason_to_pass(self, lineage: Lineage, *, is_queued: bool = False) -> str:
        """Why this work is not held under any enforcer, or nothing. Work in a shaped queue is opted in by that."""
        return reason_to_pass(lineage, is_chosen=is_queued or bool(self.scope.selection.priority_classes))
