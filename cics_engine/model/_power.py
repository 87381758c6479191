"""Limits on a cluster's power, and what its meter reads."""

from typing import NamedTuple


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


class MeterReading(NamedTuple):
    watts: float
    lag_s: float
    """For how long a change of load may not show in it, or only in part."""
