"""Turns units of load into watts and carbon."""

from dataclasses import dataclass

import numpy as np

from cics_engine.forecast.power import FITTED_HOURS, cluster_power
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly
from cics_engine.savings._kilograms import Kilograms
from cics_engine.savings.hourly import HourlyRecord, Totals, gapless
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True)
class PowerPerUnit:
    """The power curve's tangent at the usual load, times the PUE. Being straight, it credits nothing on a flat grid."""

    idle: float
    """Watts for each unit of capacity."""
    inflexible: float
    """Watts for each reserved unit."""
    flexible: float
    measured: bool

    def batch_kg(self, totals: Totals) -> float:
        return self.flexible * totals.ran / 1e6

    def cluster_kg(self, totals: Totals) -> float:
        rest = self.idle * totals.capacity + self.inflexible * totals.inflexible + self.flexible * totals.unfinished
        return self.batch_kg(totals) + rest / 1e6

    def saved(self, totals: Totals) -> tuple[float, float, float]:
        """In kg, and in percent of what batch work and the whole cluster would have emitted unshaped."""
        return Kilograms(self.flexible * totals.saved / 1e6, self.batch_kg(totals), self.cluster_kg(totals)).saving()


def power_per_unit(settings: Settings, history: History, hourly: HourlyRecord) -> PowerPerUnit:
    hours = hourly.hours[-FITTED_HOURS:] or range(1)
    capacity = float(gapless(hourly.capacity, hours).mean())
    inflexible = _used_share(history.inflexible_usage, history.inflexible_reserved, hours)
    flexible = _used_share(history.flexible_usage, history.flexible_reserved, hours)
    usage = float(
        (inflexible * gapless(hourly.inflexible, hours) + flexible * np.nan_to_num(hourly.ran.over(hours))).mean()
    )
    power = cluster_power(settings, history, capacity)
    slope = float(power.slope(usage))
    idle = max(float(power.watts(usage)) - slope * usage, 0.0) / capacity if capacity > 0 else 0.0
    pue = settings.power.pue
    return PowerPerUnit(pue * idle, pue * slope * inflexible, pue * slope * flexible, power.source == "measured")


def _used_share(usage: Hourly, reserved: Hourly, hours: range) -> float:
    used, asked = usage.over(hours), reserved.over(hours)
    both = np.isfinite(used + asked)
    return float(used[both].sum() / asked[both].sum()) if used[both].any() and asked[both].any() else 1.0
