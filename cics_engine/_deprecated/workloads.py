"""The released names of `adaptive.workloads`, `.workload_timing` and `.pausing`, answered by the one rule."""

from typing import NamedTuple

import numpy as np

from cics_engine._deprecated.tenants import LaterStarts
from cics_engine.adaptive._costs import RowLengths, start_costs
from cics_engine.adaptive._pausing import Progress, pausing_costs
from cics_engine.adaptive._rule import Choice, choose
from cics_engine.adaptive.plan import Plan
from cics_engine.control._choices import choice_for, costs_of_waiting, resumptions_s, top_of_hour_s
from cics_engine.control._pending import Pending, is_paused
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Pausable, Waiting


class Timing(NamedTuple):
    """What the rule says of each row on a single cluster."""

    worth_its_room: Mask
    best_on_empty: Mask
    loss: Floats
    later_hour: Ints


class Moment(NamedTuple):
    """A pass within the plan's first hour."""

    plan: Plan
    later: LaterStarts
    now_s: float
    patience_s: float

    @property
    def into_hour(self) -> float:
        return self.now_s % HOUR_S / HOUR_S

    def time_of(self, hours: Ints) -> Floats:
        return top_of_hour_s(self.now_s, hours)

    def may_lose_s(self, work: Waiting | Pausable) -> Floats:
        return np.asarray(np.minimum(work.submitted_s + self.patience_s, work.due_s) - self.now_s)


def best_starts(
    plan: Plan, later: LaterStarts, probabilities: Floats, told_hours: Floats, hours_left: Floats
) -> Timing:
    """The choice for work that runs to its end once started. `told_hours` is NaN where the work does not say."""
    costs = start_costs([plan], RowLengths(probabilities, told_hours), into_hour=1 - later.hours[1])
    return _timing(choose(costs, hours_left))


def best_hours(plan: Plan, into_hour: float, work: Progress, *, running: bool) -> Timing:
    """Whether each row should run for the rest of this hour, or else wait at least that long."""
    costs = pausing_costs(plan, work, into_hour, is_running=running)
    return _timing(choose(costs, hours_left=np.full(len(work.left), np.inf)))


def ready(chosen: Timing, amount: Floats, free: float) -> Mask:
    """The rows that are worth their room, and as many of those that lose least as fill the `free` room."""
    starts = chosen.worth_its_room.copy()
    filling = np.flatnonzero(chosen.best_on_empty & ~starts)
    filling = filling[np.argsort(chosen.loss[filling], kind="stable")]
    starts[filling] = amount[filling].cumsum() - amount[filling] < free - amount[starts].sum()
    return starts


def timed_alone(waiting: Waiting, by_workload: bool) -> Mask:
    """The rows that get an hour of their own."""
    return np.ones(len(waiting), bool) if by_workload else is_paused(waiting)


def starting(moment: Moment, waiting: Waiting, probabilities: Floats, free: float) -> tuple[Mask, Floats]:
    """Which rows should start now, with `free` units of room, and when each of the others is expected to."""
    start_by_s = moment.now_s + moment.may_lose_s(waiting)
    pending = Pending(
        rows=waiting,
        lengths=RowLengths.of(waiting, probabilities),
        due_s=start_by_s,
        planned_by_s=start_by_s,
        now_s=moment.now_s,
        longest_wait_s=moment.patience_s,
    )
    chosen = _timing(choice_for([moment.plan], pending, costs_of_waiting([moment.plan], pending)))
    return ready(chosen, waiting.amount, free), moment.time_of(chosen.later_hour)


def pauses(moment: Moment, work: Pausable, probabilities: Floats) -> Floats:
    """For each running workload that should be paused, when it is expected to resume. NaN for the others."""
    return resumptions_s(moment.plan, work, RowLengths.of(work, probabilities), moment.may_lose_s(work), moment.now_s)


def _timing(choice: Choice) -> Timing:
    (worth_its_room,), (best_on_empty,) = choice.worth_its_room, choice.best_on_empty
    return Timing(worth_its_room, best_on_empty, choice.loss, choice.later_hour)
