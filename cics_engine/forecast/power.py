"""Power as a piecewise-linear function of usage (the paper's section III-A)."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from cics_engine.forecast.power_fit import fit_knots
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.spec.shaping import Settings

# Idle and busy watts: a vCPU's part of a 64-vCPU server that draws 130 to 450 W, and a 400 W data-centre accelerator.
CPU_WATTS = (2.0, 7.0)
GPU_WATTS = (60.0, 400.0)
# Long enough to see the whole range of load, short enough to follow a change of hardware.
FITTED_HOURS = 24 * 28
# Meters behind less of the load than this say too little about the rest.
LEAST_METERED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class ClusterPower:
    """A strictly rising line through knots, carried on straight past the first and the last."""

    knot_usage: Floats
    knot_watts: Floats
    source: str
    """`measured` or `default`."""

    @overload
    def watts(self, usage: float) -> float: ...
    @overload
    def watts(self, usage: Floats) -> Floats: ...
    def watts(self, usage: Any) -> Any:
        return _along(self.knot_usage, self.knot_watts, usage)[0]

    @overload
    def slope(self, usage: float) -> float: ...
    @overload
    def slope(self, usage: Floats) -> Floats: ...
    def slope(self, usage: Any) -> Any:
        """Watts for one more unit of usage: the paper's π."""
        return _along(self.knot_usage, self.knot_watts, usage)[1]

    @overload
    def usage_at(self, watts: float) -> float: ...
    @overload
    def usage_at(self, watts: Floats) -> Floats: ...
    def usage_at(self, watts: Any) -> Any:
        """The usage that draws this power. 0 where the idle cluster draws more."""
        return np.maximum(_along(self.knot_watts, self.knot_usage, watts)[0], 0.0)


def _along(xs: Floats, ys: Floats, x: Any) -> tuple[Any, Any]:
    segment = np.searchsorted(xs[1:-1], x, side="right")
    slope = (ys[segment + 1] - ys[segment]) / (xs[segment + 1] - xs[segment])
    return ys[segment] + slope * (x - xs[segment]), slope


def cluster_power(settings: Settings, history: History, capacity: float) -> ClusterPower:
    """From the power domains' meters, else from the cluster's, else the default curve."""
    meters = [meter for meter in (history.power_watts, *(d.watts for d in history.domains.values())) if meter]
    if meters:
        end = max(meter.hours.stop for meter in meters)
        hours = range(end - FITTED_HOURS, end)
        usage = _total_usage(history, hours)
        knots = _domain_knots(history, hours, usage) or fit_knots(usage, history.power_watts.over(hours))
        if knots:
            return ClusterPower(*knots, "measured")
    return default_power(settings, capacity)


def default_power(settings: Settings, capacity: float) -> ClusterPower:
    """A straight line from all units idle to all busy."""
    usual_idle, usual_busy = GPU_WATTS if settings.whole_units else CPU_WATTS
    idle, busy = settings.power.idle_watts_per_unit, settings.power.busy_watts_per_unit
    if idle is None:
        idle = usual_idle if busy is None else busy * usual_idle / usual_busy
    if busy is None:
        busy = idle + usual_busy - usual_idle
    span = max(capacity, 1.0)
    return ClusterPower(np.array([0.0, span]), idle * capacity + np.array([0.0, (busy - idle) * span]), "default")


def _total_usage(history: History, hours: range) -> Floats:
    """Reservations stand in only where usage is hardly known, since a fit to a mix of the two would suit neither."""
    usage = history.inflexible_usage.over(hours) + history.flexible_usage.over(hours)
    if np.isfinite(usage).sum() >= 24:
        return usage
    return history.inflexible_reserved.over(hours) + history.flexible_reserved.over(hours)


def _domain_knots(history: History, hours: range, cluster_usage: Floats) -> tuple[Floats, Floats] | None:
    """The paper's equation 1: each domain carries a fixed share λ of the cluster's usage.

    Machines with no meter, or with one that reads nonsense, are taken to behave like the rest.
    """
    usages = [domain.usage.over(hours) for domain in history.domains.values()]
    seen = np.isfinite(usages).any(axis=0)
    if not seen.any():
        return None
    # Over the same hours for all, so that a machine that was replaced and its successor do not both count in full.
    means = np.nansum(usages, axis=1) / seen.sum()
    whole = cluster_usage[seen & np.isfinite(cluster_usage)]
    total = max(means.sum(), whole.mean() if len(whole) else 0.0)
    fitted, metered = [], 0.0
    for domain, usage, mean in zip(history.domains.values(), usages, means, strict=True):
        if mean > 0 and (knots := fit_knots(usage, domain.watts.over(hours))):
            presence = np.isfinite(usage).sum() / seen.sum()
            fitted.append((knots[0] * presence * total / mean, knots[1] * presence))
            metered += mean / total
    if metered < LEAST_METERED_SHARE:
        return None
    corners = np.unique(np.concatenate([xs for xs, _ in fitted]).round(6))
    return corners, np.sum([_along(xs, ys, corners)[0] for xs, ys in fitted], axis=0) / metered
