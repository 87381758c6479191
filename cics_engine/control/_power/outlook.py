"""What power limits are expected to come to, and how much could be shed if one came."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.control._pending import Pending
from cics_engine.control._power.draw import Draw, staying
from cics_engine.control._power.shedding import NOTICING_S, Candidates
from cics_engine.control._power.windows import Windows, load_at, still_running
from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_engine.model._power import PowerLimit
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot


class Needs(NamedTuple):
    """The highest power during a limit, for four amounts of work. Each includes the one before."""

    lowest: float
    """With the services, and the work that can be neither paused nor held."""
    running: float
    """With all the work that runs now and is likely to last."""
    one_more: float
    """With the smallest piece of waiting work too."""
    waiting: float
    """With the waiting work too, as far as it fits the cluster."""


class LimitOutlook(NamedTuple):
    limit: PowerLimit
    is_enforced: bool
    needs: Needs
    with_margins: Needs
    """The limits that would leave room for each."""

    @property
    def expected_watts(self) -> float:
        """The highest power, from the work that is known."""
        if not self.is_enforced:
            return self.needs.waiting
        return max(self.needs.lowest, min(self.limit.watts, self.needs.waiting))


@dataclass(frozen=True)
class PowerOutlook:
    watts: float
    """What the cluster draws now."""
    is_measured: bool
    unlimited_watts: float
    """What it would draw if the work that waits for a limit ran too."""
    late: float
    """The work that is due, and waits for a firm limit."""
    room_now: float
    """The flexible room under the limits that have begun."""
    limits: tuple[LimitOutlook, ...]
    """Those of the snapshot in their order, and then the cap."""


def power_outlook(
    limits: Sequence[PowerLimit],
    windows: Windows,
    draw: Draw,
    snapshot: Snapshot,
    memory: Memory,
    *,
    max_backlog: float | None,
    pending: Pending,
    candidates: Candidates,
    decided: WorkloadDecisions,
    enforced: Windows | None,
) -> PowerOutlook:
    """The outlook after a decision, which has kept to the `enforced` ones of the windows."""
    running = float(staying(snapshot.running).sum())
    physical = max(snapshot.capacity - snapshot.inflexible_reserved, running)
    kept_out = pending.rows.amount * (decided.reason == Reason.POWER_LIMIT.value)
    may_add = np.inf if max_backlog is None else max(max_backlog - pending.rows.amount.sum(), 0.0)
    outlooks = []
    for index, limit in enumerate(limits):
        own = windows.where(windows.limit == index)
        if len(own):
            loads, hours = _loads(own, pending, candidates, physical=physical, may_add=may_add), own.hour.tolist()
        else:
            # A limit beyond the plan's reach has no window, and is judged by the services' highest hour.
            lasting = _unstoppable_at(limit, snapshot, memory, candidates, windows.now_s)
            loads, hours = [[lasting]] * len(Needs._fields), [int(draw.services.usage.argmax())]
        needs, with_margins = (
            Needs(*(_highest(draw, load, hours, margin=margin) for load in loads)) for margin in (0.0, 1.0)
        )
        is_enforced = enforced is not None and (not len(own) or index in enforced.limit)
        outlooks.append(LimitOutlook(limit, is_enforced, needs, with_margins))
    more = max(min(float(kept_out.sum()) - draw.stopping, physical - running), 0.0) * draw.services.flexible_share
    return PowerOutlook(
        watts=draw.watts_now,
        is_measured=snapshot.meter is not None,
        unlimited_watts=draw.watts_now + more * float(draw.power.slope(snapshot.inflexible_reserved + running)),
        late=float(kept_out @ pending.is_due),
        room_now=windows.room_now,
        limits=tuple(outlooks),
    )


def _loads(
    windows: Windows, pending: Pending, candidates: Candidates, *, physical: float, may_add: float
) -> list[list[float]]:
    """The flexible load in each window of one limit, for each of `Needs`. Pauses `may_add` so much backlog."""
    is_firm, amount = bool(windows.is_firm[0]), pending.rows.amount
    may_stop = candidates.amount * candidates.may_stop(is_firm=is_firm)
    ends_s = windows.now_s + candidates.left_s
    if not is_firm and np.isfinite(windows.until_s[0]):
        # Work that would fall due while it is paused resumes before the limit ends.
        may_stop *= candidates.may_lose_s >= windows.until_s[0] - windows.from_s[0]
    pausable = still_running(windows.from_s - windows.lag_s, ends_s, may_stop)
    lowest = np.maximum(windows.load - (pausable if is_firm else np.minimum(pausable, may_add)), 0.0)
    if not is_firm and pending.needs_power_s is not None and np.isfinite(windows.until_s[0]):
        # Work that cannot end before the limit gets in as it falls due.
        is_caught = windows.now_s + pending.needs_power_s > windows.from_s[0]
        is_due = pending.due_s < np.minimum(windows.from_s + HOUR_S, windows.until_s)[:, None]
        is_there = is_due & (pending.due_s + pending.needs_power_s > windows.from_s[:, None])
        lowest = np.minimum(lowest + (is_there & is_caught) @ amount, physical)
    running = np.maximum(windows.load, lowest)
    smallest = pending.rows.piece.min() if len(pending) else 0.0
    one_more, waiting = (np.clip(windows.load + more, running, physical) for more in (smallest, amount.sum()))
    return [each.tolist() for each in (lowest, running, one_more, waiting)]


def _unstoppable_at(limit: PowerLimit, snapshot: Snapshot, memory: Memory, work: Candidates, now_s: float) -> float:
    """The present work that is likely to run at a limit's start, and cannot be paused for it."""
    (load,) = load_at(np.array([limit.start_s]), snapshot, memory, now_s)
    pausable = work.amount @ (work.may_stop(is_firm=limit.firm) & (now_s + work.left_s > limit.start_s))
    return max(float(load - pausable), 0.0)


def _highest(draw: Draw, loads: Sequence[float], hours: Sequence[int], *, margin: float) -> float:
    return max(draw.watts(load, hour, margin=margin) for load, hour in zip(loads, hours, strict=True))


def sheddable_watts(
    notices_s: Sequence[float], draw: Draw, snapshot: Snapshot, memory: Memory, work: Candidates, now_s: float
) -> list[float]:
    """By how much a firm limit could lower the power at each notice, as work ends or is paused and none starts."""
    watts_now = draw.watts(float(staying(snapshot.running).sum()))
    loads = load_at(now_s + np.array(notices_s), snapshot, memory, now_s)
    paused = [work.amount @ ((work.grace_s + NOTICING_S <= each) & (work.left_s > each)) for each in notices_s]
    return [watts_now - draw.watts(left) for left in np.maximum(loads - paused, 0.0).tolist()]
