"""What one decision hands to the next, and the operator stores."""

from dataclasses import dataclass, field

from cics_engine.adaptive._memory import Memory
from cics_engine.control._power.excuses import Spans
from cics_engine.control.days import Basis
from cics_engine.control.sampling import Samples
from cics_engine.control.slo import Watch
from cics_engine.dayahead.planner import DayPlan
from cics_engine.forecast._meter import Correction
from cics_engine.model.arrays import Floats, no_floats


@dataclass(frozen=True, eq=False)
class State:
    """`State()` is a cluster about which nothing is known yet."""

    samples: Samples = field(default_factory=Samples)
    watch: Watch = field(default_factory=Watch)
    basis: Basis = field(default_factory=Basis)
    plans: tuple[DayPlan, ...] = ()
    """DayAhead's plans in order of day: tomorrow's, today's, and the two that the SLO watch looks back on."""
    adaptive: Memory = field(default_factory=Memory)
    tenants: tuple[str, ...] = ()
    shares: Floats = field(default_factory=no_floats)
    """The last split over `tenants`, which the next stays close to."""
    correction: Correction = field(default_factory=Correction)
    """What the meter has shown of the power model's error, while there were power limits."""
    excused: Spans = ()
    """When a firm power limit kept work waiting."""
