"""The four day-ahead load forecasts of the paper's section III-B1, with their risk margins."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from cics_engine.forecast.days import clock_hours, hour_grid
from cics_engine.forecast.demand import Demand, demand_of
from cics_engine.forecast.risk import upper_error
from cics_engine.forecast.weekly import forecast_next
from cics_engine.model.arrays import Floats
from cics_engine.model.history import KEPT_HOURS, History
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import Settings

LEAST_DAYS = 14
LEAST_ERRORS = 5
MOST_DAYS_STALE = 28
RATIO_DAYS = 28
INSUFFICIENT_HISTORY = "InsufficientHistory"


@dataclass(frozen=True)
class Accuracy:
    """Out-of-sample mean absolute errors, in percent, over the last `days` days."""

    days: int = 0
    inflexible_mape: float = 0.0
    flexible_mape: float = 0.0
    reserved_mape: float = 0.0


@dataclass(frozen=True, eq=False)
class LoadForecast:
    """Arrays have a value for each hour of the day. Totals are in unit-hours."""

    inflexible: Floats
    """Û_IF: inflexible usage."""
    inflexible_high: Floats
    """Its quantile at 1 - γ."""
    ratio: Floats
    """R̂: reservations over usage."""
    flexible: float
    """T̂_U,F: flexible usage."""
    reserved: float
    """T̂_R: all reservations."""
    theta: float
    """Θ: the reservations that suffice on all but `slo.violationProbability` of days."""
    accuracy: Accuracy = Accuracy()

    @property
    def tau(self) -> float:
        """τ = α T̂_U,F: the flexible usage that, spread evenly, brings the day's reservations to Θ (equation 3)."""
        return float((self.theta - self.inflexible @ self.ratio) / self.ratio.mean())


def forecast_load(settings: Settings, history: History, capacity: float, day: date) -> LoadForecast | Cause:
    """From the history before `day` alone, or why that history is too little."""
    demand = demand_of(history, hour_grid(day, settings.zone, KEPT_HOURS // 24), capacity)
    known = demand.known_days
    if len(known) < LEAST_DAYS:
        return Cause(INSUFFICIENT_HISTORY, f"{len(known)} days of history before {day}; {LEAST_DAYS} are needed")
    stale = len(demand.reserved) - 1 - known[-1]
    too_old = Cause(INSUFFICIENT_HISTORY, f"history ends {stale} days before {day}, too early to forecast it from")
    if stale > MOST_DAYS_STALE:
        return too_old

    inflexible = forecast_next(demand.inflexible_usage)
    if (tried := len(inflexible.past)) < LEAST_ERRORS:
        message = f"only {tried} of {len(known)} days of history can test a forecast; {LEAST_ERRORS} are needed"
        return too_old if stale else Cause(INSUFFICIENT_HISTORY, message)
    if not demand.flexible_usage[known[-LEAST_DAYS:]].any():
        return Cause(INSUFFICIENT_HISTORY, f"no flexible work in the last {LEAST_DAYS} days of history")
    flexible = forecast_next(demand.flexible_usage[:, None])
    reserved = forecast_next(demand.reserved[:, None])

    clock = list(clock_hours(day, settings.zone))
    hourly = inflexible.expected[clock]
    surge = upper_error(inflexible.errors, settings.power.cap_probability)[clock]
    ratio = _ratio_at(demand, hourly + flexible.expected[0])
    margin = upper_error(reserved.errors, settings.slo.violation_probability)[0]
    enough = (reserved.expected[0] + margin * max(reserved.expected[0], reserved.least)) * len(clock)
    # The three forecasts are made apart and may disagree. Θ never leaves flexible work less than its own forecast.
    theta = max(enough, (hourly + flexible.expected[0]) @ ratio)
    # A backlog makes the curve generous, but never so generous that the day no longer fits and goes unshaped.
    theta += min(demand.carried, max(0.9 * (capacity * len(clock) - theta), 0.0))
    return LoadForecast(
        inflexible=hourly,
        inflexible_high=hourly + surge * np.maximum(hourly, inflexible.least),
        ratio=ratio,
        flexible=float(flexible.expected[0]) * len(clock),
        reserved=float(reserved.expected[0]) * len(clock),
        theta=float(theta),
        accuracy=Accuracy(tried, inflexible.mape, flexible.mape, reserved.mape),
    )


def _ratio_at(demand: Demand, usage: Floats) -> Floats:
    """Reservations over usage as a straight line in log usage, kept within the ratios that were seen."""
    recent = demand.known_days[-RATIO_DAYS:]
    used, reserved = demand.served_usage[recent].ravel(), demand.served_reserved[recent].ravel()
    # In a nearly idle hour the ratio is huge and means nothing.
    busy = (used > 0.05 * used.mean()) & (reserved > 0)
    if not busy.any():
        return np.ones_like(usage)
    logs, ratios = np.log(used[busy]), reserved[busy] / used[busy]
    centred = logs - logs.mean()
    slope = centred @ ratios / spread if (spread := centred @ centred) > 1e-9 else 0.0
    line = ratios.mean() + slope * (np.log(np.maximum(usage, used[busy].min())) - logs.mean())
    within: Floats = np.clip(line, ratios.min(), ratios.max())
    return within
