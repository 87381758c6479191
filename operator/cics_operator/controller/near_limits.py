"""Which of a ClusterShaping's power limits are near enough to change how its work is observed. Pure."""

from collections.abc import Sequence

from cics_engine.adaptive.plan import horizon
from cics_engine.control._power.windows import with_cap
from cics_engine.model._power import PowerLimit
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Settings

# Time for two rounds of pauses, each with a long grace period and a meter's lag.
_IMMINENT_S = 2 * HOUR_S


def is_imminent(limits: Sequence[PowerLimit], now_s: float) -> bool:
    """Whether work may be paused for one of them now."""
    return any(limit.start_s < now_s + _IMMINENT_S for limit in limits)


def has_firm_limit(settings: Settings, limits: Sequence[PowerLimit], now_s: float) -> bool:
    """Whether a firm one has begun, or is within the reach of a plan."""
    reach_s = now_s + horizon(settings) * HOUR_S
    return any(limit.firm and limit.start_s < reach_s for limit in limits)


def is_limited(settings: Settings, limits: Sequence[PowerLimit], now_s: float) -> bool:
    """Whether work may be paused for power now, be it for one of them or for the cap."""
    return is_imminent(with_cap(settings, limits), now_s)
