"""What a strategy answers: how much flexible work may run on one cluster now, and what each start costs."""

import math
from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.plan import Plan
from cics_engine.control._power.windows import Windows
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.snapshot import Snapshot

CURVE_HOURS = 24
# The curve moves in steps of this share of capacity, so that the status is not rewritten for every job.
_CURVE_GRAIN = 0.05


@dataclass(frozen=True, eq=False)
class Allowance:
    """Three levels of flexible reservations, each at least the one before, and the prices of starts."""

    floor: float
    """Any work starts while it stays within this, whatever it would save by waiting."""
    ceiling: float
    """No more work starts once this is passed. It is below `room` where the peak has a price."""
    room: float
    """What capacity, headroom and power leave. Only due work may pass it."""
    curve: Curve
    """From the current hour on."""
    plan: Plan | None = None
    """The prices by which the rule chooses. Without them only the curve holds work, and `floor` is its budget."""
    windows: Windows | None = None
    """The room under power limits, now and ahead."""

    @classmethod
    def of_curve(cls, curve: Curve, *, budget: float, room: float) -> "Allowance":
        """For a strategy that holds work to its curve, and says nothing of which work."""
        return cls(floor=budget, ceiling=budget, room=max(room, budget), curve=curve)

    @classmethod
    def of_plan(cls, plan: Plan, hour: int, inflexible: float) -> "Allowance":
        """For a strategy that prices each start. `inflexible` is what services reserve now."""
        ceiling = float(plan.ceiling[0]) - inflexible
        return cls(
            floor=min(plan.floor, ceiling),
            ceiling=ceiling,
            room=max(plan.room_now - inflexible, ceiling),
            curve=curve_of(plan, plan.vcc, hour),
            plan=plan,
        )


def curve_of(plan: Plan, vcc: Floats, hour: int) -> Curve:
    """The next day of these limits, beside the plan's forecasts."""
    vcc = vcc[:CURVE_HOURS]
    flexible = np.maximum(vcc - plan.inflexible[:CURVE_HOURS], 0.0)
    return Curve(first_hour=hour, vcc=vcc, flexible=flexible, carbon=plan.carbon[:CURVE_HOURS])


def fitted(allowance: Allowance, snapshot: Snapshot, *, needed: float, most: float, coming: Floats) -> Curve:
    """The curve with room for what the rule has chosen.

    `needed` is the flexible load that should run now, or 0 if nothing should start, and the curve leaves at `most`
    so much for it. `coming` is the work that waits for each hour.
    """
    plan, inflexible = allowance.plan, snapshot.inflexible_reserved
    if plan is None:
        return allowance.curve
    grain = _CURVE_GRAIN * snapshot.capacity
    vcc = np.minimum(np.maximum(plan.vcc, plan.inflexible + np.ceil(coming / grain) * grain), plan.ceiling)
    if needed < plan.floor:
        vcc[0] = inflexible + allowance.floor
    elif needed:
        vcc[0] = min(math.ceil((inflexible + min(needed, most)) / grain) * grain, inflexible + most)
    else:
        vcc[0] = min(inflexible, plan.inflexible[0])
    return curve_of(plan, vcc, allowance.curve.first_hour)


def budget_under(allowance: Allowance, curve: Curve, snapshot: Snapshot) -> float:
    """What a curve from `fitted` leaves for flexible work now."""
    if allowance.plan is None:
        return allowance.floor
    return max(0.0, float(curve.vcc[0]) - snapshot.inflexible_reserved)
