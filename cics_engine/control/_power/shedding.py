"""Pauses running work for a power limit: in time for its grace period, the cheapest first, and no more than needed."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pausing import LEAST_RUN_S, REDONE_S
from cics_engine.control._pending import Pending, due_s_of, lengths_of
from cics_engine.control._power.lengths import left_s
from cics_engine.control._power.own_quotas import wait_for_room_s
from cics_engine.control._power.windows import Windows, still_running
from cics_engine.control.workloads import NOTHING
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

NOTICING_S = 90.0
"""Time for a pass to come and write a pause, and for the work's controller to act on it."""
# A longer limit, or one without an end, is weighed as if it lasted this long.
_LONGEST_S = 12.0 * HOUR_S
# Work counts as dear once more for each such time, after the first, for which it would still run within the limit.
_SLOW_S = 60.0


@dataclass(frozen=True, eq=False)
class Candidates:
    """The rows of `Snapshot.pausable`, with what a pause of each takes and frees."""

    amount: Floats
    grace_s: Floats
    left_s: Floats
    """How much longer it is likely to run."""
    redone_s: Floats
    """The work that it would lose."""
    may_lose_s: Floats
    """How long it could be paused before it is due, less any wait to get its room back."""

    def lead_s(self, windows: Windows) -> Floats:
        """How long before a window each must be paused."""
        return _lead_s(windows, self.grace_s)

    def can_sit_out(self, length_s: float) -> Mask:
        """Which could be paused for this long without falling due."""
        return self.may_lose_s > min(length_s, _LONGEST_S) + REDONE_S + LEAST_RUN_S

    def yielding(self, windows: Windows) -> Floats:
        """By window of a firm limit, the load that could be paused in good time and wait for that limit's end."""
        amounts = np.zeros(len(windows))
        for limit in np.unique(windows.limit[windows.is_firm]):
            own = windows.limit == limit
            from_s, until_s = windows.from_s[own], windows.until_s[own]
            has_time = self.lead_s(windows) < from_s[0] - windows.now_s
            yielding = self.amount * (has_time & self.can_sit_out(until_s[0] - from_s[0]))
            amounts[own] = still_running(from_s - windows.lag_s, windows.now_s + self.left_s, yielding)
        return amounts

    def may_stop(self, *, is_firm: bool) -> Mask:
        """Work that would fall due at once is paused only for a firm limit."""
        return np.asarray(is_firm | (self.may_lose_s > REDONE_S + LEAST_RUN_S))


def _lead_s(windows: Windows, grace_s: Floats) -> Floats:
    return grace_s + NOTICING_S + windows.lag_s


def longest_lead_s(windows: Windows, grace_s: Floats | None) -> Floats | float:
    """How long before a window work with these grace periods may be paused, which is two rounds under a meter."""
    if grace_s is None:
        return windows.lag_s
    return _lead_s(windows, grace_s) * (2 if windows.lag_s else 1)


def candidates_of(slo: Slo, memory: Memory, snapshot: Snapshot, now_s: float) -> Candidates:
    work = snapshot.pausable
    due_s = due_s_of(slo, memory, work, snapshot.running, now_s)
    return Candidates(
        amount=work.amount,
        grace_s=np.zeros(len(work)) if work.grace_s is None else work.grace_s,
        left_s=left_s(work, lengths_of(work, memory, snapshot.running, now_s), work.done_s, snapshot),
        redone_s=np.minimum(work.done_s, REDONE_S),
        may_lose_s=due_s - now_s - wait_for_room_s(snapshot, memory, now_s)[work.tenant],
    )


def shed_until_s(windows: Windows, work: Candidates, paused: Mask) -> Floats:
    """For each row that is to be paused now, when it should resume. NaN for the rest, also if `paused` anyway.

    Where a meter leaves open how much a pause frees, the least that can be needed is paused a round earlier. The meter
    has then shown the rest before that must be paused.
    """
    lead_s = work.lead_s(windows)
    round_s = lead_s.min()
    until_s = np.full(len(paused), np.nan)
    is_unsure = windows.most_at_best > windows.most + NOTHING
    if is_unsure.any():
        is_early = is_unsure & (windows.from_s - windows.now_s >= round_s)
        hopeful = replace(windows, most=windows.most_at_best).where(is_early)
        until_s = _covering(hopeful, work, paused, lead_s=lead_s + round_s)
    rest_s = _covering(windows, work, paused | ~np.isnan(until_s), lead_s=lead_s)
    return np.where(np.isnan(until_s), rest_s, until_s)


