"""Learns the line below which a run's expected saving is not worth a wait.

A run's *size* is the unit-hours of it that a wait can move to cleaner hours, and the *gain* is what moving one of those
saves. Their product is its *stake*. All runs with a stake below the *line* are the share `passSmallest` of all stakes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cics_engine.adaptive._costs import RowLengths
from cics_engine.adaptive.lengths import MEAN_HOURS
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints

# Where each class of stake begins. Eight to a doubling keep the line within a tenth of its true place.
_CLASSES = 2.0 ** (np.arange(-200, 153) / 8)
# A steady line saves more for each run that it holds than one that follows each week's mix of work.
_HALF_LIFE_HOURS = 30 * 24
# Until some runs have been seen, the cluster is taken to have been full for an hour of runs of this size.
_FIRST_SIZE = 0.25
# That guess counts half as much after each so many rows of real work.
_GUESS_HALF_LIFE_ROWS = 10
# The runs whose ended steps are remembered. This bounds the stored state, and those seen longest ago make way.
_MOST_RUNS = 2000


@dataclass(frozen=True, eq=False)
class Stakes:
    """What is known of past runs."""

    by_class: Floats = field(default_factory=lambda: np.zeros(len(_CLASSES)))
    """The stakes of rows that have ended, summed by the class of their run's stake. They fade with age."""
    rows: float = 0.0
    """How many rows that rests on."""
    runs: Ints = field(default_factory=no_ints)
    """Recent runs of which a step has ended, sorted."""
    ended: Floats = field(default_factory=no_floats)
    """For each of those, the size of what has ended."""
    seen_s: Floats = field(default_factory=no_floats)
    """For each of those, when it last had work."""


def movable_hours(hours: Floats) -> Floats:
    """How much of such lengths a wait can move: all of a short one, and 7.6 hours of one that covers half a day.

    It is what the best start saves against a random one, where carbon follows a daily sine wave.
    """
    return np.asarray(24 / np.pi * np.sin(np.pi * np.minimum(hours, 12) / 24))


MOVABLE_BY_BIN = movable_hours(MEAN_HOURS)


def expected_movable_hours(lengths: RowLengths) -> Floats:
    """The size of one unit of each row."""
    learnt = lengths.probabilities @ MOVABLE_BY_BIN
    return np.where(np.isnan(lengths.stated_hours), learnt, movable_hours(lengths.stated_hours))


def run_sizes(stakes: Stakes, run: Ints | None, own: Floats) -> Floats:
    """For each row, the size of its run: that of its ended steps, and the `own` sizes of all its rows here."""
    if run is None:
        return own
    runs, place = np.unique(run, return_inverse=True)
    totals = np.bincount(place, own, len(runs)).astype(float)
    _, here, remembered = np.intersect1d(runs, stakes.runs, assume_unique=True, return_indices=True)
    totals[here] += stakes.ended[remembered]
    return totals[place]


def counted(stakes: Stakes, *, of_run: Floats, own: Floats) -> Stakes:
    """The record with more rows, from each one's `own` stake and that `of_run` to which it belongs."""
    by_class = stakes.by_class + np.bincount(_class_of(of_run), own, len(_CLASSES))
    return replace(stakes, by_class=by_class, rows=stakes.rows + len(own))


def line(stakes: Stakes, share: float, *, capacity: float, usual_gain: float) -> float:
    """The stake below which runs are small."""
    guess = capacity * usual_gain * 0.5 ** (stakes.rows / _GUESS_HALF_LIFE_ROWS)
    at_or_below = stakes.by_class.cumsum()
    at_or_below[_class_of(_FIRST_SIZE * usual_gain) :] += guess
    # The class in which the share is reached is not small, so that equal runs which exceed it are all shaped.
    first_shaped = at_or_below.searchsorted(share * at_or_below[-1], side="right").clip(max=len(_CLASSES) - 1)
    return float(_CLASSES[first_shaped]) if first_shaped else 0.0


def with_steps(stakes: Stakes, run: Ints, ended: Floats, now_s: float) -> Stakes:
    """Adds what has `ended` of each of these rows to its run. A row that has not ended keeps its run remembered."""
    is_noted = (ended > 0) | np.isin(run, stakes.runs)
    runs, place = np.unique(np.concatenate((stakes.runs, run[is_noted])), return_inverse=True)
    totals = np.bincount(place, np.concatenate((stakes.ended, ended[is_noted])), len(runs)).astype(float)
    seen_s = np.empty(len(runs))
    seen_s[place[: len(stakes.runs)]] = stakes.seen_s
    seen_s[place[len(stakes.runs) :]] = now_s
    kept = np.sort(np.lexsort((-totals, -seen_s))[:_MOST_RUNS])
    return replace(stakes, runs=runs[kept], ended=totals[kept], seen_s=seen_s[kept])


def faded(stakes: Stakes) -> Stakes:
    """The record an hour later."""
    keep = 0.5 ** (1 / _HALF_LIFE_HOURS)
    return replace(stakes, by_class=stakes.by_class * keep, rows=stakes.rows * keep)


def merged(parts: Sequence[Stakes]) -> Stakes:
    """What several clusters have learned, as one record."""
    runs, place = np.unique(np.concatenate([part.runs for part in parts]), return_inverse=True)
    return Stakes(
        by_class=np.sum([part.by_class for part in parts], axis=0),
        rows=sum(part.rows for part in parts),
        runs=runs,
        ended=np.bincount(place, np.concatenate([part.ended for part in parts]), len(runs)).astype(float),
        seen_s=np.zeros(len(runs)),
    )


def _class_of(stake: Floats | float) -> Ints:
    return np.asarray(_CLASSES[1:].searchsorted(stake, side="right"))
