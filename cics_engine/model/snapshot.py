"""What a decision may know: one cluster at one moment.

Work is held in columns, one row for each job or pod, so that a pass over tens of thousands stays cheap.
A tenant is whatever receives a limit: a namespace, or a Kueue ClusterQueue. A run is the Job or Workload that a row
belongs to, and its delay is all the time for which any of its work has been held.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from cics_engine.model._nodes import Nodes
from cics_engine.model._plain import Cause as Cause
from cics_engine.model._plain import owner_id as owner_id
from cics_engine.model._power import MeterReading, PowerLimit
from cics_engine.model.arrays import Floats, Ints, Mask, no_floats, no_ints
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly


@dataclass(frozen=True, eq=False)
class Work:
    tenant: Ints = field(default_factory=no_ints)
    """An index into `Snapshot.tenants`."""
    owner: Ints = field(default_factory=no_ints)
    amount: Floats = field(default_factory=no_floats)
    """Cores or GPUs requested."""
    submitted_s: Floats = field(default_factory=no_floats)
    """When it was first wanted, less the delay that its run had by then. A wait counted from here is the run's."""
    expected_s: Floats | None = field(default=None, kw_only=True)
    """How long its owner says that it runs, which takes the place of the learned length. NaN where it does not say."""
    request: Floats | None = field(default=None, kw_only=True)
    """What the whole job asks for, where a row may be a part of one. None where that is each row's `amount`."""
    run: Ints | None = field(default=None, kw_only=True)
    """A number that all rows of one run share, in every snapshot. None where each row is a run by itself."""

    def __len__(self) -> int:
        return len(self.amount)

    def where(self, chosen: np.ndarray) -> Self:
        """Only these rows."""
        columns: dict[str, Any] = {name: column[chosen] for name, column in vars(self).items() if column is not None}
        return replace(self, **columns)


@dataclass(frozen=True, eq=False)
class Waiting(Work):
    """Work that is asked for and not yet admitted, in no particular order."""

    piece: Floats = field(default_factory=no_floats)
    """The least that can start at once: a pod's request, a Workload's total, or 0 where any part can."""
    due_s: Floats = field(default_factory=no_floats)
    """When it must be let in for a reason of its own, such as a Job's deadline or a stalled gang. Else infinity."""
    finish_by_s: Floats | None = field(default=None, kw_only=True)
    """When its run should have ended. Infinity where it may end at any time."""
    waves: Floats | None = field(default=None, kw_only=True)
    """How many such pieces of work its run has yet to do one after another, this one included."""
    done_s: Floats | None = field(default=None, kw_only=True)
    """For work that may be paused, how long it has run so far. NaN for other work."""
    at_once: Floats | None = field(default=None, kw_only=True)
    """The least that its run is known to ask for at once, with the pods that have yet to be made."""
    grace_s: Floats | None = field(default=None, kw_only=True)
    """For work that may be paused, how long it may take to stop. None where all stops at once."""


@dataclass(frozen=True, eq=False)
class Running(Work):
    """Admitted work, which counts against its tenant's limit."""

    started_s: Floats = field(default_factory=no_floats)
    inherited_s: Floats | None = field(default=None, kw_only=True)
    """The delay that its run had before this work was wanted. None where every run is a single piece of work."""
    ran: Floats | None = field(default=None, kw_only=True)
    """1 for work that has a node, and 0 for work that waits for one. None where all has."""
    earlier_s: Floats | None = field(default=None, kw_only=True)
    """How long it had run before a pause. NaN for work that stops, or has stopped, only because it was paused."""
    waves: Floats | None = field(default=None, kw_only=True)
    """As for waiting work, where they have all been admitted."""


@dataclass(frozen=True, eq=False)
class Finished(Running):
    """Work that ended since the previous snapshot. Each row appears in one snapshot only."""

    ended_s: Floats = field(default_factory=no_floats)


