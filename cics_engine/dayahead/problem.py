"""One cluster's part in the day's programme: its forecasts turned into costs and bounds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cics_engine.forecast.load import LoadForecast
from cics_engine.forecast.power import ClusterPower
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import Settings

CLUSTER_FULL = "ClusterFull"
INFEASIBLE = "Infeasible"
# Rounding error in a sum of hours is not a reason to give up on a day.
_SLACK = 1 + 1e-9
# A curve in whole units is rounded up after the solve, and its peak must leave room for that.
_MOST_ROUNDING = 0.9999


@dataclass(frozen=True, eq=False)
class Problem:
    """The unknown is each hour's flexible usage, the paper's (1 + δ) τ / 24. Arrays have a value for each hour."""

    inflexible: Floats
    """Usage that cannot move."""
    ratio: Floats
    """Reservations over usage."""
    mean: float
    """τ over the hours of the day."""
    lower: Floats
    upper: Floats
    cost: Floats
    """Money for each unit of usage in the hour."""
    base_watts: Floats
    """With `slope`, the tangent to the power curve at nominal usage: watts = base_watts + slope × flexible."""
    slope: Floats
    peak_cost: float = 0.0
    """Money for each watt of the day's peak."""
    max_step: float | None = None
    new_peak_cost: float = 0.0
    """Money for each watt by which the day's peak passes `free_watts`."""
    free_watts: float = 0.0
    """The power that the month's demand charge covers anyway."""

    def __len__(self) -> int:
        return len(self.cost)

    def vcc(self, flexible: Floats) -> Floats:
        return (self.inflexible + flexible) * self.ratio

    def starting_near(self, vcc: float) -> "Problem | None":
        """With the first hour within one step of the limit before it. None if its other bounds rule that out."""
        step = math.inf if self.max_step is None else self.max_step
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[0] = max(lower[0], (vcc - step) / self.ratio[0] - self.inflexible[0])
        upper[0] = min(upper[0], (vcc + step) / self.ratio[0] - self.inflexible[0])
        return replace(self, lower=lower, upper=upper) if lower[0] <= upper[0] else None


def money_per_kwh(settings: Settings, carbon: Floats, price: Floats) -> Floats:
    return carbon * settings.costs.carbon_per_tonne / 1e6 + price


def flexible_room(settings: Settings, load: LoadForecast, power: ClusterPower, capacity: float) -> Floats:
    """The most flexible usage in each hour under machine capacity and the power cap. Negative where none fits."""
    ceiling = np.full(len(load.ratio), capacity)
    if settings.power.cap_watts is not None:
        surge = load.inflexible_high - load.inflexible
        ceiling = np.minimum(ceiling, (power.usage_at(settings.power.cap_watts) - surge) * load.ratio)
    room: Floats = ceiling / load.ratio - load.inflexible
    if settings.whole_units:
        # The curve is rounded up to whole units later, and must still fit then.
        room = np.maximum(np.floor(ceiling + 1e-9) / load.ratio - load.inflexible, np.minimum(room, 0.0))
    return room


def pose(settings: Settings, load: LoadForecast, power: ClusterPower, capacity: float, per_kwh: Floats) -> Problem:
    mean = load.tau / len(per_kwh)
    nominal = load.inflexible + mean
    slope = power.slope(nominal)
    # Where every hour costs the same, only a fitted curve's bends could tell them apart: no reason to wait.
    priced_slope = slope if np.ptp(per_kwh) > 1e-9 * np.abs(per_kwh).max() else slope.mean()
    step = settings.curve.max_step
    rounding = _MOST_ROUNDING / load.ratio if settings.whole_units else 0.0
    return Problem(
        inflexible=load.inflexible,
        ratio=load.ratio,
        mean=mean,
        lower=np.full(len(per_kwh), settings.curve.floor * mean),
        upper=flexible_room(settings, load, power, capacity),
        cost=per_kwh * priced_slope / 1000,
        base_watts=power.watts(nominal) + slope * (rounding - mean),
        slope=slope,
        peak_cost=settings.costs.peak_per_kilowatt_day / 1000,
        max_step=max(math.floor(step), 1) if step and settings.whole_units else step,
    )


def obstacle(settings: Settings, load: LoadForecast, problem: Problem, capacity: float) -> Cause | None:
    """Why there can be no curve, where that shows without solving."""
    hours, unit = len(problem), settings.resource
    if load.theta > capacity * hours * _SLACK:
        return Cause(
            CLUSTER_FULL, f"the day needs {load.theta:,.0f} {unit}-hours of the {capacity * hours:,.0f} there are"
        )
    if (most := float((load.inflexible * load.ratio).max())) > capacity * _SLACK:
        return Cause(
            CLUSTER_FULL, f"inflexible work alone is forecast to reserve {most:,.1f} of {capacity:,.1f} {unit}"
        )

    cap = settings.power.cap_watts
    limit = f"power.capWatts of {cap:,.0f}" if cap else f"a capacity of {capacity:,.1f}"
    if problem.upper.min() < -1e-9:
        return Cause(
            INFEASIBLE, f"inflexible work alone may pass {limit} in {(problem.upper < 0).sum()} of {hours} hours"
        )
    room = min(float(problem.upper.sum()), float(problem.upper @ load.ratio / load.ratio.mean()))
    if room * _SLACK < load.tau:
        message = f"{limit} leaves {room:,.0f} {unit}-hours for flexible work, which needs {load.tau:,.0f}"
        return Cause(INFEASIBLE if cap else CLUSTER_FULL, message)
    if (problem.lower > problem.upper * _SLACK + 1e-9).any():
        message = (
            f"curve.floor asks for {problem.lower.max():,.1f} {unit} where {limit} leaves {problem.upper.min():,.1f}"
        )
        return Cause(INFEASIBLE, message)
    return None
