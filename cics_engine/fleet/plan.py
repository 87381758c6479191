"""The hourly plan of a fleet: Adaptive's programme over all its clusters, whose duals price the room in each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cics_engine.adaptive import arrivals, lengths, programme
from cics_engine.adaptive.backlog import grouped_backlog
from cics_engine.adaptive.lengths import KERNEL_HOURS, Lengths
from cics_engine.adaptive.plan import Plan
from cics_engine.control.state import State
from cics_engine.forecast.power import cluster_power
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Running, Snapshot, Waiting
from cics_engine.spec.shaping import Settings

_HOURS = 48
# Work does not come in the sizes planned.
_USABLE = 0.97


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
        """What one more busy unit draws."""
        power = cluster_power(self.settings, self.state.samples.history, self.snapshot.capacity)
        return float(power.slope(self.snapshot.capacity / 2))


@dataclass(frozen=True, eq=False)
class FleetPlan:
    """Series are by member and hour, from the hour in which it was made."""

    made_s: float = 0.0
    basis: tuple[tuple[str, float], ...] = ()
    """Each member, with the time of its own plan."""
    held: float = 0.0
    """How much was waiting."""
    prices: Floats = field(default_factory=no_floats)
    """The cost of a unit-hour, where the mean hour of the mean member costs 1."""
    crowding: Floats = field(default_factory=no_floats)
    costs: Floats = field(default_factory=no_floats)
    """By price (on empty, with room), member, bin of length and hour of start, the cost of a unit."""
    waiting_price: float = 0.0
    learnt: Lengths = field(default_factory=Lengths)
    usual: Floats = field(default_factory=no_floats)


def basis_of(members: Sequence[Member]) -> tuple[tuple[str, float], ...]:
    return tuple((member.name, member.state.adaptive.basis.made_s) for member in members)


def all_running(members: Sequence[Member]) -> Running:
    parts = [member.snapshot.running for member in members]
    names = ("tenant", "owner", "amount", "submitted_s", "started_s")
    return Running(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def make_plan(members: Sequence[Member], waiting: Waiting, patience_s: float, now_s: float) -> FleetPlan:
    """Where the solver fails, room has no price, and work goes to the cleanest cluster that has any."""
    hour, memories = int(now_s // HOUR_S), [member.state.adaptive for member in members]
    learnt, running = lengths.merged([memory.lengths for memory in memories]), all_running(members)
    usual = lengths.typical(learnt, running, now_s)
    prices = np.array([m.plan.prices[: _HOURS + KERNEL_HOURS] * m.plan.per_kwh * m.watts_per_unit for m in members])
    prices /= float(np.abs(prices[:, :_HOURS]).mean()) or 1.0
    # Waiting is priced against the carbon that work emits where it can best run.
    waiting_price = max(m.plan.waiting_price for m in members) * float(np.abs(prices[:, :_HOURS]).mean(axis=1).min())
    lined_up = Snapshot(0.0, 0.0, ("",), waiting=replace(waiting, tenant=waiting.tenant * 0), ordered=True)
    shared = programme.Problem(
        prices=prices[0],
        waiting_price=(waiting_price := max(waiting_price, 1e-6)),
        room=no_floats(),
        running=no_floats(),
        backlog=grouped_backlog(
            lined_up, lengths.probabilities(learnt, usual, waiting, running, now_s), patience_s, now_s
        ),
        into_hour=now_s / HOUR_S - hour,
        arrivals=np.sum(
            [arrivals.expected(memory.arrivals, range(hour, hour + _HOURS)) for memory in memories], axis=0
        ),
        usual=usual,
        patience_hours=patience_s / HOUR_S,
        peak_price=0.0,
        day=np.zeros(_HOURS, np.int64),
        beside=np.zeros(_HOURS),
        peak_so_far=0.0,
    )
    problems = [
        replace(
            shared,
            prices=own,
            room=np.maximum(member.plan.ceiling - member.plan.inflexible, 0.0)[:_HOURS] * _USABLE,
            running=lengths.remaining(learnt, usual, member.snapshot.running, now_s, _HOURS),
        )
        for member, own in zip(members, prices, strict=True)
    ]
    solutions = programme.solve_together(problems)
    crowding = np.array([each.crowding for each in solutions]) if solutions else np.zeros((len(members), _HOURS))
    crowding = np.hstack((crowding, np.tile(crowding[:, -24:], KERNEL_HOURS // 24)))
    starts = min(int(patience_s // HOUR_S) + 2, _HOURS)
    costs = programme.start_costs(np.array([prices, prices + crowding]), waiting_price, starts)
    held = float(waiting.amount.sum())
    return FleetPlan(now_s, basis_of(members), held, prices, crowding, costs, waiting_price, learnt, usual)
