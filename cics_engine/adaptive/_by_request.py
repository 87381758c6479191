"""The lengths of each owner's latest jobs of about one request, which say more of its next one than all its jobs do."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.snapshot import Finished, Running, Work

# Requests are alike if they round to the same power of two, of which this many are told apart.
_CLASSES = 64
# People move on to other work, so each job that ends leaves this much of the weight of those before it.
_KEPT = 0.95
# This bounds the stored state. The keys whose latest job ended longest ago make way.
_MOST_KEYS = 1024


@dataclass(frozen=True, eq=False)
class ByRequest:
    """Jobs that ended in each bin of length, by owner and class of request."""

    keys: Ints = field(default_factory=no_ints)
    """Sorted."""
    jobs: Floats = field(default_factory=no_floats)
    """By key and bin of length, flattened."""
    ended_s: Floats = field(default_factory=no_floats)
    """For each key, when its latest job ended."""


def learned(known: ByRequest, finished: Finished, in_bin: Floats) -> ByRequest:
    """The record with these rows counted. `in_bin` is by row and bin of length."""
    if not len(finished):
        return known
    wanted = _keys(finished)
    keys, jobs, ended_s = known.keys, known.jobs.reshape(-1, in_bin.shape[1]), known.ended_s
    if (rows_of(keys, wanted) == len(keys)).any():
        new = np.setdiff1d(wanted, keys)
        at = keys.searchsorted(new)
        keys, jobs, ended_s = np.insert(keys, at, new), np.insert(jobs, at, 0.0, axis=0), np.insert(ended_s, at, 0.0)
    rows, share = keys.searchsorted(wanted), _share_of_job(finished)
    count = np.bincount(rows, share, len(keys))
    kept = _KEPT**count
    jobs = jobs * kept[:, None]
    # Jobs that end together also age each other, so that no burst outweighs a steady stream.
    weight = share * (1 - kept[rows]) / ((1 - _KEPT) * np.maximum(count[rows], 1e-9))
    np.add.at(jobs, rows, in_bin * weight[:, None])
    ended_s = np.where(count > 0, finished.ended_s.max(), ended_s)
    if len(keys) > _MOST_KEYS:
        latest = np.sort(np.argsort(-ended_s, kind="stable")[:_MOST_KEYS])
        keys, jobs, ended_s = keys[latest], jobs[latest], ended_s[latest]
    return ByRequest(keys, jobs.ravel(), ended_s)


def alike(known: ByRequest, work: Work, running: Running, age_bin: Ints) -> tuple[Floats, Floats]:
    """By row of `work` and bin of length: the jobs like it that ended there, and those that run and are that old."""
    count = len(known.keys)
    jobs = known.jobs.reshape(count, -1)
    bins = jobs.shape[1]
    rows = rows_of(known.keys, _keys(work))
    is_known = (rows < count)[:, None]
    cells = rows_of(known.keys, _keys(running)) * bins + age_bin
    aged = np.bincount(cells, _share_of_job(running), (count + 1) * bins).astype(float).reshape(-1, bins)
    return jobs.take(rows, axis=0, mode="clip") * is_known, aged[rows] * is_known


def merged(parts: Sequence[ByRequest]) -> ByRequest:
    """What several clusters have learned, as one record."""
    parts = [part for part in parts if len(part.keys)]
    if not parts:
        return ByRequest()
    keys, rows = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    each = np.concatenate([part.jobs.reshape(len(part.keys), -1) for part in parts])
    jobs = np.zeros((len(keys), each.shape[1]))
    np.add.at(jobs, rows, each)
    return ByRequest(keys, jobs.ravel(), np.zeros(len(keys)))


def rows_of(keys: Ints, wanted: Ints) -> Ints:
    """The place of each wanted key among the sorted `keys`, or one past the last."""
    if not len(keys):
        return np.zeros(len(wanted), dtype=np.int64)
    rows = keys.searchsorted(wanted)
    return np.where(keys.take(rows, mode="clip") == wanted, rows, len(keys))


def _keys(work: Work) -> Ints:
    _, power = np.frexp((work.amount if work.request is None else work.request) * 2**0.5)
    return np.asarray(work.owner * _CLASSES + power % _CLASSES)


def _share_of_job(work: Work) -> Floats:
    return np.ones(len(work)) if work.request is None else work.amount / work.request
