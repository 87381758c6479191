"""Limits on a cluster's power, how they went, and what its meter reads."""

from dataclasses import dataclass
from typing import NamedTuple

from cics_engine.model.arrays import Floats


class PowerLimit(NamedTuple):
    """The most that the cluster may draw between two times."""

    start_s: float
    end_s: float
    watts: float
    firm: bool = False
    """Whether due work waits for it too."""


class AnnouncedLimit(NamedTuple):
    """A limit of which nothing is known before it is announced."""

    announced_s: float
    limit: PowerLimit


@dataclass(frozen=True, eq=False)
class LimitOutcome:
    """How a limit went, in a backtest or on a live cluster."""

    limit: PowerLimit
    peak_watts: float
    unlimited_peak_watts: float
    """The peak of what would have run."""
    is_met: bool | None
    """None where too little was seen to tell."""
    edges_s: Floats
    watts: Floats
    """The highest power between each two of `edges_s`."""
    unlimited_watts: Floats
    name: str = ""
    announced_s: float | None = None
    is_measured: bool = False
    has_ended: bool = True


class MeterReading(NamedTuple):
    watts: float
    lag_s: float
    """For how long a change of load may not show in it, or only in part."""
