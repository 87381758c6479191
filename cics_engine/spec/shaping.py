"""The spec of a ClusterShaping."""

from datetime import timedelta
from enum import StrEnum
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Field, model_validator

from cics_engine.spec.costs import Costs
from cics_engine.spec.fields import Duration, ObjectName, Quantity, SecretKey, Spec, TimeZone, cel, duration_between
from cics_engine.spec.guards import Guard
from cics_engine.spec.power import Power
from cics_engine.spec.selectors import LabelSelector
from cics_engine.spec.sources import CarbonSource, HistorySource, PriceSource

_GUARD_NEEDS_SERVER = "slo.guards need a server: set history.prometheus, or prometheus in each guard"
_QUEUE_HAS_NO_CLASSES = "flexible.priorityClasses cannot be set with kueue: a ClusterQueue limits all its Workloads"
_KUEUE_OR_GATES = "enforcement: SchedulingGate cannot be set with kueue, which holds Workloads by itself"
_WORKER_NEEDS_SIZE = "multiKueue needs cluster, through which the worker is seen, or else capacity"
_WORKER_IS_WHOLE = "multiKueue cannot be set with nodeSelector or equivalents"
_EQUIVALENTS_ARE_DEVICES = "each key of equivalents must be a device, such as nvidia.com/mig-1g.10gb, and not resource"
_WORKER_IS_ADAPTIVE = "multiKueue cannot be set with strategy: DayAhead or enforcement: SchedulingGate"


class Mode(StrEnum):
    ENFORCE = "Enforce"
    OBSERVE = "Observe"


class Strategy(StrEnum):
    ADAPTIVE = "Adaptive"
    DAY_AHEAD = "DayAhead"


class Enforcement(StrEnum):
    QUOTA = "Quota"
    SCHEDULING_GATE = "SchedulingGate"


class CapacityFrom(StrEnum):
    AUTOSCALER = "Autoscaler"
    NODES = "Nodes"


class Slo(Spec):
    """What batch work is promised, and what happens when the promise breaks."""

    max_delay: Annotated[Duration, duration_between("10m", "168h")] = timedelta(hours=24)
    """The most that a run may be delayed in all, across its waves and retries. Work that nears it is let in."""
    violation_probability: float = Field(default=0.03, gt=0, le=0.5)
    """DayAhead: the accepted share of days whose demand exceeds the curve. Both: the accepted share of late work."""
    pause_for: Annotated[Duration, duration_between("1m", "2160h")] = timedelta(hours=168)
    """How long shaping pauses after two days running in breach. Shortening it ends a pause early."""
    max_backlog: Quantity | None = None
    """Held cores or GPUs beyond this amount are let in at once. Only a firm PowerLimit keeps them out."""
    guards: tuple[Guard, ...] = Field(default=(), max_length=16)
    """PromQL expressions that pause shaping while they fire or cannot be evaluated."""


class CurveLimits(Spec):
    """Optional bounds on the curve's shape."""

    floor: float = Field(default=0.0, ge=0, le=1)
    """The least flexible budget in any hour, as a share of the mean hourly flexible load."""
    max_step: Quantity | None = None
    """The largest change of the curve from one hour to the next, in cores or GPUs.

    Setting it saves less, and no work is then paused for carbon.
    """


class Experiment(Spec):
    """The paper's controlled experiment: each day is shaped or left alone at random."""

    shaped_share: float = Field(default=0.5, gt=0, lt=1)
    """The chance that a day is shaped."""
    seed: int = Field(default=0, ge=0, le=2**31 - 1)
    """Fixes which days are drawn. With 0, each ClusterShaping draws its own."""


class Settings(Spec):
    """The part of a spec that decisions depend on. Every field has a default, so files can be planned without one."""

    mode: Mode = Mode.ENFORCE
    """Enforce writes limits. Observe plans and reports, and writes none."""
    strategy: Strategy = Strategy.ADAPTIVE
    """Adaptive re-plans every hour from what is waiting. DayAhead, the paper's method, needs 14 days of history."""
    resource: str = Field(
        default="cpu", max_length=253, pattern=r"^(cpu|[a-z0-9]([-a-z0-9.]*[a-z0-9])?/[A-Za-z0-9][-A-Za-z0-9_.]*)$"
    )
    """`cpu`, or an extended resource such as `nvidia.com/gpu`, which is shaped in whole units."""
    capacity: Quantity | None = None
    """The cluster's size in that resource. Default: its autoscaler's ceiling, or else what its nodes offer."""
    headroom: float = Field(default=0.05, ge=0, le=0.5)
    """The share of capacity and memory that is kept from held work, so that services can grow. Due work may use it."""
    pass_smallest: float = Field(default=0.09, ge=0, le=1)
    """The share of the expected saving that is given up so that the smallest runs never wait. 0 holds every run.

    It has no effect under quotas, which cannot let one run past another.
    """
    time_zone: TimeZone = "UTC"
    """Where a day begins, and the zone of `cics.dev/no-wait-hours`."""
    slo: Slo = Slo()
    costs: Costs = Costs()
    price: PriceSource | None = None
    power: Power = Power()
    curve: CurveLimits = CurveLimits()
    experiment: Experiment | None = None
    weights: dict[str, Annotated[float, Field(gt=0, le=1e6)]] = Field(default={}, max_length=1000)
    """Fair-share weights by namespace (or ClusterQueue). Those not named weigh 1."""

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)

    @property
    def whole_units(self) -> bool:
        """Kubernetes refuses fractions of an extended resource."""
        return self.resource != "cpu"


