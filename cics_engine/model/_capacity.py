"""How much of a cluster held work may be released into."""

import math

from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

# Work arrives between two plans too.
_GROWTH_MARGIN = 1.5


def usable_capacity(settings: Settings, snapshot: Snapshot) -> float:
    """The capacity less the headroom or, for a cluster that grows on demand, more than all its work asks for."""
    capacity = snapshot.capacity
    if snapshot.autoscaled and capacity > 0:
        demand = snapshot.inflexible_reserved + snapshot.running.amount.sum() + snapshot.waiting.amount.sum()
        # In doublings, so that the curve does not move with every pod.
        return capacity * 2.0 ** math.ceil(math.log2(max(_GROWTH_MARGIN * demand / capacity, 1.0)))
    headroom = settings.headroom * capacity
    # Part of a GPU is of no use to a service, and would keep a whole one idle.
    return capacity - (math.floor(headroom + 1e-9) if settings.whole_units else headroom)
