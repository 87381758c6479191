"""The hourly plan: what each coming hour costs, how much may run in it, and the curve that follows."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import Settings

# Two days show tomorrow's clean hours whole. Forecasts say little beyond four.
_LEAST_HOURS, _MOST_HOURS = 48, 96


@dataclass(frozen=True, eq=False)
class Plan:
    """Every series starts at the hour in which it was made. Without a carbon forecast they are empty."""

    carbon: Floats = field(default_factory=no_floats)
    costs: Floats = field(default_factory=no_floats)
    """The cost of a core by bin of length and hour of start, flattened: on an empty cluster, then with priced room."""
    tie: float = 0.0
    """Prices leave all the hours that the plan fills equally cheap. A start this close to the best is one of them."""
    inflexible: Floats = field(default_factory=no_floats)
    ceiling: Floats = field(default_factory=no_floats)
    """The most that the curve may be."""
    vcc: Floats = field(default_factory=no_floats)
    floor: float = 0.0
    room_now: float = 0.0
    """The ceiling of the first hour by capacity and power alone, whatever the peak costs."""
    all_open: bool = False
    """The first hour is among the cleanest, and too little is known about lengths to hold anything in it."""
    failure: Cause | None = None
    """Why the series are empty although there is a forecast."""
    prices: Floats = field(default_factory=no_floats)
    """The cost of a unit-hour, where the mean hour costs 1. It reaches `KERNEL_HOURS` past the other series."""
    crowding: Floats = field(default_factory=no_floats)
    """The price of room, for the same hours."""
    waiting_price: float = 0.0
    per_kwh: float = 0.0
    """What a price of 1 stands for, in money."""
    is_ceiling_firm: bool = False
    """Whether a workload must fit under the ceiling whole, since one hour above it is paid for all month."""


def horizon(settings: Settings) -> int:
    """The hours in which work is planned to start."""
    return int(np.clip(settings.slo.max_delay.total_seconds() // HOUR_S + 24, _LEAST_HOURS, _MOST_HOURS))


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, Expected="_deprecated.plans:Expected", make_plan="_deprecated.plans:make_plan")
