"""Waiting work in lots, each of which can only be let in as a whole."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.lengths import BINS, MEAN_HOURS
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Slo

_PLACES = 8
# Lengths and arrivals are guesses, so plans leave this much of `slo.maxDelay` unused.
_MARGIN_S = 2.0 * HOUR_S
_MARGIN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Backlog:
    """By tenant and by place in its line. A quota has no order, so all of a tenant's work is one lot."""

    tenants: Ints
    """Those with waiting work."""
    mixes: Floats
    hours_left: Floats
    """Until the lot's first deadline. Infinity for an empty place."""
    headroom: Floats | None = None
    """What each tenant's own quota lets it start now."""


def patience_s(slo: Slo) -> float:
    """The longest wait that a plan allows."""
    max_delay_s = slo.max_delay.total_seconds()
    return max_delay_s - min(_MARGIN_S, _MARGIN_SHARE * max_delay_s)


def backlog_of(snapshot: Snapshot, chances: Floats, slo: Slo, now_s: float) -> Backlog:
    waiting, patience = snapshot.waiting, patience_s(slo)
    present = np.bincount(waiting.tenant) > 0
    tenants, lot = np.flatnonzero(present), (present.cumsum() - 1)[waiting.tenant]
    places = _PLACES if snapshot.ordered else 1
    if snapshot.ordered:
        # Cut at fixed times, so that the lots do not change as the clock moves.
        span_s = patience / (places - 1)
        age = (now_s // span_s - waiting.submitted_s // span_s).astype(int)
        lot = lot * places + np.clip(places - 1 - age, 0, places - 1)
    count = len(tenants) * places
    cells = (lot[:, None] * BINS + np.arange(BINS)).ravel()
    mixes = np.bincount(cells, (chances * waiting.amount[:, None]).ravel(), count * BINS)
    deadline_s = np.full(count, np.inf)
    np.minimum.at(deadline_s, lot, np.minimum(waiting.submitted_s + patience, waiting.due_s))
    mixes, hours_left = mixes.reshape(-1, places, BINS), ((deadline_s - now_s) / HOUR_S).reshape(-1, places)
    if snapshot.ceilings is None:
        return Backlog(tenants, mixes, hours_left)

    # Work that exceeds a team's own quota goes through it in waves, and the last wave must still be on time.
    ceilings = np.maximum(snapshot.ceilings[tenants], 1e-9)
    ahead, work = mixes.sum(axis=2).cumsum(axis=1), (mixes @ MEAN_HOURS).cumsum(axis=1)
    waves = np.maximum(ahead / ceilings[:, None] - 1, 0.0)
    used = np.bincount(snapshot.running.tenant, snapshot.running.amount, len(snapshot.tenants))[tenants]
    return Backlog(tenants, mixes, hours_left - waves * work / np.maximum(ahead, 1e-9), np.maximum(ceilings - used, 0))
