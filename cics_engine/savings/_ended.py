"""Work that has just ended, beside when it would have run without us."""

from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.backtest.scoring import hourly_mean
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Finished, Snapshot
from cics_engine.savings import holds, work
from cics_engine.savings.holds import Holds


@dataclass(frozen=True, eq=False)
class Ended:
    rows: Finished
    tenant_ids: Ints
    ready_s: Floats
    """When each would have started."""
    useful_s: Floats
    """How long it would have run, which leaves out what a pause makes it do again."""
    is_moved: Mask
    """Whether we changed when it ran, and all of that lies within `hours`."""
    hours: range

    @property
    def useful_unit_hours(self) -> Floats:
        return self.rows.amount * self.useful_s / HOUR_S

    def moved(self, chosen: Mask) -> Hourly:
        """The load that each hour would gain or lose if these rows ran as they would have without us."""
        rows, ready_s = self.rows.where(chosen), self.ready_s[chosen]
        without = hourly_mean(ready_s, ready_s + self.useful_s[chosen], rows.amount, self.hours)
        return Hourly(self.hours.start, without - hourly_mean(rows.started_s, rows.ended_s, rows.amount, self.hours))


def ended_in(snapshot: Snapshot, spans: Holds, kept_hours: range) -> Ended | None:
    """The snapshot's finished work that ran within the `kept_hours`, which end with the present one."""
    if not len(snapshot.finished):
        return None
    first_s, end_s = kept_hours.start * HOUR_S, kept_hours.stop * HOUR_S
    # The cluster's clocks may run ahead of ours.
    rows = replace(snapshot.finished, ended_s=np.minimum(snapshot.finished.ended_s, end_s))
    rows = rows.where((rows.amount > 0) & (rows.ended_s > np.maximum(rows.started_s, first_s)))
    if not len(rows):
        return None
    tenant_ids = work.tenant_ids(snapshot.tenants)[rows.tenant]
    # Without us a later wave would have come earlier by all that its run had lost, though it was never held itself.
    inherited_s = 0.0 if rows.inherited_s is None else rows.inherited_s
    ready_s = holds.unheld_start_s(spans, tenant_ids, rows.submitted_s + inherited_s, rows.started_s) - inherited_s
    was_paused = np.zeros(len(rows), bool) if rows.earlier_s is None else np.isnan(rows.earlier_s)
    return Ended(
        rows,
        tenant_ids,
        ready_s=ready_s,
        useful_s=np.maximum(rows.ended_s - rows.started_s - REDONE_S * was_paused, 0.0),
        # Work that reaches back beyond the kept hours cannot be replayed whole, so it earns nothing.
        is_moved=((ready_s < rows.started_s) | was_paused) & (ready_s >= first_s),
        hours=range(int(max(ready_s.min(), first_s) // HOUR_S), kept_hours.stop),
    )
