"""Bounds what a strategy allows, and the limits of tenants, by the windows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive._costs import RowLengths
from cics_engine.control._allowance import Allowance
from cics_engine.control._pending import Pending
from cics_engine.control._power.starts import PowerRoom
from cics_engine.control._power.windows import LIKELY, Windows
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


def unshaped_allowance(settings: Settings, snapshot: Snapshot) -> Allowance:
    """All that the cluster can run, for when only power holds work."""
    room = max(usable_capacity(settings, snapshot), snapshot.capacity) - snapshot.inflexible_reserved
    return Allowance.of_curve(Curve(), budget=max(room, 0.0), room=room)


def bounded_allowance(allowance: Allowance, windows: Windows, pending: Pending, *, running: float) -> Allowance:
    """Within the limits that have begun. Where only a curve holds work, that makes room for what is brought forward."""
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


class BoundedLimits(NamedTuple):
    limits: Floats
    """By tenant."""
    lacking_until_s: Floats
    """By waiting row, the end of the last limit that has no room left for its tenant's work. Else NaN."""
    firm_until_s: Floats
    """The same for the firm limits alone."""


def bounded_limits(
    limits: Floats, windows: Windows, pending: Pending, snapshot: Snapshot, *, usual: Floats, whole_units: bool
) -> BoundedLimits:
    """The tenants' limits within the windows.

    A quota cannot pick a pod, so all of a tenant's room is taken to go to its longest work. The most urgent go first.
    """
    count, rows = len(limits), pending.rows
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, count)
    waiting = np.bincount(rows.tenant, rows.amount, count)
    due_s, needs_power_s = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(due_s, rows.tenant, pending.due_s)
    np.maximum.at(needs_power_s, rows.tenant, np.inf if pending.needs_power_s is None else pending.needs_power_s)
    (typical_s,) = RowLengths(usual[None], np.full(1, np.nan)).left_s(np.zeros(1), quantile=LIKELY)
    seen = PowerRoom(windows, needs_power_s=np.append(needs_power_s, typical_s), due_s=np.append(due_s, np.inf))

    grains = 1 if whole_units else 1000
    more = np.maximum(limits - used, 0.0)
    asked, given = np.minimum(more, waiting), np.zeros(count)
    is_cut = np.zeros(count, bool)
    for tenant in np.argsort(due_s, kind="stable")[: np.count_nonzero(due_s < np.inf)].tolist():
        free = seen.free_for(tenant, is_due=due_s[tenant] <= pending.now_s)
        given[tenant] = np.floor(np.clip(free, 0.0, asked[tenant]) * grains + 1e-6) / grains
        is_cut[tenant] = free < asked[tenant] or free <= 0
        seen.take(tenant, given[tenant])

    # What is left is spare room for work that has not been seen, which is taken to be of the usual lengths.
    spare, free = (more - asked) * ~is_cut, seen.free_for(count, is_due=False)
    if free < spare.sum():
        spare = np.floor(spare * max(free, 0.0) / max(spare.sum(), 1e-9) * grains) / grains
    # A tenant that may start nothing gets no limit at all, or each pod that ended would let another in.
    is_shut = (given + spare == 0) & (is_cut | (free < 0))
    bounded = np.where(is_shut, 0.0, np.minimum(limits, used + given + spare))
    if snapshot.floors is not None:
        bounded = np.maximum(bounded, np.minimum(snapshot.floors, limits))
    left_out = np.append(waiting - given, 0.0)
    return BoundedLimits(
        bounded,
        lacking_until_s=seen.lacking_until_s(left_out, np.append(due_s, np.inf) <= pending.now_s)[rows.tenant],
        firm_until_s=seen.firm_until_s(left_out)[rows.tenant],
    )
