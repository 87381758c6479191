"""When our limits, and nothing else, kept a tenant's work waiting."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cics_engine._deprecated import old_names
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.snapshot import Snapshot

_MOST = 1500
# Below a quota's resolution of one millicore.
_NOTHING = 5e-4


@dataclass(frozen=True, eq=False)
class Holds:
    """Spans of time, in order of their start. One tenant's spans do not overlap."""

    tenant: Ints = field(default_factory=no_ints)
    """The `tenant_id`."""
    since_s: Floats = field(default_factory=no_floats)
    until_s: Floats = field(default_factory=no_floats)
    """Infinity while it lasts."""

    @property
    def lasting(self) -> NDArray[np.bool_]:
        return np.isinf(self.until_s)


@dataclass(frozen=True, eq=False)
class Holding:
    tenants: Ints
    """Indices into `Snapshot.tenants`."""
    reach: float | None = None
    """The most that could run without our limits, where a held team's own quota would stop it short."""


def held_by_us(snapshot: Snapshot, workloads: WorkloadDecisions | None, *, was_holding: bool) -> Holding:
    """Whose work would be running now, were it not for us. `workloads` is None where there are no limits."""
    if not len(snapshot.waiting) or (workloads is None and not was_holding):
        return Holding(no_ints())
    count = len(snapshot.tenants)
    running = np.bincount(snapshot.running.tenant, snapshot.running.amount, count)
    waiting = np.bincount(snapshot.waiting.tenant, snapshot.waiting.amount, count)
    ceilings = np.full(count, np.inf) if snapshot.ceilings is None else snapshot.ceilings
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, snapshot.waiting.tenant, snapshot.waiting.piece)
    own_room = ceilings - running
    wanted = np.where(own_room + _NOTHING >= smallest, np.clip(own_room, 0.0, waiting), 0.0)
    admitted = waiting if workloads is None else np.bincount(snapshot.waiting.tenant, workloads.admitted, count)
    allowed = np.minimum(admitted, wanted)
    free = snapshot.capacity - snapshot.inflexible_reserved - running.sum()

    if was_holding and wanted.sum() > free + _NOTHING:
        # The backlog that we built up now fills the cluster, so whoever queues behind it still waits for us.
        held = wanted > _NOTHING
    else:
        held = (allowed < wanted - _NOTHING) & (allowed.sum() < free - _NOTHING)
    capped = (held & (waiting > own_room)).any()
    reach = float(np.minimum(ceilings, running + waiting).sum()) if capped else None
    return Holding(np.flatnonzero(held), reach)


def updated(holds: Holds, held: Ints, now_s: float) -> Holds:
    """Opens a span for each tenant id newly in `held`, and ends those of the others."""
    lasting = holds.lasting
    before, after = set(holds.tenant[lasting].tolist()), set(held.tolist())
    if before == after:
        return holds
    ended = lasting & np.isin(holds.tenant, list(before - after))
    opened = np.array(sorted(after - before), dtype=np.int64)
    # A clock that was set back must not break the order.
    at_s = max(now_s, holds.since_s.max(initial=now_s), holds.until_s[~lasting].max(initial=now_s))
    return Holds(
        np.r_[holds.tenant, opened],
        np.r_[holds.since_s, np.full(len(opened), at_s)],
        np.r_[np.where(ended, at_s, holds.until_s), np.full(len(opened), np.inf)],
    )


def trimmed(holds: Holds, *, needed_from_s: float, now_s: float) -> Holds:
    """Drops the spans that no unfinished work waited in or that a wrong clock dated, and bounds the rest."""
    kept = (holds.until_s >= needed_from_s) & (holds.since_s <= now_s + 86400)
    if not kept.all():
        holds = Holds(holds.tenant[kept], holds.since_s[kept], holds.until_s[kept])
    return _joined(holds) if len(holds.tenant) > _MOST else holds


def unheld_start_s(holds: Holds, tenant: Ints, submitted_s: Floats, started_s: Floats) -> Floats:
    """When each piece of work was first held by us, or its real start if it never was."""
    result = started_s.copy()
    for one in np.intersect1d(tenant, holds.tenant):
        rows, spans = tenant == one, holds.tenant == one
        first = np.searchsorted(holds.until_s[spans], submitted_s[rows], side="right")
        since_s = np.r_[holds.since_s[spans], np.inf][first]
        result[rows] = np.minimum(np.maximum(since_s, submitted_s[rows]), started_s[rows])
    return result


def _joined(holds: Holds) -> Holds:
    """Closes the shortest gaps. Only time spent waiting is ever credited, and little fits in a short gap."""
    order = np.argsort(holds.tenant, kind="stable")
    tenant, since_s, until_s = holds.tenant[order], holds.since_s[order], holds.until_s[order]
    gaps_s = np.where(tenant[1:] == tenant[:-1], since_s[1:] - until_s[:-1], np.inf)
    shortest = np.argsort(gaps_s, kind="stable")[: len(tenant) - _MOST * 3 // 4]
    apart = np.ones(len(gaps_s), dtype=bool)
    apart[shortest] = np.isinf(gaps_s[shortest])
    first, last = np.r_[True, apart], np.r_[apart, True]
    # Past this many tenants the newest spans go uncredited, which keeps the next pass from reopening the others.
    kept = np.argsort(since_s[first], kind="stable")[:_MOST]
    return Holds(tenant[first][kept], since_s[first][kept], until_s[last][kept])


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, holding="_deprecated.renamed:holding")
