"""Which of a ClusterShaping's power limits are near enough to change how its work is observed. Pure."""

import math
from collections.abc import Sequence

from cics_engine.adaptive.plan import horizon
from cics_engine.model._power import PowerLimit
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Settings


def imminent(limits: Sequence[PowerLimit], now_s: float) -> list[PowerLimit]:
    """Those for which work may be paused now, which is up to the longest grace period and a meter's lag ahead."""
    return [limit for limit in limits if limit.start_s < now_s + HOUR_S]


def has_firm_limit(settings: Settings, limits: Sequence[PowerLimit], now_s: float) -> bool:
    """Whether a firm one has begun, or is within the reach of a plan."""
    reach_s = now_s + horizon(settings) * HOUR_S
    return any(limit.firm and limit.start_s < reach_s for limit in limits)


def limited_until_s(settings: Settings, limits: Sequence[PowerLimit], now_s: float) -> float:
    """The end of the imminent ones, or 0 if there is none. Infinity under a cap."""
    if settings.power.cap_watts is not None and settings.power.enforce_cap:
        return math.inf
    return max((limit.end_s for limit in imminent(limits, now_s)), default=0.0)
