"""Checks the lengths in a job log against the times of their own rows."""

from typing import NamedTuple

import numpy as np

from cics_engine.files.columns import SECONDS
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import argument
from cics_engine.model.arrays import Floats

_UNITS_S = {unit: SECONDS.factors[unit] for unit in ("s", "ms", "us", "ns", "min", "h", "d")}
# A length may leave out a job's start-up or take in its wait. Within this factor and these seconds, it agrees.
_NEAR, _SLACK_S = 2.0, 120.0
# Short jobs agree in seconds by the slack alone.
_CLOSE = 1.25
# Such a difference of meaning seldom comes to this factor.
_FAR = 10.0
# Some jobs are suspended or run again, and the rest show the unit.
_MOST_APART = 0.25


class Spans(NamedTuple):
    """For some rows, the length as read and the time between two of their columns."""

    columns: tuple[int, int]
    lengths_s: Floats
    spans_s: Floats

    @property
    def ratio(self) -> float:
        """How many times its length a typical row's span is."""
        return float(np.median(self.spans_s / self.lengths_s))

    def share_apart(self, factor: float = 1.0) -> float:
        """The share of rows that disagree once the lengths are multiplied by this."""
        pair = self.spans_s, self.lengths_s * factor
        return float((np.maximum(*pair) > _NEAR * np.minimum(*pair) + _SLACK_S).mean())

    def called(self, table: Table) -> str:
        return "the time from {} to {}".format(*(quoted(table.titles[index]) for index in self.columns))


def unit_shown(table: Table, column: int, runs: Spans, *, is_stated: bool, is_given: bool) -> str | None:
    """The unit that the rows' starts and ends show, for lengths that have none. It notes or refuses a disagreement.

    A unit `is_stated` by the file or an option, and `is_given` by an option, which settles the matter.
    """
    title = quoted(table.titles[column])
    shown = None if is_stated else _fitting_unit(runs)
    if shown not in (None, "s"):
        table.note(f"{title} is read in {shown}, which is what {runs.called(table)} shows")
    share = runs.share_apart(_UNITS_S[shown or "s"])
    if not share:
        return shown
    start, end = (argument(table.titles[index]) for index in runs.columns)
    cause = f"in {max(share, 0.01):.0%} of the rows, {title} is far from {runs.called(table)}"
    cause += f"; to take that instead, pass --column start={start} --column end={end}"
    if not (shown or is_given):
        if runs.ratio < 1 / _FAR:
            raise table.error(f"{cause}. To keep it, say what its unit is, as with --unit ms")
        if runs.ratio > _FAR and not is_stated:
            raise table.error(f"{cause}. To keep it, say what its unit is, as with --unit s or --unit min")
    table.note(cause)
    return shown


def refuse_longer(table: Table, column: int, stays: Spans) -> None:
    """For a log without starts. A job may wait for any time, but cannot run for longer than it was there."""
    if stays.ratio < 1 / _FAR and stays.share_apart() > _MOST_APART:
        cause = f"{quoted(table.titles[column])} is typically over {_FAR:g} times {stays.called(table)}"
        raise table.error(f"{cause}, so say what its unit is; {table.remedy('unit', 'ms', 'us', 's')}")


def _fitting_unit(runs: Spans) -> str | None:
    """The unit in which most lengths agree with their spans. Where seconds do, another must fit closely to win."""
    bound = _CLOSE if runs.share_apart() <= _MOST_APART else _NEAR
    near = (unit for unit, unit_s in _UNITS_S.items() if unit_s / bound < runs.ratio < unit_s * bound)
    return next((unit for unit in near if runs.share_apart(_UNITS_S[unit]) <= _MOST_APART), None)
