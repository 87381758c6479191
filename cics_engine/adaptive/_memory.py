"""What is learned from pass to pass under either strategy, and the plan that Adaptive has made from it."""

from dataclasses import dataclass, field, replace

from cics_engine.adaptive import _stakes, arrivals, grid, lengths
from cics_engine.adaptive._planning import daily_savings
from cics_engine.adaptive._stakes import Stakes
from cics_engine.adaptive.arrivals import Arrivals
from cics_engine.adaptive.backlog import is_strained
from cics_engine.adaptive.grid import Grid
from cics_engine.adaptive.lengths import Lengths
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.spare import Spare
from cics_engine.model._power import PowerLimit
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

# After a longer gap between two passes the limits have lapsed.
_LONGEST_GAP_HOURS = 2
# Before this, only the short jobs can have finished.
_FIRST_HOURS = 24


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """What the plan was made from."""

    made_s: float = 0.0
    forecasts: Floats = field(default_factory=no_floats)
    held: float = 0.0
    capacity: float = 0.0
    inflexible: float = 0.0
    limits: tuple[PowerLimit, ...] = ()


@dataclass(frozen=True, eq=False)
class Memory:
    """What is kept between passes. `Memory()` is the first day."""

    hour: int = 0
    """The hour of the latest pass."""
    strained: bool = False
    """Whether too much work was late in the last day."""
    lengths: Lengths = field(default_factory=Lengths)
    usual: Floats = field(default_factory=no_floats)
    """The probability of each bin of length for the cluster's work as a whole."""
    arrivals: Arrivals = field(default_factory=Arrivals)
    grid: Grid = field(default_factory=Grid)
    basis: PlanInputs = field(default_factory=PlanInputs)
    plan: Plan = field(default_factory=Plan)
    spare: Spare = field(default_factory=Spare)
    earlier_vcc: float | None = None
    """The planned curve in the hour before."""
    stakes: Stakes = field(default_factory=Stakes)
    savings: Floats = field(default_factory=no_floats)
    """This hour's `daily_savings`, where work is let in workload by workload."""

    @property
    def has_watched_a_day(self) -> bool:
        return float(self.arrivals.watched.sum()) >= _FIRST_HOURS


def learned(memory: Memory, settings: Settings, history: History, snapshot: Snapshot, now_s: float) -> Memory:
    """The memory after one more pass. Every pass must come here, since finished work shows only once."""
    if len(snapshot.finished):
        memory = replace(
            memory,
            lengths=lengths.learned(memory.lengths, snapshot.finished),
            arrivals=arrivals.learned(memory.arrivals, snapshot.finished),
        )
    hour = int(now_s // HOUR_S)
    if hour == memory.hour:
        return memory
    planned_last_hour = len(memory.plan.vcc) and hour == memory.hour + 1
    return replace(
        memory,
        hour=hour,
        strained=is_strained(settings.slo, history, hour),
        lengths=lengths.faded(memory.lengths, 1),
        stakes=_stakes.faded(memory.stakes),
        savings=daily_savings(settings, snapshot, hour) if snapshot.by_workload else no_floats(),
        usual=lengths.typical(memory.lengths, snapshot.running, now_s),
        arrivals=arrivals.entered(memory.arrivals, hour),
        grid=grid.remembered(memory.grid, snapshot.carbon, hour),
        # Limits lapse during an outage, so nothing has been kept out.
        spare=memory.spare if 0 < hour - memory.hour <= _LONGEST_GAP_HOURS else Spare(),
        earlier_vcc=float(memory.plan.vcc[0]) if planned_last_hour else None,
    )
