"""The room that inflexible load, capacity and power leave for flexible work in the coming hours."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive import _services
from cics_engine.forecast.power import cluster_power
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Room:
    """Reservations, hour by hour."""

    inflexible: Floats
    flexible: Floats
    """The most that flexible work may reserve."""
    capped: bool
    """Whether power limits it. Running work that overfills the machines harms nobody; running over a cap does."""
    inflexible_usage: Floats
    usage_per_reserved: float
    """Of flexible work."""


def room_for(settings: Settings, history: History, snapshot: Snapshot, hours: range) -> Room:
    services = _services.services_over(history, snapshot, hours)
    flexible = np.maximum(usable_capacity(settings, snapshot) - services.reserved, 0.0)
    cap_watts, granted_watts = settings.power.cap_watts, snapshot.grant.peak_watts if snapshot.grant else None
    capped = cap_watts is not None or granted_watts is not None
    if capped:
        power = cluster_power(settings, history, snapshot.capacity)
        spare = np.full(len(hours), np.inf)
        if cap_watts is not None:
            spare = power.usage_at(cap_watts) - services.usage - services.margin(settings.power.cap_probability)
        if granted_watts is not None:
            spare = np.minimum(spare, power.usage_at(granted_watts) - services.usage)
        flexible = np.clip(spare / services.flexible_share, 0.0, flexible)
    return Room(services.reserved, flexible, capped, services.usage, services.flexible_share)
