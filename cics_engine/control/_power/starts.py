"""Which waiting work the windows have room for: it needs some in each window that it would run into."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive._pausing import LEAST_RUN_S, REDONE_S
from cics_engine.control._pending import Pending
from cics_engine.control._power.reserve import reserve_s
from cics_engine.control._power.windows import AS_LIKELY_AS_NOT, LIKELY, Windows
from cics_engine.control.workloads import NOTHING
from cics_engine.model.arrays import Floats, Mask
from cics_engine.spec.shaping import Slo

# A start takes a moment, and a stated length is seldom exact.
_STARTING_S, _OVERRUN = 120.0, 1.05
# Work that must end before a limit is meant to start this much earlier still, since room may be short.
_HURRY_S = 1800.0


def ahead_of(windows: Windows, pending: Pending) -> Pending:
    """The rows with how far each needs room, and brought forward where it could not wait for a limit's end."""
    now_s, may_pause = pending.now_s, _may_pause(pending)
    run_s = _run_s(pending) + windows.lag_s
    planned_by_s, can_sit_out = pending.planned_by_s, may_pause.copy()
    for crowded in windows.crowded(float(pending.rows.amount.sum())):
        is_caught = (planned_by_s + run_s > crowded.from_s) & (planned_by_s < crowded.until_s)
        ends_before_s = np.where(crowded.from_s - run_s >= now_s, crowded.from_s - run_s - _HURRY_S, now_s)
        sits_out_s = np.where(may_pause, np.minimum(planned_by_s - crowded.lost_s, crowded.from_s - LEAST_RUN_S), now_s)
        planned_by_s = np.where(is_caught, np.maximum(ends_before_s, sits_out_s).clip(min=now_s), planned_by_s)
        can_sit_out &= crowded.is_firm | (pending.due_s - now_s >= crowded.lost_s)
    needs_power_s = np.where(can_sit_out, np.minimum(run_s, LEAST_RUN_S + windows.lag_s), run_s)
    return replace(_brought_forward(pending, planned_by_s), needs_power_s=needs_power_s)


def with_reserve(pending: Pending, slo: Slo) -> Pending:
    """The rows with a part of their delay kept back for limits that have yet to be announced."""
    left_s = pending.lengths.left_s(_done_s(pending), quantile=AS_LIKELY_AS_NOT)
    return _brought_forward(pending, pending.planned_by_s - reserve_s(slo, left_s, _may_pause(pending)))


def _brought_forward(pending: Pending, planned_by_s: Floats) -> Pending:
    is_hurried = (planned_by_s < pending.planned_by_s) & (planned_by_s <= pending.now_s)
    return replace(
        pending,
        planned_by_s=np.minimum(planned_by_s, pending.planned_by_s),
        is_hurried=is_hurried if pending.is_hurried is None else is_hurried | pending.is_hurried,
    )


def _may_pause(pending: Pending) -> Mask:
    return np.zeros(len(pending), bool) if pending.rows.done_s is None else np.isfinite(pending.rows.done_s)


def _done_s(pending: Pending) -> Floats:
    return np.zeros(len(pending)) if pending.rows.done_s is None else np.nan_to_num(pending.rows.done_s)


def _run_s(pending: Pending) -> Floats:
    """For how long each row would run if it started now, and erring on the long side."""
    done_s = _done_s(pending)
    left_s = pending.lengths.left_s(done_s, quantile=LIKELY)
    if pending.is_due.any():
        left_s = np.where(pending.is_due, pending.lengths.left_s(done_s, quantile=AS_LIKELY_AS_NOT), left_s)
    return _STARTING_S + _OVERRUN * left_s + REDONE_S * (done_s > 0)


class PowerRoom:
    """The room that is left in the windows while one decision starts rows, by their index."""

    def __init__(self, windows: Windows, *, needs_power_s: Floats, due_s: Floats) -> None:
        self._windows, self._free = windows, windows.free
        self._reached = windows.from_s < windows.now_s + needs_power_s[:, None]
        """By row and window."""
        # A row that falls due before a window would only run into it all the later for being held.
        self._binding = self._reached & (windows.is_firm | (windows.from_s <= due_s[:, None]))

    def free_for(self, row: int, *, is_due: bool) -> float:
        """The most of the row that may start. Only a firm limit binds one that is due."""
        binding = self._binding[row] & self._windows.is_firm if is_due else self._binding[row]
        return float(self._free[binding].min(initial=np.inf))

    def take(self, row: int, amount: float) -> None:
        self._free[self._reached[row]] -= amount

    def lacking_until_s(self, amount: Floats, is_due: Mask) -> Floats:
        """For each row, the end of the last limit that has no room left for it. NaN where all have."""
        binding = self._binding & (self._windows.is_firm | ~is_due[:, None])
        lacking = binding & (self._free + NOTHING < amount[:, None])
        return np.asarray(np.fmax.reduce(np.where(lacking, self._windows.until_s, np.nan), axis=1))

    def firm_until_s(self, amount: Floats) -> Floats:
        """The same for the firm limits alone."""
        return self.lacking_until_s(amount, is_due=np.ones(len(amount), bool))