@dataclass(frozen=True, eq=False)
class Pausable(Work):
    """Workloads that run now and may be paused. Their load is in `Running` too.

    As for waiting work, the time since `submitted_s` is the delay so far.
    """

    done_s: Floats = field(default_factory=no_floats)
    """How long it has run so far, without what it has redone."""
    resumed_s: Floats = field(default_factory=no_floats)
    """When it last started."""
    due_s: Floats = field(default_factory=no_floats)
    """When it would have to resume, for a reason of its own, if it were paused now. Else infinity."""
    finish_by_s: Floats | None = field(default=None, kw_only=True)
    waves: Floats | None = field(default=None, kw_only=True)
    grace_s: Floats | None = field(default=None, kw_only=True)
    """How long it may take to stop. None where all stops at once."""
    only_for_power: Floats | None = field(default=None, kw_only=True)
    """1 for work that is never paused for carbon, such as that of which only a part runs."""


@dataclass(frozen=True, eq=False)
class Carbon:
    """A grid's intensity in g/kWh."""

    forecast: Hourly = field(default_factory=Hourly)
    """What was and is expected. It reaches into the past too, so that its errors can be seen."""
    actual: Hourly = field(default_factory=Hourly)
    """What was measured. Empty where the source gives only forecasts."""
    source: str = ""
    """Tells sources apart, so that what was learned of one grid is not applied to the next. Empty if unknown."""
    title: str = ""
    """The source as people know it."""
    basis: str = ""
    """Whether its figures are average or marginal, and direct or over a plant's life. Empty if it does not say."""
    is_own_forecast: bool = False
    """Whether the source has no forecast, so that `forecast` is made from `actual` and begins where that ends."""


@dataclass(frozen=True)
class CampusGrant:
    """A member's part in its campus's joint plan."""

    peak_watts: float | None
    """The peak it may plan for. None until a rollout has reached it."""
    cleared_until_hour: int
    """The rollout has cleared it to adopt new day-ahead curves for days that begin before this hour."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    capacity: float
    inflexible_reserved: float
    tenants: tuple[str, ...]
    running: Running = field(default_factory=Running)
    waiting: Waiting = field(default_factory=Waiting)
    finished: Finished = field(default_factory=Finished)
    ordered: bool = False
    """Whether each tenant admits its oldest work first (a queue) or in no order (a quota)."""
    ceilings: Floats | None = None
    """For each tenant, the most that its own quota lets it run: infinity where it has none."""
    carbon: Carbon = field(default_factory=Carbon)
    price: Hourly = field(default_factory=Hourly)
    """Per kWh, where `spec.price` names a file or a provider. It ends with the last published price."""
    inflexible_usage: float | None = None
    flexible_usage: float | None = None
    imported: History | None = None
    """History from a file or Prometheus. It fills what the state's own samples lack."""
    imported_revision: int = 0
    """Changes when a person replaces the imported history, which makes stored plans out of date."""
    grant: CampusGrant | None = None
    pause: Cause | None = None
    """A pause from outside: the annotation, or a guard."""
    blocked: Cause | None = None
    """Why nothing can be planned, such as a carbon forecast that is too old."""
    floors: Floats | None = None
    """For each tenant, the least limit that leaves room for its runs that may not be held."""
    autoscaled: bool = False
    """Whether pending pods bring more nodes, so that `capacity` is only the present size."""
    by_workload: bool = False
    """Whether each waiting row is released whole and by itself, the most urgent first. It implies `ordered`."""
    pausable: Pausable = field(default_factory=Pausable)
    nodes: Nodes | None = None
    """Which waiting rows the nodes can take. None if any row can use any free unit."""
    billed_from_s: float = 0.0
    """When the bill begins. An earlier hour of the same month has paid for no peak."""
    present_capacity: float | None = None
    """What the nodes that are there offer, where `capacity` is an autoscaler's ceiling."""
    power_limits: tuple[PowerLimit, ...] = ()
    """Those that have been announced. `power.capWatts` is not among them."""
    meter: MeterReading | None = None
    inflexible_stopping: float = 0.0
    """The part of `inflexible_reserved` that is the pods of paused work, which are about to go."""
    admits_all_waves: bool = False
    """Whether a Job is let in once for all its waves, as by Kueue."""
    may_hold: bool = True
    """False where nothing may be held, not even for a power limit. Being `blocked` stops only the plan."""
    firm_floors: Floats | None = None
    """The part of `floors` that even a firm power limit leaves. The rest is for runs that are due. None if all."""
    oversubscribed: Mask | None = None
    """For each tenant, whether its own quota is too small for all its work, so that paused work may lose its room."""
