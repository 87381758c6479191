"""The part of a pass that is decided workload by workload: which start now, and which are paused."""

from typing import NamedTuple

import numpy as np

from cics_engine.adaptive import pausing, timing, workload_timing
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.workload_timing import Mask, Timing
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Pausable, Waiting

# Work that has just resumed has no newer checkpoint, and a forecast that wavers must not toss it to and fro.
_LEAST_RUN_S = 1800.0
# A pause must also gain this share of an hour's cost, since the forecast may be wrong and the redoing is certain.
_LEAST_GAIN = 0.02


class Moment(NamedTuple):
    """A pass within the plan's first hour."""

    plan: Plan
    later: timing.LaterStarts
    now_s: float
    patience_s: float

    @property
    def into_hour(self) -> float:
        return self.now_s % HOUR_S / HOUR_S

    def time_of(self, hours: np.ndarray) -> Floats:
        return np.asarray((self.now_s // HOUR_S + hours) * HOUR_S, float)

    def may_lose_s(self, work: Waiting | Pausable) -> Floats:
        return np.asarray(np.minimum(work.submitted_s + self.patience_s, work.due_s) - self.now_s)


def timed_alone(waiting: Waiting, by_workload: bool) -> Mask:
    """The rows that get an hour of their own. A quota cannot pick a pod, but we can suspend and resume a Job."""
    if by_workload or waiting.done_s is None:
        return np.full(len(waiting), by_workload)
    return np.asarray(waiting.done_s > 0)


def starting(moment: Moment, waiting: Waiting, probabilities: Floats, free: float) -> tuple[Mask, Floats]:
    """Which rows should start now, with `free` units of room, and when each of the others is expected to."""
    plan, unknown = moment.plan, np.full(len(waiting), np.nan)
    done_s, may_lose_s = unknown if waiting.done_s is None else waiting.done_s, moment.may_lose_s(waiting)
    told_s = unknown if waiting.expected_s is None else np.maximum(waiting.expected_s - np.nan_to_num(done_s), 1.0)
    in_stretches = np.isfinite(done_s)
    if in_stretches.any():
        work = pausing.progress(np.nan_to_num(done_s), waiting.expected_s, probabilities, may_lose_s)
        in_stretches &= (work.left * HOUR_S >= pausing.SHORTEST_S) | (done_s > 0)
    chosen = Timing(*(np.empty(len(waiting), kind) for kind in (bool, bool, float, np.int64)))
    if in_stretches.any():
        part = pausing.Progress(*(column[in_stretches] for column in work))
        _fill(chosen, in_stretches, pausing.best_hours(plan, moment.into_hour, part, running=False))
    if (whole := ~in_stretches).any():
        hours = told_s[whole] / HOUR_S, may_lose_s[whole] / HOUR_S
        _fill(chosen, whole, workload_timing.best_starts(plan, moment.later, probabilities[whole], *hours))
    chosen.worth_its_room[np.isnan(told_s) & plan.all_open] = True
    return workload_timing.ready(chosen, waiting.amount, free), moment.time_of(chosen.later_hour)


def _fill(whole: Timing, rows: Mask, part: Timing) -> None:
    for column, values in zip(whole, part, strict=True):
        column[rows] = values


def pauses(moment: Moment, work: Pausable, probabilities: Floats) -> Floats:
    """For each running workload that should be paused, when it is expected to resume. NaN for the others."""
    progress = pausing.progress(work.done_s, work.expected_s, probabilities, moment.may_lose_s(work))
    may = (progress.left * HOUR_S >= pausing.SHORTEST_S) & (moment.now_s - work.resumed_s >= _LEAST_RUN_S)
    may &= progress.may_lose > 1
    resumes_s = np.full(len(work), np.nan)
    if may.any():
        part = pausing.Progress(*(column[may] for column in progress))
        chosen = pausing.best_hours(moment.plan, moment.into_hour, part, running=True)
        stops = ~chosen.best_on_empty & (chosen.loss > _LEAST_GAIN)
        resumes_s[may] = np.where(stops, moment.time_of(chosen.later_hour), np.nan)
    return resumes_s
