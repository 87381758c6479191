"""Which waiting work the windows have room for: it needs some in each window that it would run into."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive._pausing import LEAST_RUN_S, REDONE_S
from cics_engine.control._pending import Pending
from cics_engine.control._power.lengths import MEDIAN, left_s
from cics_engine.control._power.reserve import reserve_s
from cics_engine.control._power.shedding import longest_lead_s
from cics_engine.control._power.windows import Crowded, Windows
from cics_engine.control.workloads import NOTHING
from cics_engine.model.arrays import Floats, Mask
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

DUE_SOON_S = 300.0
"""During a limit, room is made for work this long before it falls due, so that it need not start on top of others."""
# Work that must end before a limit is meant to start this much earlier still, since room may be short.
_HURRY_S = 1800.0


def ahead_of(windows: Windows, pending: Pending, snapshot: Snapshot) -> Pending:
    """The rows with how far each needs room, and brought forward where it could not wait for a limit's end."""
    now_s, can_sit_out = pending.now_s, _may_pause(pending)
    run_s = _run_s(pending, snapshot) + windows.lag_s
    for crowded in windows.crowded(float(pending.rows.amount.sum())):
        pending = _brought_forward(pending, _latest_starts_s(pending, run_s, crowded))
        can_sit_out &= crowded.is_firm | (pending.due_s - now_s >= crowded.lost_s)
    if windows.is_active.any():
        pending = pending.hurrying(pending.due_s < now_s + DUE_SOON_S)
    # Work that will be paused for a limit starts only if it can run for a while before that.
    until_stopped_s = LEAST_RUN_S + longest_lead_s(windows, pending.rows.grace_s)
    return replace(pending, needs_power_s=np.where(can_sit_out, np.minimum(run_s, until_stopped_s), run_s))


def _latest_starts_s(pending: Pending, run_s: Floats, crowded: Crowded) -> Floats:
    """When each row should start at the latest, given a limit that has no room for it."""
    planned_s, now_s = pending.planned_by_s, pending.now_s
    would_run_into_it = (planned_s + run_s > crowded.from_s) & (planned_s < crowded.until_s)
    # It can keep clear by ending before the limit, or by starting with enough delay left to be paused through it.
    to_end_before_s = crowded.from_s - run_s - _HURRY_S
    to_sit_out_s = np.minimum(planned_s - crowded.lost_s, crowded.from_s - LEAST_RUN_S)
    latest_s = np.where(_may_pause(pending), np.maximum(to_end_before_s, to_sit_out_s), to_end_before_s)
    return np.where(would_run_into_it, np.maximum(latest_s, now_s), planned_s)


def with_reserve(pending: Pending, slo: Slo) -> Pending:
    """The rows with a part of their delay kept back for limits that have yet to be announced."""
    run_s = pending.lengths.left_s(_done_s(pending), quantile=MEDIAN)
    return _brought_forward(pending, pending.planned_by_s - reserve_s(slo, run_s, _may_pause(pending)))


def _brought_forward(pending: Pending, planned_by_s: Floats) -> Pending:
    must_start = (planned_by_s < pending.planned_by_s) & (planned_by_s <= pending.now_s)
    earliest_s = np.minimum(planned_by_s, pending.planned_by_s)
    return replace(pending, planned_by_s=earliest_s).hurrying(must_start)


def _may_pause(pending: Pending) -> Mask:
    return np.zeros(len(pending), bool) if pending.rows.done_s is None else np.isfinite(pending.rows.done_s)


def _done_s(pending: Pending) -> Floats:
    return np.zeros(len(pending)) if pending.rows.done_s is None else np.nan_to_num(pending.rows.done_s)


def _run_s(pending: Pending, snapshot: Snapshot) -> Floats:
    """For how long each row would run if it started now."""
    done_s = _done_s(pending)
    run_s = left_s(pending.rows, pending.lengths, done_s, snapshot)
    if pending.is_due.any():
        run_s = np.where(pending.is_due, left_s(pending.rows, pending.lengths, done_s, snapshot, MEDIAN), run_s)
    return run_s + REDONE_S * (done_s > 0)


class PowerRoom:
    """The room that is left in the windows while one decision starts rows, by their index."""

    def __init__(self, windows: Windows, *, needs_power_s: Floats, due_s: Floats) -> None:
        self._windows, self._free = windows, windows.free
        self._has_begun = np.isin(windows.limit, windows.limit[windows.is_active])
        self._reached = windows.from_s < windows.now_s + needs_power_s[:, None]
        """By row and window."""
        # A row that falls due before a window would only run into it all the later for being held.
        self._binding = self._reached & (windows.is_firm | (windows.from_s <= due_s[:, None]))

    def free_for(self, row: int, *, is_due: bool) -> float:
        """The most of the row that may start. One that is due is bound only by firm limits, and may cause pauses."""
        if not is_due:
            return float(self._free[self._binding[row]].min(initial=np.inf))
        binding = self._binding[row] & self._windows.is_firm
        return float((self._free + self._windows.yielding)[binding].min(initial=np.inf))

    def room_for(self, row: int) -> float:
        """The least room of the windows that bind the row, were they empty."""
        return float(self._windows.room[self._binding[row]].min(initial=np.inf))

    def waits_for_later_limit(self, row: int, amount: float) -> bool:
        """Whether one that has not begun lacks room for the row, so that room which comes free now is of no use."""
        return bool((self._binding[row] & ~self._has_begun & (self._free + NOTHING < amount)).any())

    def take(self, row: int, amount: float) -> None:
        self._free[self._reached[row]] -= amount

    def lacking_until_s(self, amount: Floats, is_due: Mask) -> Floats:
        """For each row, the end of the last limit that has no room left for it. NaN where all have."""
        binding = self._binding & (self._windows.is_firm | ~is_due[:, None])
        free = self._free + self._windows.yielding * is_due[:, None]
        lacking = binding & (free + NOTHING < amount[:, None])
        return np.asarray(np.fmax.reduce(np.where(lacking, self._windows.until_s, np.nan), axis=1))

    def firm_until_s(self, amount: Floats) -> Floats:
        """For each row, the end of the last firm limit that would have no room left for it, were it due."""
        return self.lacking_until_s(amount, is_due=np.ones(len(amount), bool))
