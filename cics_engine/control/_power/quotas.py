"""Bounds the quotas of tenants by the windows.

A quota cannot pick a pod, so all of a tenant's room is taken to go to its longest work.
"""

from typing import NamedTuple

import numpy as np

from cics_engine.adaptive._costs import RowLengths
from cics_engine.adaptive._memory import Memory
from cics_engine.control._pending import Pending
from cics_engine.control._power.lengths import LIKELY, left_s, lengths_of_running
from cics_engine.control._power.starts import PowerRoom
from cics_engine.control._power.windows import Windows
from cics_engine.model.arrays import Floats, Mask
from cics_engine.model.snapshot import Snapshot

# The index of the work that has not been seen, in `_Backlogs`.
_UNSEEN = -1


class BoundedQuotas(NamedTuple):
    quotas: Floats
    """By tenant."""
    lacking_until_s: Floats
    """By waiting row, the end of the last limit that has no room left for its tenant's work. Else NaN."""
    firm_until_s: Floats
    """The same for the firm limits alone."""


class _Backlogs(NamedTuple):
    """By tenant, and then once more for the work that has not been seen."""

    amount: Floats
    smallest_piece: Floats
    due_s: Floats
    needs_power_s: Floats


class _Served(NamedTuple):
    """By tenant."""

    given: Floats
    """The room for its backlog."""
    is_cut: Mask
    """Whether a limit lacks room for that backlog."""
    highest_quota: Floats


def floors_within(windows: Windows, snapshot: Snapshot, memory: Memory) -> Floats | None:
    """The floors, where due runs keep their room between waves only if a wave that began now would fit firm limits."""
    floors, running = snapshot.floors, snapshot.running
    if floors is None or snapshot.firm_floors is None or not (floors > snapshot.firm_floors).any():
        return floors
    lengths = lengths_of_running(running, memory, windows.now_s)
    wave_s = np.zeros(len(floors))
    np.maximum.at(wave_s, running.tenant, left_s(running, lengths, np.zeros(len(running)), snapshot) + windows.lag_s)
    room = PowerRoom(windows, needs_power_s=wave_s, due_s=np.full(len(floors), windows.now_s))
    kept = snapshot.firm_floors.copy()
    for tenant in np.flatnonzero(floors > kept).tolist():
        if room.free_for(tenant, is_due=True) >= floors[tenant]:
            kept[tenant] = floors[tenant]
            room.take(tenant, floors[tenant])
    return kept


def bounded_quotas(
    quotas: Floats, windows: Windows, pending: Pending, snapshot: Snapshot, *, usual: Floats, whole_units: bool
) -> BoundedQuotas:
    """The most urgent tenants get room first. What is left goes to work not yet seen, which has the `usual` lengths."""
    grains, backlogs = 1 if whole_units else 1000, _backlogs(pending, len(quotas), usual)
    room = PowerRoom(windows, needs_power_s=backlogs.needs_power_s, due_s=backlogs.due_s)
    is_due = backlogs.due_s <= pending.now_s
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, len(quotas))
    unused = np.maximum(quotas - used, 0.0)
    asked = np.minimum(unused, backlogs.amount[:_UNSEEN])
    served = _serve(asked, backlogs, room, is_due=is_due, grains=grains)

    spare, free = (unused - asked) * ~served.is_cut, room.free_for(_UNSEEN, is_due=False)
    if free < spare.sum():
        spare = np.floor(spare * max(free, 0.0) / max(spare.sum(), 1e-9) * grains) / grains
    # A tenant that may start nothing gets a quota of zero, or each pod that ended would let another in.
    is_shut = (served.given + spare == 0) & (served.is_cut | (free < 0))
    bounded = np.where(is_shut, 0.0, np.minimum(quotas, used + served.given + spare).clip(max=served.highest_quota))
    if snapshot.floors is not None:
        bounded = np.maximum(bounded, np.minimum(snapshot.floors, quotas))

    left_out = backlogs.amount - np.append(served.given, 0.0)
    tenant_of_row = pending.rows.tenant
    return BoundedQuotas(
        bounded,
        lacking_until_s=room.lacking_until_s(left_out, is_due)[tenant_of_row],
        firm_until_s=room.firm_until_s(left_out)[tenant_of_row],
    )


def _serve(asked: Floats, backlogs: _Backlogs, room: PowerRoom, *, is_due: Mask, grains: int) -> _Served:
    """Takes from the `room` what each tenant's backlog has `asked` for, the most urgent first."""
    count = len(asked)
    given, is_cut, highest_quota = np.zeros(count), np.zeros(count, bool), np.full(count, np.inf)
    for tenant in np.argsort(backlogs.due_s, kind="stable")[: np.isfinite(backlogs.due_s).sum()].tolist():
        free = room.free_for(tenant, is_due=is_due[tenant])
        is_cut[tenant] = free < asked[tenant] or free <= 0
        if not is_cut[tenant]:
            given[tenant] = asked[tenant]
        elif free >= backlogs.smallest_piece[tenant]:
            given[tenant] = _floored(free, grains)
            # Each of its short pods that ends makes room for a long one.
            highest_quota[tenant] = _floored(room.room_for(tenant), grains)
        room.take(tenant, given[tenant])
    return _Served(given, is_cut, highest_quota)


def _backlogs(pending: Pending, tenant_count: int, usual: Floats) -> _Backlogs:
    rows, count = pending.rows, tenant_count + 1
    smallest_piece, due_s, needs_power_s = np.full(count, np.inf), np.full(count, np.inf), np.zeros(count)
    np.minimum.at(smallest_piece, rows.tenant, rows.piece)
    np.minimum.at(due_s, rows.tenant, pending.due_s)
    np.maximum.at(needs_power_s, rows.tenant, np.inf if pending.needs_power_s is None else pending.needs_power_s)
    needs_power_s[_UNSEEN:] = RowLengths(usual[None], np.full(1, np.nan)).left_s(np.zeros(1), quantile=LIKELY)
    return _Backlogs(np.bincount(rows.tenant, rows.amount, count).astype(float), smallest_piece, due_s, needs_power_s)


def _floored(amount: float, grains: int) -> float:
    return float(np.floor(max(amount, 0.0) * grains + 1e-6)) / grains
