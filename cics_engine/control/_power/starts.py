"""Which waiting work the windows have room for: it needs some in each window that it would run into."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive._pausing import LEAST_RUN_S, REDONE_S
from cics_engine.control._pending import Pending
from cics_engine.control._power.windows import LIKELY, Windows
from cics_engine.control.workloads import NOTHING
from cics_engine.model.arrays import Floats, Mask

# Work that is due waits for a firm limit only if it is more likely than not to run into it.
_AS_LIKELY_AS_NOT = 0.5
# A start takes a moment, and a stated length is seldom exact.
_STARTING_S, _OVERRUN = 120.0, 1.05
# Work that must end before a limit is meant to start this much earlier still, since room may be short.
_HURRY_S = 1800.0


def ahead_of(windows: Windows, pending: Pending) -> Pending:
    """The rows with how far each needs room, and brought forward where it could not wait for a limit's end."""
    rows, now_s = pending.rows, pending.now_s
    done_s = np.full(len(rows), np.nan) if rows.done_s is None else rows.done_s
    may_pause, done_s = np.isfinite(done_s), np.nan_to_num(done_s)
    left_s = pending.lengths.left_s(done_s, quantile=LIKELY)
    if pending.is_due.any():
        left_s = np.where(pending.is_due, pending.lengths.left_s(done_s, quantile=_AS_LIKELY_AS_NOT), left_s)
    run_s = _STARTING_S + _OVERRUN * left_s + REDONE_S * (done_s > 0) + windows.lag_s

    planned_by_s, can_sit_out = pending.planned_by_s, may_pause.copy()
    is_tight = (windows.free < rows.amount.sum()) & ~windows.is_active
    for limit in np.unique(windows.limit[is_tight]):
        own = windows.where(is_tight & (windows.limit == limit))
        from_s, until_s = float(own.from_s[0]), float(own.until_s[0])
        lost_s = until_s - from_s + REDONE_S
        is_caught = (planned_by_s + run_s > from_s) & (planned_by_s < until_s)
        ends_before_s = np.where(from_s - run_s >= now_s, from_s - run_s - _HURRY_S, -np.inf)
        sits_out_s = np.where(may_pause, np.minimum(planned_by_s - lost_s, from_s - LEAST_RUN_S), -np.inf)
        planned_by_s = np.where(is_caught, np.maximum(ends_before_s, sits_out_s).clip(min=now_s), planned_by_s)
        can_sit_out &= own.is_firm[0] | (pending.due_s - now_s >= lost_s)
    return replace(
        pending,
        planned_by_s=np.minimum(planned_by_s, pending.planned_by_s),
        needs_power_s=np.where(can_sit_out, np.minimum(run_s, LEAST_RUN_S + windows.lag_s), run_s),
        is_hurried=(planned_by_s < pending.planned_by_s) & (planned_by_s <= now_s),
    )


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
