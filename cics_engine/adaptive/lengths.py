"""Learns how long work runs, owner by owner and by what each job requests.

Lengths fall into bins. A *mix* is a number of cores in each bin, and `KERNELS` turns it into load hour by hour.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.adaptive import _bins, _by_request
from cics_engine.adaptive._by_request import ByRequest, rows_of
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Finished, Running, Work

KERNEL_HOURS = 48
BINS = len(_bins.EDGES)
# Most jobs are short and a few run for a day.
_PRIOR = np.array([0.15, 0.2, 0.22, 0.15, 0.1, 0.06, 0.04, 0.03, 0.02, 0.012, 0.01, 0.005, 0.003])
# This bounds the stored state. The owners with the least work make way.
_MOST_OWNERS = 256
# Long enough to span a week's cycle, and short enough to follow a change of work.
_HALF_LIFE_HOURS = 10 * 24
# Each record is blended with this many jobs' worth of the next wider one: an owner's jobs of one request with all of
# the owner's, those with the cluster's, and the cluster's with the prior.
_OWNER_JOBS = 4.0
_CLUSTER_JOBS = 1.5
_PRIOR_JOBS = 5.0
# With fewer, the prior says more than they do.
_TRUSTED_JOBS = 20
# Work with a time to finish by is given a length that this share of its like stays within.
_HIGH_QUANTILE = 0.95


def _survival(hours: Floats) -> Floats:
    """For each bin and each of `hours`, the share still running."""
    ending = np.clip((_bins.EDGES[1:, None] - hours) / np.diff(_bins.EDGES)[:, None], 0, 1)
    return np.vstack((ending, np.ones(len(hours))))


KERNELS = _survival((np.arange(KERNEL_HOURS * 12) + 0.5) / 12).reshape(BINS, KERNEL_HOURS, 12).mean(axis=2)
"""For each bin, the mean share running in each hour after the start."""
MEAN_HOURS = KERNELS.sum(axis=1)
_QUARTERS = _survival(np.arange(4 * _bins.EDGES[-1] + 1) / 4)
_FIRST_HOUR = _survival((np.arange(60)[::-1] + 0.5) / 60)
LATE_START = np.where(
    (_bins.EDGES < 1)[:, None], _FIRST_HOUR.cumsum(axis=1) / _FIRST_HOUR.sum(axis=1)[:, None], np.arange(1, 61) / 60
)
"""For each bin and minute of an hour, how far a start at that minute's end is toward one in the next hour.

Work that ends within the hour emits the same whenever it starts.
"""
_EACH_BIN = np.eye(BINS)
_AT_OR_AFTER = np.tri(BINS)
_AFTER = np.tri(BINS, k=-1)


@dataclass(frozen=True, eq=False)
class Lengths:
    """Cores that ended in each bin, fading with age."""

    owners: Ints = field(default_factory=no_ints)
    """Sorted."""
    by_owner: Floats = field(default_factory=no_floats)
    """`BINS` values for each owner."""
    cluster: Floats = field(default_factory=lambda: np.zeros(BINS))
    jobs: float = 0.0
    by_request: ByRequest = field(default_factory=ByRequest)

    @property
    def trusted(self) -> bool:
        return self.jobs >= _TRUSTED_JOBS


def faded(lengths: Lengths, hours: int) -> Lengths:
    """The record so many hours later."""
    keep = 0.5 ** (hours / _HALF_LIFE_HOURS)
    return replace(lengths, by_owner=lengths.by_owner * keep, cluster=lengths.cluster * keep, jobs=lengths.jobs * keep)


def completed(finished: Finished) -> Finished:
    """The rows that ran to their end, each as if it had never been paused."""
    if finished.earlier_s is None:
        return finished
    finished = replace(finished, started_s=finished.started_s - finished.earlier_s, earlier_s=None)
    return finished.where(np.isfinite(finished.started_s))


def learned(lengths: Lengths, finished: Finished) -> Lengths:
    """The record with these rows counted."""
    finished = completed(finished)
    bins = _bin_of(finished.ended_s - finished.started_s)
    owners, table = lengths.owners, lengths.by_owner.reshape(-1, BINS).copy()
    rows = rows_of(owners, finished.owner)
    if (rows == len(owners)).any():
        owners = np.union1d(owners, finished.owner)
        known, table = table, np.zeros((len(owners), BINS))
        table[owners.searchsorted(lengths.owners)] = known
        rows = owners.searchsorted(finished.owner)
    np.add.at(table, (rows, bins), finished.amount)
    if len(owners) > _MOST_OWNERS:
        kept = np.sort(np.argsort(-table @ MEAN_HOURS, kind="stable")[:_MOST_OWNERS])
        owners, table = owners[kept], table[kept]
    return Lengths(
        owners=owners,
        by_owner=table.ravel(),
        cluster=lengths.cluster + np.bincount(bins, finished.amount, BINS),
        jobs=lengths.jobs + len(finished),
        by_request=_by_request.learned(lengths.by_request, finished, _EACH_BIN[bins]),
    )


def typical(lengths: Lengths, running: Running, now_s: float) -> Floats:
    """The mix of one core of the cluster's work."""
    if not lengths.trusted:
        return _PRIOR
    ended = lengths.cluster + _PRIOR * _PRIOR_JOBS * max(lengths.cluster.sum() / lengths.jobs, 1e-9)
    return _probabilities(ended, np.bincount(_bin_of(now_s - running.started_s), running.amount, BINS).astype(float))


