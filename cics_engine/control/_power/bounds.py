"""Bounds what a strategy allows by the windows."""

from dataclasses import replace

import numpy as np

from cics_engine.control._allowance import Allowance
from cics_engine.control._pending import Pending
from cics_engine.control._power.windows import Windows
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.curve import Curve
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


def unshaped_allowance(settings: Settings, snapshot: Snapshot) -> Allowance:
    """More than all the work asks for, for when only power holds any."""
    room = usable_capacity(settings, replace(snapshot, autoscaled=True)) - snapshot.inflexible_reserved
    return Allowance.of_curve(Curve(), budget=room, room=room)


def bounded_allowance(allowance: Allowance, windows: Windows, pending: Pending, *, running: float) -> Allowance:
    """The allowance cut to the limits that have begun. A curve without prices is raised for work that is hurried."""
    floor, ceiling, most = allowance.floor, allowance.ceiling, windows.room_now
    if allowance.plan is None and pending.is_hurried is not None and pending.is_hurried.any():
        hurried = running + float(pending.rows.amount @ pending.is_hurried)
        floor = ceiling = max(floor, min(hurried, allowance.room))
    return replace(
        allowance, floor=min(floor, most), ceiling=min(ceiling, most), room=min(allowance.room, most), windows=windows
    )


def bounded_curve(curve: Curve, windows: Windows) -> Curve:
    """With no more room in any hour than its lowest window. The present hour's is the room now."""
    shown = windows.where((windows.hour < len(curve)) & (windows.is_active | (windows.hour > 0)))
    flexible = curve.flexible.copy()
    np.minimum.at(flexible, shown.hour, np.maximum(shown.room, 0.0))
    return replace(curve, vcc=curve.vcc - (curve.flexible - flexible), flexible=flexible)