class Flexible(Spec):
    """Which pods may wait. Everything else is inflexible and never touched."""

    namespace_selector: LabelSelector
    """The namespaces that hold flexible work. System namespaces and the operator's own are never selected."""
    priority_classes: tuple[ObjectName, ...] = Field(default=(), max_length=32)
    """If given, only pods of these PriorityClasses are flexible."""


class Kueue(Spec):
    """Holds Kueue's Workloads through an AdmissionCheck, instead of pods through ResourceQuotas."""

    cluster_queues: tuple[ObjectName, ...] = Field(min_length=1, max_length=256)
    """The ClusterQueues whose Workloads may wait. With `multiKueue` they are the manager's."""


class MultiKueue(Spec):
    """Makes this one of the clusters among which the operator, as MultiKueue's dispatcher, chooses."""

    cluster: ObjectName
    """The MultiKueueCluster that this ClusterShaping describes."""
    min_gain_percent: float = Field(default=5.0, ge=0, le=100)
    """Work whose `cics.dev/home` is this cluster leaves it only for at least this much less carbon."""
    admission_timeout: Annotated[Duration, duration_between("1s", "1h")] = timedelta(seconds=15)
    """How long this cluster has to take a Workload whose other checks are ready, before the next is asked too.

    Due work waits for 15 seconds at most.
    """


class RemoteCluster(Spec):
    """Shapes another cluster than the one the operator runs in."""

    kubeconfig_secret: SecretKey
    """A kubeconfig with its credentials inline. One that runs a program or names a file is refused.

    The cluster is reached directly, whatever `HTTPS_PROXY` says.
    """


class ShapingSpec(Settings):
    """Moves a cluster's batch work to hours when the grid is cleaner."""

    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                "!has(self.slo) || !has(self.slo.guards) || (has(self.history) && has(self.history.prometheus))"
                " || self.slo.guards.all(guard, has(guard.prometheus))",
                _GUARD_NEEDS_SERVER,
            ),
            (
                "!has(self.kueue) || !has(self.flexible.priorityClasses) || size(self.flexible.priorityClasses) == 0",
                _QUEUE_HAS_NO_CLASSES,
            ),
            ("!has(self.kueue) || !has(self.enforcement) || self.enforcement == 'Quota'", _KUEUE_OR_GATES),
            ("!has(self.multiKueue) || has(self.cluster) || has(self.capacity)", _WORKER_NEEDS_SIZE),
            (
                "!has(self.multiKueue) || ((!has(self.strategy) || self.strategy == 'Adaptive')"
                " && (!has(self.enforcement) || self.enforcement == 'Quota'))",
                _WORKER_IS_ADAPTIVE,
            ),
            (
                "!has(self.multiKueue) || (!has(self.nodeSelector)"
                " && (!has(self.equivalents) || size(self.equivalents) == 0))",
                _WORKER_IS_WHOLE,
            ),
            (
                "!has(self.equivalents) || self.equivalents.all(key, key.contains('/')"
                " && (!has(self.resource) || key != self.resource))",
                _EQUIVALENTS_ARE_DEVICES,
            ),
        )
    )

    flexible: Flexible
    carbon: CarbonSource
    history: HistorySource | None = None
    node_selector: LabelSelector | None = None
    """Shapes only the pool of nodes that have these labels, and the work that can run nowhere else."""
    capacity_from: CapacityFrom = CapacityFrom.AUTOSCALER
    """Without `capacity`, whether to read the ceiling of Karpenter or the cluster autoscaler, or only the nodes."""
    equivalents: dict[str, Annotated[float, Field(ge=0, le=1e4)]] = Field(default={}, max_length=32)
    """How many units of `resource` one of these counts as: a MIG slice, or `CLASS.deviceclass.resource.k8s.io/devices`.

    0 says that a device is to be left out.
    """
    enforcement: Enforcement = Enforcement.QUOTA
    """How work is held without `kueue`. Quota rejects pods, which only Jobs survive. SchedulingGate makes pods wait."""
    kueue: Kueue | None = None
    multi_kueue: MultiKueue | None = None
    cluster: RemoteCluster | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if not (self.history and self.history.prometheus) and not all(guard.prometheus for guard in self.slo.guards):
            raise ValueError(_GUARD_NEEDS_SERVER)
        if self.kueue and self.flexible.priority_classes:
            raise ValueError(_QUEUE_HAS_NO_CLASSES)
        if self.kueue and self.enforcement is not Enforcement.QUOTA:
            raise ValueError(_KUEUE_OR_GATES)
        if self.multi_kueue and (self.strategy, self.enforcement) != (Strategy.ADAPTIVE, Enforcement.QUOTA):
            raise ValueError(_WORKER_IS_ADAPTIVE)
        if self.multi_kueue and (self.node_selector or self.equivalents):
            raise ValueError(_WORKER_IS_WHOLE)
        if any("/" not in key or key == self.resource for key in self.equivalents):
            raise ValueError(_EQUIVALENTS_ARE_DEVICES)
        # A manifest that is only read for its settings need not describe a live cluster.
        if self.multi_kueue and self.flexible and not (self.cluster or self.capacity):
            raise ValueError(_WORKER_NEEDS_SIZE)
        return self
