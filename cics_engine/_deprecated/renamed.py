"""Released functions whose parameters have been renamed, or that the engine has no more use for."""

import numpy as np

from cics_engine.adaptive.backlog import Backlog, grouped_backlog
from cics_engine.control.workloads import WorkloadDecisions
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.snapshot import Snapshot
from cics_engine.savings import emissions, holds, hourly
from cics_engine.spec.shaping import Settings


def backlog_of(snapshot: Snapshot, chances: Floats, patience: float, now_s: float) -> Backlog:
    return grouped_backlog(snapshot, chances, patience, now_s)


def replay(book: hourly.HourlyRecord, hours: range) -> hourly.Replay:
    return hourly.replay(book, hours)


def totals_of(book: hourly.HourlyRecord, replayed: hourly.Replay) -> hourly.Totals:
    return hourly.totals_of(book, replayed)


def draw_of(settings: Settings, history: History, book: hourly.HourlyRecord) -> emissions.PowerPerUnit:
    return emissions.power_per_unit(settings, history, book)


def in_turn(room: Floats, asks: Floats, ahead: Floats) -> Floats:
    """What each ask gets of `room` after those `ahead` of it: all it wants, or else whole cores."""
    left = room - ahead + 1e-9
    return np.where(asks <= left, asks, np.floor(np.maximum(left, 0.0)))


def holding(snapshot: Snapshot, limits: Floats | None, *, was_holding: bool) -> holds.Holding:
    """Whose work would be running now, were it not for these limits."""
    workloads = None if limits is None else WorkloadDecisions.under(snapshot, limits)
    return holds.held_by_us(snapshot, workloads, was_holding=was_holding)
