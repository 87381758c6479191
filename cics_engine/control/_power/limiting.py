"""The power limits' part in one decision."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cics_engine.control import due
from cics_engine.control._pending import Pending
from cics_engine.control._power import excuses
from cics_engine.control._power.draw import Draw, draw_of
from cics_engine.control._power.outlook import PowerOutlook, power_outlook
from cics_engine.control._power.shedding import Candidates, candidates_of, making_way_until_s, shed_until_s
from cics_engine.control._power.windows import Windows, limits_of, windows_of
from cics_engine.control.slo import BREACH_REASON
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_engine.model._power import PowerLimit
from cics_engine.model.history import History
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Limiting:
    """A cluster that has power limits, at one moment."""

    settings: Settings
    snapshot: Snapshot
    limits: tuple[PowerLimit, ...]
    draw: Draw
    windows: Windows
    candidates: Candidates

    @classmethod
    def of(cls, settings: Settings, state: State, history: History, snapshot: Snapshot, now_s: float) -> Self | None:
        """None for a cluster that has none."""
        if not (limits := limits_of(settings, snapshot)):
            return None
        draw = draw_of(settings, history, snapshot, state.correction, now_s)
        windows = windows_of(limits, draw, snapshot, state.adaptive, now_s)
        return cls(
            settings, snapshot, limits, draw, windows, candidates_of(settings.slo, state.adaptive, snapshot, now_s)
        )

    def binding(self, paused: Cause | None) -> Windows | None:
        """The windows that hold work. A pause lifts them all, but one for a breach of the SLO leaves the firm ones."""
        if not self.snapshot.may_hold or self.snapshot.capacity <= 0 or (paused and paused.reason != BREACH_REASON):
            return None
        return self.windows.where(self.windows.is_firm) if paused else self.windows

    def with_pauses(self, decided: WorkloadDecisions, windows: Windows, pending: Pending) -> WorkloadDecisions:
        """The record with the pauses that these windows need, beside those that it has for carbon."""
        if not len(self.snapshot.pausable):
            return decided
        for_carbon_s = decided.pauses_until_s
        for_carbon_s = np.full(len(self.snapshot.pausable), np.nan) if for_carbon_s is None else for_carbon_s
        until_s = np.fmax(for_carbon_s, shed_until_s(windows, self.candidates, paused=~np.isnan(for_carbon_s)))
        # A quota would give the room to any pod, and not to the one for which it was made.
        if self.snapshot.by_workload:
            soon_s = windows.now_s + self.candidates.lead_s(windows).max()
            due_soon = pending.where((decided.reason == Reason.POWER_LIMIT.value) & (pending.due_s < soon_s))
            making_way_s = making_way_until_s(windows, self.candidates, due_soon, paused=~np.isnan(until_s))
            until_s = np.fmax(until_s, making_way_s)
        shed = np.isnan(for_carbon_s) & ~np.isnan(until_s)
        if windows.is_firm.any():
            return replace(decided, pauses_until_s=until_s, shed=shed)
        return replace(decided, pauses_until_s=due.within_backlog(self.settings.slo, self.snapshot, until_s), shed=shed)

    def outlook(self, pending: Pending, decided: WorkloadDecisions, enforced: Windows | None) -> PowerOutlook:
        return power_outlook(
            self.limits,
            self.windows,
            self.draw,
            self.snapshot,
            pending=pending,
            candidates=self.candidates,
            decided=decided,
            enforced=enforced,
        )

    def noted(self, state: State, decided: WorkloadDecisions) -> State:
        """The state with what the meter has taught, and with this moment if a firm limit keeps work waiting in it."""
        is_waiting = self.windows.is_firm.any() and (decided.reason == Reason.POWER_LIMIT.value).any()
        excused = excuses.with_moment(state.excused, self.windows.now_s) if is_waiting else state.excused
        return replace(state, correction=self.draw.correction, excused=excused)
