"""The status of a ClusterShaping and a Campus. Like the specs, it is the source of the CRDs and the reference."""

from typing import Annotated, Any, Literal

from pydantic import Field

from cics_engine.control.decision import Phase
from cics_engine.spec.fields import Spec

Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]


class Condition(Spec):
    type: str
    status: Literal["True", "False", "Unknown"]
    reason: str
    message: str
    observed_generation: int
    last_transition_time: Time


class CurveHour(Spec):
    start: Time
    """The hour's start."""
    vcc: float
    """The limit on all reservations."""
    flexible: float
    """What that is expected to leave for flexible work."""
    carbon: float
    """The forecast in g/kWh."""


class Load(Spec):
    """The cluster now, in cores or GPUs."""

    capacity: float
    """Its size."""
    capacity_source: str | None = None
    """Where that comes from: Spec, Karpenter, ClusterAutoscaler or Nodes."""
    inflexible: float
    """Reserved by pods that never wait."""
    flexible: float
    """Reserved by flexible pods, with those that have no node yet and could still start."""
    held: float
    """Asked for by flexible work that our limits keep out."""
    budget: float | None = None
    """The limit on `flexible`."""
    let_in: float | None = None
    """How much of `budget` was added to the curve for work that could wait no longer."""
    over_budget: float | None = None
    """How far work that was already running exceeds `budget`. It is not evicted for that."""


class Sheddable(Spec):
    """The watts by which a firm PowerLimit could lower the power, as work ends or is paused."""

    ten_minutes: float
    """At ten minutes' notice."""
    two_hours: float
    """At two hours'."""


class Power(Spec):
    """The power curve in use, and the power now."""

    source: str
    """Measured, Spec, GpuModel or Default."""
    idle_watts: float
    """What the whole capacity draws when idle."""
    busy_watts: float
    """What it draws when fully used."""
    gpu_models: str | None = None
    """The models that the nodes' labels name."""
    watts: float | None = None
    """What it draws now: by its meter while it has a power limit or a cap, and otherwise by the curve."""
    sheddable: Sheddable | None = None
    holds_work: bool | None = None
    """Set while work is held for a power limit or the cap alone, in another phase than Shaping."""
    limited_from: Time | None = None
    """The start of the first PowerLimit that has not ended."""


class Tenant(Spec):
    name: str
    """The namespace or ClusterQueue."""
    limit: float | None = None
    """Its share of the budget, plus its pods that no node takes. Absent where it has no limit."""
    used: float
    """What it has been admitted."""
    held: float
    """What it is waiting for."""
    held_since: Time | None = None
    """The present time less the whole delay of the held run that has lost most."""
    let_in_by: Time | None = None
    """When that work is let in whatever the curve says."""
    longest_held: str | None = None
    """The name of that run."""
    reason: str | None = None
    """Why it is held (CleanerHour, NoRoom, PowerLimit, ReleaseRefused) or starts (WithinBudget, Due, NotLimited)."""
    next_increase: Time | None = None
    """When its own limit is next planned to rise."""


class Creator(Spec):
    name: str
    """The kind of its pods' controller or, without one, what their labels call their tool."""
    pods: int
    """How many pods it has."""
    amount: float
    """Their cores or GPUs."""
    namespaces: tuple[str, ...]
    """The three in which it has the most."""


class Passing(Spec):
    """Selected work that is not held, because no integration knows its creator and nobody has opted it in."""

    pods: int
    """How many pods that is."""
    amount: float
    """Their cores or GPUs."""
    creators: tuple[Creator, ...]
    """The ten with the most."""
    opt_in: str
    """What to do with work that can wait."""


class Small(Spec):
    """Runs that started at once, because they were too small for the saving to be worth a wait."""

    runs: int
    """How many there have been."""
    latest: str
    """The name of the last."""
    latest_at: Time
    """When that was."""


class Outlook(Spec):
    """What `cics why -f` judges new work by. Costs are in multiples of that of a unit in the mean hour."""

    prices: tuple[float, ...]
    """The cost of each hour, from the present one. Empty where only the curve holds work."""
    price_of_room: tuple[float, ...]
    """What those hours cost beyond that, because much work wants them."""
    tie: float
    """Starts whose costs differ by less than this for each hour of work count as equal."""
    all_open: bool
    """Whether all work of unknown length starts in this hour, because lengths are still being learned."""
    waiting_price: float
    """The cost of delaying a unit-hour of work by an hour."""
    usual_lengths: tuple[float, ...]
    """The share of the cluster's work in each bin of length."""
    strained: bool
    """Whether plans allow shorter waits, after a day with late work."""
    floor: float
    """Any work starts while flexible work stays within this."""
    room: float
    """Only due work starts beyond this."""
    line: float
    """A run that is expected to save less than this is small."""
    highest_savings: tuple[float, ...]
    """For each bin of length, the most that waiting saves a unit in the coming day."""
    watts_per_unit: float
    """What one more busy unit draws."""


