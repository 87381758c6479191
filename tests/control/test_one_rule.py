"""Cases in which single clusters, fleets and pausing must agree, since one rule decides for all."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.adaptive._memory import Memory
from cics_engine.control._pending import pending_of
from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.control.workloads import HOLD
from cics_engine.fleet.dispatch import Choices, dispatch
from cics_engine.fleet.plan import FleetPlan, Member
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Finished, Pausable, Running
from tests.support.snapshots import HOUR, MIDNIGHT, running, settings, snapshot, steady_history, waiting

NOW_S = MIDNIGHT.timestamp()


def by_workload(**fields):
    return snapshot(ordered=True, by_workload=True, **fields)


def pausing(spec, state, *, done_h, expected_h):
    """The decision on a Job of 8 cores that runs in a dirty hour."""
    began, one = MIDNIGHT - done_h * HOUR, np.ones(1)
    job = running((0, 8, began, began))
    pausable = Pausable(
        tenant=job.tenant,
        owner=job.owner,
        amount=job.amount,
        submitted_s=NOW_S * one,
        done_s=done_h * HOUR_S * one,
        resumed_s=job.started_s,
        due_s=np.inf * one,
        expected_s=expected_h * HOUR_S * one,
    )
    return decide(
        settings(**spec), state, by_workload(running=job, pausable=pausable, imported=steady_history()), MIDNIGHT
    )


@pytest.mark.parametrize(("floor", "is_paused"), [(0, True), (0.01, True), (0.5, False)])
def test_a_floor_keeps_running_only_the_work_that_fits_under_it(floor, is_paused):
    decision = pausing({"curve": {"floor": floor}}, State(), done_h=2, expected_h=10)
    assert np.isfinite(decision.workloads.pauses_until_s).tolist() == [is_paused]


def test_work_that_has_outlived_its_stated_length_goes_by_its_owners_lengths():
    zeros, ones = np.zeros(40, np.int64), np.ones(40)
    began_s = (NOW_S - 13 * HOUR_S) * ones
    ten_hours_long = Finished(zeros, zeros, 0.1 * ones, began_s, began_s, ended_s=began_s + 10 * HOUR_S)
    state = decide(settings(), State(), by_workload(finished=ten_hours_long), MIDNIGHT - HOUR).state
    assert np.isfinite(pausing({"passSmallest": 0}, state, done_h=2, expected_h=1).workloads.pauses_until_s).all()


def test_a_backlog_one_core_over_its_limit_lets_one_core_in_on_a_cluster_and_in_a_fleet():
    spec, rows = settings(slo={"maxBacklog": 50}), waiting(*[(0, 1, MIDNIGHT)] * 51)
    assert decide(spec, State(), by_workload(waiting=rows), MIDNIGHT).workloads.admitted.sum() == 1

    state = decide(spec, State(), by_workload(), MIDNIGHT).state
    members = [Member(name, spec, state, by_workload()) for name in ("east", "west")]
    anywhere = Choices(allowed=np.ones((51, 2), bool), home=np.zeros(51, np.int64))
    assert (dispatch(members, FleetPlan(), rows, anywhere, MIDNIGHT).cluster != HOLD).sum() == 1


def test_after_a_late_day_a_short_delay_loses_the_same_share_as_a_long_one():
    rows = replace(waiting((0, 4, MIDNIGHT), (0, 4, MIDNIGHT)), due_s=NOW_S + HOUR_S * np.array([np.inf, 7.0]))
    usual = decide(settings(), State(), by_workload(), MIDNIGHT).state.adaptive.usual
    pending = pending_of(settings().slo, Memory(usual=usual, strained=True), rows, Running(), NOW_S)
    assert pending.hours_left == pytest.approx([0.65 * 24, 0.65 * 24 * 7 / 23], abs=0.01)
