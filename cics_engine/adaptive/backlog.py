"""Waiting work in groups, each of which can only be let in as a whole."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.adaptive.lengths import BINS, MEAN_HOURS
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

# The groups in a queue's line. With a day's delay, each spans about three hours of submissions.
_PLACES = 8


@dataclass(frozen=True, eq=False)
class Backlog:
    """By tenant and by place in its line. A quota has no order, so all of a tenant's work is one group."""

    tenants: Ints
    """Those with waiting work."""
    mixes: Floats
    """Cores by tenant, place and bin of length."""
    hours_left: Floats
    """Until the group's first deadline. Infinity for an empty place."""
    headroom: Floats | None = None
    """What each tenant's own quota lets it start now."""


def is_strained(slo: Slo, history: History, hour: int) -> bool:
    """Whether the last 24 hours were in breach. A cautious day costs less than a week's pause."""
    day = range(hour - 24, hour)
    late, load = np.nansum([history.late.over(day), history.flexible_reserved.over(day)], axis=1)
    return bool(late > slo.violation_probability * load)


def grouped_backlog(snapshot: Snapshot, probabilities: Floats, patience: float, now_s: float) -> Backlog:
    """Groups the waiting work. `probabilities` is by row and bin of length, and `patience` is in seconds."""
    waiting = snapshot.waiting
    present = np.bincount(waiting.tenant) > 0
    tenants, group = np.flatnonzero(present), (present.cumsum() - 1)[waiting.tenant]
    places = _PLACES if snapshot.ordered else 1
    if snapshot.ordered:
        # Cut at fixed times, so that the groups do not change as the clock moves.
        span_s = patience / (places - 1)
        age = (now_s // span_s - waiting.submitted_s // span_s).astype(int)
        group = group * places + np.clip(places - 1 - age, 0, places - 1)
    count = len(tenants) * places
    cells = (group[:, None] * BINS + np.arange(BINS)).ravel()
    per_cell = np.bincount(cells, (probabilities * waiting.amount[:, None]).ravel(), count * BINS).astype(float)
    deadline_s = np.full(count, np.inf)
    np.minimum.at(deadline_s, group, np.minimum(waiting.submitted_s + patience, waiting.due_s))
    mixes, hours_left = per_cell.reshape(-1, places, BINS), ((deadline_s - now_s) / HOUR_S).reshape(-1, places)
    if snapshot.ceilings is None:
        return Backlog(tenants, mixes, hours_left)

    # Work that exceeds a team's own quota goes through it in waves, and the last wave must still be on time.
    ceilings = np.maximum(snapshot.ceilings[tenants], 1e-9)
    ahead, work = mixes.sum(axis=2).cumsum(axis=1), (mixes @ MEAN_HOURS).cumsum(axis=1)
    waves = np.maximum(ahead / ceilings[:, None] - 1, 0.0)
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, len(snapshot.tenants))[tenants]
    return Backlog(tenants, mixes, hours_left - waves * work / np.maximum(ahead, 1e-9), np.maximum(ceilings - used, 0))


if not TYPE_CHECKING:
    __getattr__ = old_names(
        __name__, backlog_of="_deprecated.renamed:backlog_of", patience_s="adaptive._deadlines:longest_wait_s"
    )
