"""Recent finished work, in few enough rows to store."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields

import numpy as np

from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S

# One of each weekday, and few enough to replay in seconds.
KEPT_DAYS = 7
_MOST_ROWS = 4000
# Merging stops well under the bound, so that it is seldom needed.
_MERGED_ROWS = 3000
# From fine to coarse: seconds of arrival in a row, the ratio of its longest run to its shortest, and what stays apart.
_GRAINS = (
    (600, 1.25, ("tenant", "owner")),
    (HOUR_S, 1.5, ("tenant", "owner")),
    (HOUR_S, 2.0, ("tenant",)),
    (HOUR_S, 2.0, ()),
    (HOUR_S, 4.0, ()),
    (2 * HOUR_S, 16.0, ()),
)
# Runs shorter than this all end within the hour they start in, or the next.
_SHORT_S = 600.0
_LARGE_ODD = 6364136223846793005


def tenant_ids(names: Iterable[str]) -> Ints:
    """Numbers that outlast the tenants' order in a snapshot."""
    return np.array([zlib.crc32(name.encode(errors="replace")) for name in names], dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Rows:
    """Work as it would have arrived and run with no limit of ours. A row is one pod or many alike."""

    tenant: Ints = field(default_factory=no_ints)
    owner: Ints = field(default_factory=no_ints)
    amount: Floats = field(default_factory=no_floats)
    ready_s: Floats = field(default_factory=no_floats)
    seconds: Floats = field(default_factory=no_floats)

    def __len__(self) -> int:
        return len(self.amount)

    def picked(self, index: Ints) -> "Rows":
        return Rows(*(getattr(self, column.name)[index] for column in fields(self)))


def extended(rows: Rows, new: Rows, now_s: float) -> Rows:
    rows = Rows(*(np.concatenate((getattr(rows, c.name), getattr(new, c.name))) for c in fields(Rows)))
    recent = (rows.ready_s > now_s - KEPT_DAYS * 24 * HOUR_S) & (rows.ready_s < now_s + 24 * HOUR_S)
    if not recent.all():
        rows = rows.picked(np.flatnonzero(recent))
    if len(rows) > _MOST_ROWS:
        for grain in _GRAINS:
            rows = _merged(rows, *grain)
            if len(rows) <= _MERGED_ROWS:
                break
    return rows


def _merged(rows: Rows, arrival_s: int, ratio: float, apart: tuple[str, ...]) -> Rows:
    """Keeps the units, the unit-hours and their mean arrival. A merged row goes to whoever had most of it."""
    work = rows.amount * rows.seconds
    length = np.ceil(np.log(np.maximum(rows.seconds / _SHORT_S, 1.0)) / np.log(ratio))
    # One hashed key sorts several times faster than its parts.
    key = (rows.ready_s // arrival_s * 256 + length).astype(np.int64)
    for name in apart:
        key = key * _LARGE_ODD + getattr(rows, name)
    _, group = np.unique(key, return_inverse=True)
    sums = (np.bincount(group, values).astype(float) for values in (rows.amount, work, work * rows.ready_s))
    amount, total, arrival = sums
    most, largest = np.zeros(len(amount)), np.zeros(len(amount), dtype=np.int64)
    np.maximum.at(most, group, work)
    np.maximum.at(largest, group, np.arange(len(rows)) * (work == most[group]))
    return Rows(rows.tenant[largest], rows.owner[largest], amount, arrival / total, total / amount)
