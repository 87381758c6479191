"""How long something may stay quiet before it counts as broken."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Patience:
    watch_s: int = 40
    """The server ends each watch after this long, so a stream that stays silent for longer is dead."""
    uptake_s: float = 60.0
    """For a written limit to be in force. Kubernetes needs half of this to take up 500 changes."""
    pass_s: float = 300.0
    """Every request has a timeout, so only a deadlock or a solver that never returns stalls a pass for this long."""
