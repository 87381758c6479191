"""The hourly plan of a fleet: Adaptive's programme over all its clusters, whose duals price the room in each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.adaptive.lengths import Lengths
from cics_engine.adaptive.plan import Plan
from cics_engine.control.state import State
from cics_engine.forecast.power import cluster_power
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.snapshot import Running, Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Member:
    """One cluster, after its own `decide` for this hour. Its plan knows its grid, headroom, power cap and campus."""

    name: str
    settings: Settings
    state: State
    snapshot: Snapshot
    min_gain: float = 0.0
    """The share of its carbon that work whose home is here must save by leaving."""

    @property
    def plan(self) -> Plan:
        return self.state.adaptive.plan

    @property
    def used(self) -> float:
        return self.snapshot.inflexible_reserved + float(self.snapshot.running.amount.sum())

    @cached_property
    def watts_per_unit(self) -> float:
        """What one more busy unit makes its building draw."""
        power = cluster_power(self.settings, self.state.samples.history, self.snapshot.capacity)
        return float(power.slope(self.snapshot.capacity / 2)) * self.settings.power.pue


@dataclass(frozen=True, eq=False)
class FleetPlan:
    """The members' joint plan. Series are by member and hour, from the hour in which it was made."""

    made_s: float = 0.0
    basis: tuple[tuple[str, float], ...] = ()
    """Each member, with the time of its own plan."""
    held: float = 0.0
    """How much was waiting."""
    prices: Floats = field(default_factory=no_floats)
    """The cost of a unit-hour, where the mean hour of the mean member costs 1."""
    crowding: Floats = field(default_factory=no_floats)
    """The price of room."""
    costs: Floats = field(default_factory=no_floats)
    """By price (on empty, with room), member, bin of length and hour of start, the cost of a unit."""
    waiting_price: float = 0.0
    learnt: Lengths = field(default_factory=Lengths)
    usual: Floats = field(default_factory=no_floats)
    plans: tuple[Plan, ...] = ()
    """The same member by member, with each one's room. The rule goes by these."""


def basis_of(members: Sequence[Member]) -> tuple[tuple[str, float], ...]:
    return tuple((member.name, member.state.adaptive.basis.made_s) for member in members)


def all_running(members: Sequence[Member]) -> Running:
    """The work that runs on any of them."""
    parts = [member.snapshot.running for member in members]
    if len(parts) == 1:
        return parts[0]
    columns = {name: [vars(part)[name] for part in parts] for name in vars(Running())}
    shared = {name: each for name, each in columns.items() if all(column is not None for column in each)}
    return Running(**{name: np.concatenate(each) for name, each in shared.items()})


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, make_plan="_deprecated.plans:make_fleet_plan")
