"""The checks that a curve passes before it is used. They start again from the spec, not from the programme."""

import numpy as np

from cics_engine.forecast.load import LoadForecast
from cics_engine.forecast.power import ClusterPower
from cics_engine.model.curve import Curve
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import Settings

UNSAFE_CURVE = "UnsafeCurve"


def unsafe(settings: Settings, curve: Curve, load: LoadForecast, power: ClusterPower, capacity: float) -> Cause | None:
    fault = _fault(settings, curve, load, power, capacity)
    return Cause(UNSAFE_CURVE, f"the planned curve was rejected: {fault}") if fault else None


def _fault(settings: Settings, curve: Curve, load: LoadForecast, power: ClusterPower, capacity: float) -> str | None:
    hours, vcc = len(load.ratio), curve.vcc
    if len(curve) != hours or not np.isfinite(vcc).all():
        return f"it has {np.isfinite(vcc).sum()} finite values for {hours} hours"
    tolerance = 1e-6 * max(capacity, 1.0)
    usage = vcc / load.ratio - load.inflexible
    floor = settings.curve.floor * load.tau / hours
    if vcc.max() > capacity + tolerance:
        return f"it reaches {vcc.max():,.1f}, above the capacity of {capacity:,.1f}"
    if usage.min() < floor - tolerance:
        return f"it leaves {usage.min():,.1f} for flexible work in one hour, below the floor of {floor:,.1f}"
    if vcc.sum() < load.theta - hours * tolerance:
        return f"it sums to {vcc.sum():,.0f}, below the day's need of {load.theta:,.0f}"
    if usage.sum() < load.flexible - hours * tolerance:
        return f"it leaves {usage.sum():,.0f} for the day's flexible work, which is forecast at {load.flexible:,.0f}"
    if step := settings.curve.max_step:
        allowed = max(step, 1.0) if settings.whole_units else step
        if (jump := np.abs(np.diff(vcc)).max()) > allowed + tolerance:
            return f"it steps by {jump:,.1f}, above curve.maxStep of {step:,.1f}"
    if cap := settings.power.cap_watts:
        # A fraction of a unit that rounding added is of no use to any pod.
        usable = np.where(usage * load.ratio < 1, 0.0, usage) if settings.whole_units else usage
        if (highest := float((load.inflexible_high + usable).max())) > power.usage_at(cap) + tolerance:
            return f"it may draw {power.watts(highest):,.0f} W, above power.capWatts of {cap:,.0f}"
    return None
