"""The status of a PowerLimit."""

from enum import StrEnum
from typing import Literal

from cics_engine.spec.fields import Spec
from cics_operator.reporting.schema import Reported, Time


class LimitPhase(StrEnum):
    UPCOMING = "Upcoming"
    ACTIVE = "Active"
    ENDED = "Ended"


class Observed(Spec):
    """The time that the proof accounts for."""

    since: Time
    """Its start."""
    until: Time
    """Its end, which is that of the limit or else the latest reading or gap, to half a minute."""
    unseen_seconds: int = 0
    """The sum of the times without a reading that were longer than a minute."""
    lapsed: bool = False
    """Whether there was a time in which its target, or a member of that, was gone or could not be read."""
    exceeded: bool = False
    """Whether any reading was over the limit as it stood then."""


class PowerSample(Spec):
    time: Time
    """When its part of the limit began."""
    watts: float
    """The highest power in that part."""
    unlimited_watts: float
    """The same, had the work that waited for the limit run too."""


class Share(Spec):
    name: str
    """The ClusterShaping."""
    watts: float
    """Its part of the limit."""


class PowerLimitStatus(Reported):
    """What the limit is expected to come to, and the proof of how it went."""

    phase: LimitPhase | None = None
    """Whether it has begun, and ended."""
    target: str | None = None
    """The ClusterShaping or Campus."""
    expected_watts: float | None = None
    """The highest power expected of the known work. If Ready and above `watts`, it is the least that can be met."""
    peak_watts: float | None = None
    """The highest power since it began."""
    met: bool | None = None
    """Whether it has been kept or, while Upcoming, can be. Never true if it lapsed, or went unseen for five minutes."""
    basis: Literal["Modelled", "Measured"] | None = None
    """Measured if every reading was a meter's."""
    late: float | None = None
    """The most cores or GPUs that were due and waited for it at one time."""
    observed: Observed | None = None
    samples: tuple[PowerSample, ...] | None = None
    """The power over time, which `cics report` draws."""
    shares: tuple[Share, ...] | None = None
    """How it is split over a campus."""
