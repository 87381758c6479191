"""The power limits' part in one decision."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.control import due
from cics_engine.control._pending import Pending
from cics_engine.control._power import excuses
from cics_engine.control._power.draw import Draw, draw_of
from cics_engine.control._power.outlook import PowerOutlook, power_outlook
from cics_engine.control._power.shedding import Candidates, candidates_of, making_way_until_s, shed_until_s
from cics_engine.control._power.starts import DUE_SOON_S
from cics_engine.control._power.windows import Windows, windows_of, with_cap
from cics_engine.control.slo import BREACH_REASON
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_engine.model._power import PowerLimit
from cics_engine.model.arrays import Floats, Mask
from cics_engine.model.history import History
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Limiting:
    """A cluster that has power limits, at one moment."""

    settings: Settings
    snapshot: Snapshot
    memory: Memory
    limits: tuple[PowerLimit, ...]
    draw: Draw
    windows: Windows
    candidates: Candidates

    @classmethod
    def of(cls, settings: Settings, state: State, history: History, snapshot: Snapshot, now_s: float) -> Self | None:
        """None for a cluster that has none."""
        if not (limits := with_cap(settings, snapshot.power_limits)):
            return None
        draw = draw_of(settings, history, snapshot, state.correction, now_s)
        windows = windows_of(limits, draw, snapshot, state.adaptive, now_s)
        candidates = candidates_of(settings.slo, state.adaptive, snapshot, now_s)
        windows = replace(windows, yielding=candidates.yielding(windows))
        return cls(settings, snapshot, state.adaptive, limits, draw, windows, candidates)

    def binding(self, paused: Cause | None) -> Windows | None:
        """The windows that hold work. A pause lifts them all, but one for a breach of the SLO leaves the firm ones."""
        if not self.snapshot.may_hold or self.snapshot.capacity <= 0 or (paused and paused.reason != BREACH_REASON):
            return None
        return self.windows.where(self.windows.is_firm) if paused else self.windows

    def could_be_reached(self, windows: Windows) -> bool:
        """Whether any of these leaves less than the cluster could run."""
        snapshot = self.snapshot
        most = np.inf if snapshot.autoscaled else snapshot.capacity - snapshot.inflexible_reserved
        return bool((windows.room < max(most, snapshot.running.amount.sum())).any())

    def with_pauses(self, decided: WorkloadDecisions, windows: Windows, pending: Pending) -> WorkloadDecisions:
        """The record with the pauses that these windows need, beside those that it has for carbon."""
        snapshot = self.snapshot
        if not len(snapshot.pausable):
            return decided
        until_s = np.full(len(snapshot.pausable), np.nan) if decided.pauses_until_s is None else decided.pauses_until_s
        for_carbon = ~np.isnan(until_s)
        until_s = np.fmax(until_s, self._pauses_s(windows.where(windows.is_firm), decided, pending, paused=for_carbon))

        # A limit that is not firm gives way to `slo.maxBacklog`, which would only start the work again.
        soft_s = self._pauses_s(windows.where(~windows.is_firm), decided, pending, paused=~np.isnan(until_s))
        within_s = due.within_backlog(self.settings.slo, snapshot, np.fmax(until_s, soft_s))
        until_s = until_s if within_s is None else np.fmax(until_s, within_s)
        return replace(decided, pauses_until_s=until_s, shed=~for_carbon & ~np.isnan(until_s))

    def _pauses_s(self, windows: Windows, decided: WorkloadDecisions, pending: Pending, *, paused: Mask) -> Floats:
        until_s = shed_until_s(windows, self.candidates, paused)
        # A quota would give the room to any pod, and not to the one for which it was made.
        if not (self.snapshot.by_workload and windows.is_active.any()):
            return until_s
        is_due_soon = (decided.reason == Reason.POWER_LIMIT.value) & (pending.due_s < windows.now_s + DUE_SOON_S)
        waits_for_no_other = decided.latest_start_s <= windows.until_s[windows.is_active].max()
        wanting = pending.where(is_due_soon & waits_for_no_other)
        return np.fmax(until_s, making_way_until_s(windows, self.candidates, wanting, paused | ~np.isnan(until_s)))

    def outlook(self, pending: Pending, decided: WorkloadDecisions, enforced: Windows | None) -> PowerOutlook:
        return power_outlook(
            self.limits,
            self.windows,
            self.draw,
            self.snapshot,
            self.memory,
            max_backlog=self.settings.slo.max_backlog,
            pending=pending,
            candidates=self.candidates,
            decided=decided,
            enforced=enforced,
        )

    def noted(self, state: State, decided: WorkloadDecisions, pending: Pending) -> State:
        """The state with what the meter has taught, and with this moment if a firm limit is making work late."""
        is_making_late = (decided.latest_start_s > pending.due_s).any()
        excused = excuses.with_moment(state.excused, self.windows.now_s) if is_making_late else state.excused
        return replace(state, correction=self.draw.correction, excused=excused)
