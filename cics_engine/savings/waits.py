"""How long finished work waited, weighted by its unit-hours."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cics_engine.model._held import NOTICED_WAIT_S
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S

BIN_S = 600
# One more than the longest `slo.maxDelay`.
_BINS = 168 * HOUR_S // BIN_S + 1
_MOST_TENANTS = 200
# This bounds the stored state. A run counts again if so many others end between two of its pods.
_MOST_RUNS = 2000


@dataclass(frozen=True, eq=False)
class Waits:
    """Running totals, which are never trimmed."""

    unit_hours: Floats = field(default_factory=no_floats)
    """Element i is the work that waited over i and at most i + 1 times `BIN_S`."""
    waited: float = 0.0
    """Unit-hours times the hours they waited."""
    tenants: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Unit-hours and `waited` of the tenants with most work."""
    runs: int = 0
    """How many runs have had work end."""
    held_runs: int = 0
    """How many of those we had made wait noticeably by then."""
    latest_runs: Ints = field(default_factory=no_ints)
    """The numbers of the runs that were counted last, so that their other pods are not."""

    @property
    def held_pct(self) -> float:
        return 100 * self.held_runs / self.runs if self.runs else 0.0

    @property
    def total(self) -> float:
        return float(self.unit_hours.sum())

    @property
    def mean_h(self) -> float:
        return self.waited / self.total if self.total else 0.0

    def share_over(self, wait_s: float) -> float:
        over = np.clip(np.arange(1, len(self.unit_hours) + 1) - wait_s / BIN_S, 0.0, 1.0)
        return float(self.unit_hours @ over) / self.total if self.total else 0.0


def counted(waits: Waits, names: Sequence[str], tenant: Ints, unit_hours: Floats, wait_s: Floats) -> Waits:
    """`waits` with more work. `tenant` indexes `names`."""
    bins = np.clip(np.ceil(wait_s / BIN_S) - 1, 0, _BINS - 1).astype(np.int64)
    histogram = np.bincount(bins, unit_hours, len(waits.unit_hours)).astype(float)
    histogram[: len(waits.unit_hours)] += waits.unit_hours

    waited = unit_hours * wait_s / HOUR_S
    work_of, waited_of = np.bincount(tenant, unit_hours), np.bincount(tenant, waited)
    tenants = dict(waits.tenants)
    for index in np.flatnonzero(work_of).tolist():
        work_before, waited_before = tenants.get(names[index], (0.0, 0.0))
        tenants[names[index]] = (work_before + float(work_of[index]), waited_before + float(waited_of[index]))
    if len(tenants) > _MOST_TENANTS:
        tenants = dict(sorted(tenants.items(), key=lambda item: -item[1][0])[:_MOST_TENANTS])
    return replace(waits, unit_hours=histogram, waited=waits.waited + float(waited.sum()), tenants=tenants)


def with_runs(waits: Waits, run: Ints | None, held_s: Floats) -> Waits:
    """`waits` with the runs of more rows, each of which we held for `held_s`. Without a `run`, each row is one."""
    is_held = held_s > NOTICED_WAIT_S
    if run is None:
        return replace(waits, runs=waits.runs + len(is_held), held_runs=waits.held_runs + int(is_held.sum()))
    new = np.setdiff1d(run, waits.latest_runs)
    others = waits.latest_runs[~np.isin(waits.latest_runs, run)]
    return replace(
        waits,
        runs=waits.runs + len(new),
        held_runs=waits.held_runs + len(np.intersect1d(new, run[is_held])),
        latest_runs=np.concatenate((others, np.unique(run)))[-_MOST_RUNS:],
    )