def _covering(windows: Windows, work: Candidates, paused: Mask, *, lead_s: Floats) -> Floats:
    """Chooses the rows that cover each near window's excess, and pauses each of them `lead_s` ahead of it."""
    until_s, chosen = np.full(len(paused), np.nan), paused.copy()
    for window in np.flatnonzero(windows.from_s - windows.now_s < lead_s.max()).tolist():
        notice_s = windows.from_s[window] - windows.now_s
        reaches = work.left_s > notice_s - windows.lag_s
        excess = windows.load[window] - work.amount @ (chosen & reaches) - windows.most[window]
        rows = np.flatnonzero(reaches & ~chosen & work.may_stop(is_firm=windows.is_firm[window]) & (work.amount > 0))
        if excess <= NOTHING or not len(rows):
            continue
        loss = _loss(work, notice_s=notice_s, length_s=windows.until_s[window] - windows.from_s[window])
        rows = rows[_cheapest_cover(work.amount[rows], loss[rows], excess)]
        chosen[rows] = True
        rows = rows[notice_s < lead_s[rows]]
        until_s[rows] = _resumes_s(windows, window, work)[rows]
    return until_s


def making_way_until_s(windows: Windows, work: Candidates, pending: Pending, paused: Mask) -> Floats:
    """When each row should resume that is paused to give its room to held work, which cannot wait. Else NaN."""
    until_s = np.full(len(work.amount), np.nan)
    active = windows.where(windows.is_active)
    wanted = pending.rows.amount[np.argsort(pending.due_s, kind="stable")]
    if not (len(active) and len(wanted)):
        return until_s
    window = int((active.room - active.load).argmin())
    free = active.room[window] - active.load[window] + work.amount @ paused
    length_s = active.until_s[window] - active.now_s
    rows = np.flatnonzero(~paused & work.can_sit_out(length_s) & (work.amount > 0))
    most, needed = free + work.amount[rows].sum(), 0.0
    for amount in wanted.tolist():
        needed += amount if needed + amount <= most else 0.0
    if needed > max(free, 0.0) + NOTHING:
        loss = _loss(work, notice_s=0.0, length_s=length_s)
        rows = rows[_cheapest_cover(work.amount[rows], loss[rows], needed - free)]
        until_s[rows] = _resumes_s(active, window, work)[rows]
    return until_s


def _resumes_s(windows: Windows, window: int, work: Candidates) -> Floats:
    """At the end of the window's limit or, unless that is firm, as each row falls due."""
    due_s = np.full(len(work.amount), np.inf) if windows.is_firm[window] else windows.now_s + work.may_lose_s
    return np.minimum(float(windows.until_s[window]), due_s)


def _loss(work: Candidates, *, notice_s: float, length_s: float) -> Floats:
    """What a unit of each row loses for the room that it frees: the share of its remaining delay that is used up."""
    length_s = min(length_s, _LONGEST_S)
    used_up = (length_s + work.redone_s) / np.maximum(work.may_lose_s, 1.0)
    # Work that was about to end frees its room for only a part of the time.
    freed = np.clip((work.left_s - notice_s) / length_s, 0.01, 1.0)
    slowness = np.maximum((work.grace_s - notice_s) / _SLOW_S, 1.0)
    return np.asarray(used_up / freed * slowness)


def _cheapest_cover(amount: Floats, loss: Floats, excess: float) -> Ints:
    """Rows whose amounts add up to the excess, of which none can be spared. All of them if they fall short."""
    order = np.argsort(loss, kind="stable")
    count = int(amount[order].cumsum().searchsorted(excess - NOTHING))
    if count == len(order):
        return order
    first, others = order[:count], order[count:]
    # The last need only be large enough, so a small dear row may do better than a large cheap one.
    enough = others[amount[others] >= excess - NOTHING - amount[first].sum() - 1e-9]
    cover = np.append(first, enough[(amount[enough] * loss[enough]).argmin()])
    spare, kept = amount[cover].sum() - excess + NOTHING, []
    for row in cover[::-1].tolist():
        if amount[row] <= spare:
            spare -= amount[row]
        else:
            kept.append(row)
    return np.array(kept, np.int64)