def probabilities(lengths: Lengths, usual: Floats, work: Work, running: Running, now_s: float) -> Floats:
    """For each row of `work`, the probability of each bin. `usual` is what `typical` gave."""
    if work.expected_s is not None and np.isfinite(work.expected_s).all():
        return np.asarray(_EACH_BIN[_bin_of(work.expected_s)])
    learnt = _learnt_probabilities(lengths, usual, work, running, now_s)
    if work.expected_s is None:
        return learnt
    told = np.isfinite(work.expected_s)[:, None]
    return np.where(told, _EACH_BIN[_bin_of(np.nan_to_num(work.expected_s))], learnt)


def longest_likely_s(lengths: Lengths, work: Work, running: Running, now_s: float) -> Floats:
    """For each row, its expected duration, or else a length that such work seldom exceeds."""
    shares = _learnt_probabilities(lengths, typical(lengths, running, now_s), work, running, now_s).cumsum(axis=1)
    likely_s = _bins.ENDS[(shares[:, :-1] < _HIGH_QUANTILE).sum(axis=1)] * HOUR_S
    return likely_s if work.expected_s is None else np.where(np.isnan(work.expected_s), likely_s, work.expected_s)


def _learnt_probabilities(lengths: Lengths, usual: Floats, work: Work, running: Running, now_s: float) -> Floats:
    if not lengths.trusted or not len(work):
        return np.broadcast_to(usual, (len(work), BINS))
    count = len(lengths.owners)
    cells = rows_of(lengths.owners, running.owner) * BINS + _bin_of(now_s - running.started_s)
    aged = np.bincount(cells, running.amount, (count + 1) * BINS).astype(float).reshape(-1, BINS)
    aged[count] = 0
    rows = rows_of(lengths.owners, work.owner)
    ended = np.concatenate((lengths.by_owner, np.zeros(BINS))).reshape(-1, BINS)
    of_owner = _probabilities(ended[rows] + (_CLUSTER_JOBS * work.amount[:, None] + 1e-9) * usual, aged[rows])
    if not len(lengths.by_request.keys):
        return of_owner
    ended, aged = _by_request.alike(lengths.by_request, work, running, _bin_of(now_s - running.started_s))
    return _probabilities(ended + _OWNER_JOBS * (of_owner + 1e-9), aged)


def remaining(lengths: Lengths, usual: Floats, running: Running, now_s: float, hours: int) -> Floats:
    """The load that running work is expected to leave in each coming hour."""
    age = np.clip((now_s - running.started_s) / HOUR_S, 0, _bins.EDGES[-1])
    steps = np.rint(age * 4).astype(int)
    survival = _QUARTERS[:, steps].T
    odds = probabilities(lengths, usual, running, running, now_s) + 1e-12
    odds *= (running.amount / (odds * survival).sum(axis=1))[:, None]
    ages, group = np.unique(steps, return_inverse=True)
    mixes = np.bincount((group[:, None] * BINS + np.arange(BINS)).ravel(), odds.ravel(), len(ages) * BINS)
    later = np.minimum(ages[:, None] + 4 * np.arange(hours) + 2, _QUARTERS.shape[1] - 1)
    return np.asarray(np.einsum("ab,bah->h", mixes.reshape(-1, BINS), _QUARTERS[:, later]), dtype=float)


def _probabilities(ended: Floats, aged: Floats) -> Floats:
    """The Kaplan-Meier estimate. Counting only what ended would miss the longest work, which is still running."""
    hazard = ended / (ended @ _AT_OR_AFTER + aged @ _AFTER)
    hazard[..., 1:] *= (1 - hazard[..., :-1]).cumprod(axis=-1)
    return hazard


def _bin_of(seconds: Floats) -> Ints:
    return _bins.EDGES[1:].searchsorted(seconds / HOUR_S, side="right")


def merged(parts: Sequence[Lengths]) -> Lengths:
    """What several clusters have learned, as one record."""
    owners, rows = np.unique(np.concatenate([part.owners for part in parts]), return_inverse=True)
    table = np.zeros((len(owners), BINS))
    np.add.at(table, rows, np.concatenate([part.by_owner for part in parts]).reshape(-1, BINS))
    return Lengths(
        owners=owners,
        by_owner=table.ravel(),
        cluster=np.sum([part.cluster for part in parts], axis=0),
        jobs=sum(part.jobs for part in parts),
        by_request=_by_request.merged([part.by_request for part in parts]),
    )


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, chances="adaptive.lengths:probabilities")
