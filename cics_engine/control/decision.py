"""What one pass decides."""

from dataclasses import dataclass, field
from enum import StrEnum

from cics_engine.control._power.outlook import PowerOutlook
from cics_engine.control.state import State
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.snapshot import Cause


class Phase(StrEnum):
    LEARNING = "Learning"
    OBSERVING = "Observing"
    SHAPING = "Shaping"
    UNSHAPED = "Unshaped"
    PAUSED = "Paused"


@dataclass(frozen=True, eq=False)
class Decision:
    state: State
    """The state to pass to the next decision."""
    phase: Phase
    cause: Cause
    curve: Curve = field(default_factory=Curve)
    """From the current hour on. Empty where there is no plan."""
    budget: float | None = None
    """The flexible budget now, including what was added to let due work in. None where there is no plan."""
    shares: Floats | None = None
    """The budget split over `Snapshot.tenants`. In Observe mode it is computed and not enforced."""
    let_in: float = 0.0
    """How far the budget was raised above the curve for work that could wait no longer."""
    opens_s: Floats | None = None
    """For each tenant, when the plan next gives it more room. Infinity where it does not. None without a plan."""
    workloads: WorkloadDecisions | None = None
    """What becomes of each waiting row. `decide` always gives it."""
    pauses_until_s: Floats | None = None
    """For each row of `Snapshot.pausable` that is to be paused now, when it should resume. NaN for any other."""
    small_below: float = 0.0
    """A run that is expected to save less than this is not held. 1 is the cost of a unit in the mean hour."""
    power: PowerOutlook | None = None
    """None where there is no power limit or cap."""
    holds_for_power: bool = False
    """Whether work is held for power limits alone, in another phase than Shaping."""

    @property
    def limits(self) -> Floats | None:
        """The limits to enforce. None means no limit at all, which differs from a large one."""
        return self.shares if self.phase is Phase.SHAPING or self.holds_for_power else None
