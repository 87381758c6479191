"""Headroom, growth, the ramp-down and the checks that switch shaping off."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.adaptive import programme
from cics_engine.backtest.replay import replay
from cics_engine.control import slo
from cics_engine.control.decide import decide
from cics_engine.control.decision import Phase
from cics_engine.control.state import State
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.snapshot import Carbon
from tests.support.job_logs import scenario
from tests.support.snapshots import HOUR, MIDNIGHT, settings, snapshot, steady_history, waiting

CLEAN = MIDNIGHT + 13 * HOUR
either_strategy = pytest.mark.parametrize("strategy", ["Adaptive", "DayAhead"])


def budget(now, rows, spec, **fields):
    seen = snapshot(**{"waiting": waiting(*rows), "imported": steady_history(flexible=28)} | fields)
    return decide(settings(**spec), State(), seen, now).budget


@either_strategy
@pytest.mark.parametrize(("headroom", "room"), [(0.05, 55), (0.2, 40)])
def test_held_work_is_not_released_into_the_headroom_and_due_work_is(strategy, headroom, room):
    spec = {"strategy": strategy, "headroom": headroom}
    assert budget(CLEAN, [(0, 1, MIDNIGHT)] * 60, spec) == pytest.approx(room)
    assert budget(CLEAN, [(0, 1, CLEAN - 23 * HOUR)] * 60, spec) == 60


def test_headroom_keeps_no_whole_gpu_idle_for_a_part_of_one():
    gpus = {"resource": "nvidia.com/gpu"}
    assert budget(CLEAN, [(0, 8, MIDNIGHT)], gpus, capacity=8.0, inflexible_reserved=0.0, imported=None) == 8


@either_strategy
def test_an_autoscaled_cluster_holds_work_for_carbon_and_not_for_its_size(strategy):
    spec, rows = {"strategy": strategy}, [(0, 4, MIDNIGHT)] * 50
    assert budget(MIDNIGHT + HOUR, rows, spec, autoscaled=True) < 1
    assert budget(CLEAN, rows, spec, autoscaled=True, inflexible_reserved=98.0) >= 200


def test_an_autoscaled_cluster_still_keeps_to_a_power_cap():
    spec = {"power": {"idleWattsPerUnit": 1, "busyWattsPerUnit": 2, "capWatts": 170}}
    assert budget(CLEAN, [(0, 4, MIDNIGHT)] * 50, spec, autoscaled=True) <= 30


def test_day_ahead_stops_admitting_one_mean_job_before_its_curve_drops():
    first = hour_of(MIDNIGHT) - 48
    two_hour_jobs = History(
        flexible_reserved=Hourly(first, np.full(48, 20.0)), started=Hourly(first, np.full(48, 10.0))
    )
    clean_middays = Carbon(Hourly(first, np.tile([500.0] * 6 + [100.0] * 12 + [500.0] * 6, 4)))
    spec, plain = settings(strategy="DayAhead"), snapshot(carbon=clean_middays, imported=steady_history())
    known = replace(plain, imported=plain.imported.filled_from(two_hour_jobs))

    def share_at(hours):
        return np.divide(*(decide(spec, State(), each, MIDNIGHT + hours * HOUR).budget for each in (known, plain)))

    assert [share_at(hours) for hours in (6, 16, 17, 17.5)] == pytest.approx([1, 1, 0.5, 0.25], abs=0.05)


@pytest.mark.parametrize(
    ("held", "started_an_hour", "paused"),
    [([50, 60, 70], 1, True), ([50, 60, 70], 3, False), ([50, 0, 70], 0, False), ([0, 60, 70], 1, False)],
    ids=["left over twice", "done and replaced", "deleted", "left over once"],
)
def test_two_days_whose_waiting_work_does_not_get_done_pause_adaptive(held, started_an_hour, paused):
    first = hour_of(MIDNIGHT) - 72
    history = History(
        vcc=Hourly(first, np.full(72, 50.0)),
        held=Hourly(first, np.repeat(held, 24).astype(float)),
        started=Hourly(first, np.full(72, float(started_an_hour))),
    )
    watch = slo.watched(slo.Watch(), settings(), history, (), MIDNIGHT.date(), MIDNIGHT.timestamp())
    assert bool(slo.pause(watch, settings(), MIDNIGHT.timestamp())) == paused


def test_a_solve_that_runs_out_of_time_lifts_the_limits_says_so_and_is_tried_again(monkeypatch):
    seen = snapshot(waiting=waiting((0, 5, MIDNIGHT)))
    with monkeypatch.context() as patched:
        patched.setattr(programme, "_TIME_LIMIT_S", 0.0)
        failed = decide(settings(), State(), seen, MIDNIGHT)
    assert (failed.phase, failed.cause.reason, failed.limits) == (Phase.UNSHAPED, "SolverFailed", None)
    assert decide(settings(), failed.state, seen, MIDNIGHT + timedelta(minutes=1)).phase is Phase.SHAPING


def test_a_tenants_own_next_opening_is_right_more_often_than_the_curves_next_rise():
    """With teams whose jobs differ in length, and so in their best hour. Later arrivals can still move it."""
    own, curves, opened = [], [], []

    def witness(now, seen, decision):
        if decision.limits is not None and len(seen.tenants) == 3:
            own.append(decision.opens_s)
            curves.append([decision.curve.next_increase_s] * 3)
            opened.append(np.where(decision.limits > 0, now.timestamp(), np.inf))

    replayed = scenario(days=8)
    replay(replace(replayed, carbon=Carbon(replayed.carbon.forecast)), settings(), witness=witness)
    next_open = np.minimum.accumulate(np.array(opened)[::-1])[::-1]
    shut = np.isinf(opened) & np.isfinite(next_open)
    right, by_curve = ((np.abs(np.array(told)[shut] - next_open[shut]) <= HOUR_S).mean() for told in (own, curves))
    assert right > max(0.5, 1.5 * by_curve)