class OwnForecast(Spec):
    """Present if the source has only measurements, so that cics makes the forecast from them."""

    measured_until: Time
    """When the last measured hour ended."""
    error_pct: float | None = None
    """How far off it was in the last 14 measured days, each forecast from data as old: a percentage of the mean."""


class CarbonData(Spec):
    """The carbon forecast in use."""

    source: str
    """Where it comes from."""
    fetched_at: Time | None = None
    """When it was last read successfully."""
    filled_hours: int
    """How many of the coming hours the source left out and were filled in."""
    next_try_at: Time | None = None
    """While a provider fails, when it is asked again."""
    own_forecast: OwnForecast | None = None


class Day(Spec):
    """DayAhead: today's plan."""

    theta: float
    """Θ, the day's limit in unit-hours."""
    expected: float
    """The day's forecast reservations in unit-hours."""
    power_model: str
    """Whether the power curve is measured or the default."""
    inflexible_error_pct: float
    """The mean error of past forecasts of hourly inflexible usage."""
    flexible_error_pct: float
    """The same for daily flexible usage."""


class Origin(Spec):
    home: str | None = None
    """The work's `cics.dev/home`. Absent for work that has none."""
    unit_hours: float
    """How much of it has run here."""


class Worker(Spec):
    """MultiKueue: the work that the dispatcher has sent to this cluster."""

    cluster: str
    """The MultiKueueCluster."""
    awaited: float
    """The cores or GPUs of the held work that is expected to come here."""
    origins: tuple[Origin, ...]
    """Where the work that has run here came from."""


class Charges(Spec):
    energy: float
    """The cost of the energy."""
    peak: float
    """The demand charge, for the share of the month that has been seen."""
    total: float
    """Both together."""
    peak_kilowatts: float
    """The month's highest hour."""


class Bill(Spec):
    """The electricity bill of the month so far, where there is a price: see [The monthly statement](statement.md).

    In Observe mode both bills are equal, and `savings.estimate.bills` says what enforcing would have done.
    """

    month: str
    """Such as `2026-11`."""
    since: Time
    """When counting began. `cics statement` adds what an earlier ClusterShaping of this name counted."""
    currency: str | None = None
    """`costs.currency`."""
    shaped: Charges
    """As the cluster ran."""
    unshaped: Charges
    """As it would have run had nothing been held."""


class Reported(Spec):
    observed_generation: int | None = None
    """The generation of the spec that this status describes."""
    conditions: tuple[Condition, ...] | None = Field(
        default=None, json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    )
    """Standard Kubernetes conditions."""


class ShapingStatus(Reported):
    """What the operator last decided."""

    phase: Phase | None = None
    """Limits are in force only while Shaping, or while `power.holdsWork`."""
    reason: str | None = None
    """Why it is in that phase, as a constant."""
    message: str | None = None
    """The same in words."""
    operator_namespace: str | None = None
    """Where the operator keeps its state and reads ConfigMaps and Secrets."""
    curve: tuple[CurveHour, ...] | None = None
    """The plan from the current hour on."""
    next_increase: Time | None = None
    """When the curve next leaves more room for flexible work."""
    load: Load | None = None
    power: Power | None = None
    tenant_count: int | None = None
    """How many namespaces or ClusterQueues are shaped."""
    tenants: tuple[Tenant, ...] | None = None
    """The 50 of them with the most held, then the most running, work."""
    passing: Passing | None = None
    small: Small | None = None
    outlook: Outlook | None = None
    lost_runs: int | None = None
    """CronJob runs that were skipped or replaced while an earlier run was held."""
    carbon: CarbonData | None = None
    day: Day | None = None
    multi_kueue: Worker | None = None
    bill: Bill | None = None
    savings: dict[str, Any] | None = None
    """What shaping has saved, or would have: see [Savings](savings.md)."""


class CampusMember(Spec):
    name: str
    """The ClusterShaping."""
    planned_watts: float
    """Its peak in the joint plan, or its expected peak if it is not shaped."""
    granted_watts: float | None = None
    """The peak it may plan for. Absent if it is not shaped or the rollout has not reached it."""


class CampusStatus(Reported):
    """The joint plan and its rollout."""

    stage: str | None = None
    """Canary, Waves, Halted or Complete."""
    planned_watts: float | None = None
    """The sum of the members' peaks."""
    shortfall_watts: float | None = None
    """How far that exceeds the contract."""
    members: tuple[CampusMember, ...] | None = None
    """The selected ClusterShapings."""
