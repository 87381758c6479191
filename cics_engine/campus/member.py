"""What a campus may know of one of its clusters."""

from dataclasses import dataclass, field

from cics_engine.model.history import History
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon, Cause
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Member:
    """For one that is unreachable, whatever was last known of it."""

    name: str
    settings: Settings
    capacity: float
    history: History = field(default_factory=History)
    carbon: Carbon = field(default_factory=Carbon)
    price: Hourly = field(default_factory=Hourly)
    inflexible_reserved: float = 0.0
    flexible_reserved: float = 0.0
    held: float = 0.0
    """Flexible units waiting now."""
    reachable: bool = True
    shaped: bool = True
    """Whether it keeps to a granted peak: its limits are in force, or would be if the rollout had reached it."""
    health: Cause | None = None
    """What is wrong, if its latest plan failed a safety check, its limits did not apply, or it breached its SLO."""

    @property
    def steerable(self) -> bool:
        return self.reachable and self.shaped and self.capacity > 0

    @property
    def load(self) -> float:
        """All that is running or waiting now."""
        return self.inflexible_reserved + self.flexible_reserved + self.held
