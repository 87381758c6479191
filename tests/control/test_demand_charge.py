"""Planning against a price on the month's highest hour."""

import numpy as np
import pytest

from cics_engine._accounts.bills import bills_of
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.dayahead.planner import plan_day
from cics_engine.forecast._month_peak import PAST_HOURS, free_peak
from cics_engine.model._months import month_of
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.spec.shaping import Slo
from tests.support.job_logs import scenario
from tests.support.planning import DAY, START, UTC_ZONE, before, wavy_grid
from tests.support.snapshots import HOUR, MIDNIGHT, running, settings, snapshot, waiting

CHARGED = {"costs": {"peakPerKilowattMonth": 20}}
NOON = MIDNIGHT + 12 * HOUR


def history(end, spike_hours_ago=None):
    """40 inflexible and 10 flexible units, with one hour of 90 in all."""
    flexible = np.full(PAST_HOURS, 10.0)
    if spike_hours_ago:
        flexible[-spike_hours_ago] = 50.0
    inflexible, flexible = before(np.full(PAST_HOURS, 40.0), end), before(flexible, end)
    return History(inflexible, flexible, inflexible, flexible)


def free(past, billed_from_s=0.0):
    month = month_of(START, UTC_ZONE)
    return free_peak(past.inflexible_usage, past.flexible_usage, month, Slo(), billed_from_s=billed_from_s)


def test_this_months_peak_is_paid_for_and_last_months_is_not():
    # The month is nine days old.
    assert 80 < free(history(START, spike_hours_ago=9 * 24)) < 90
    assert 50 <= free(history(START, spike_hours_ago=9 * 24 + 1)) < 58
    assert 50 <= free(history(START, spike_hours_ago=48), billed_from_s=(START - 24) * 3600) < 58


def test_nothing_is_free_without_history():
    unknown = Hourly(START - PAST_HOURS, np.full(PAST_HOURS, np.nan))
    assert free(History(unknown, unknown)) == 0


@pytest.mark.parametrize("by_workload", [True, False], ids=["gates", "quotas"])
def test_adaptive_fills_a_clean_hour_up_to_the_peak_that_is_paid_for(by_workload):
    def admitted(spec, spike_hours_ago=None):
        held = waiting(*[(0, 2, NOON)] * 25)
        seen = snapshot(
            waiting=held, imported=history(hour_of(NOON), spike_hours_ago), ordered=by_workload, by_workload=by_workload
        )
        return decide(settings(passSmallest=0, **spec), State(), seen, NOON).workloads.admitted.sum()

    assert admitted({}) == 50
    assert 10 <= admitted(CHARGED) <= 18
    assert 40 <= admitted(CHARGED, spike_hours_ago=5) <= 46


def test_work_that_is_wider_than_the_room_under_the_peak_starts_once_little_else_runs():
    def is_held(others):
        busy = running((1, others, NOON, NOON))
        seen = snapshot(
            waiting=waiting((0, 30, NOON)),
            running=busy,
            imported=history(hour_of(NOON)),
            ordered=True,
            by_workload=True,
        )
        return decide(settings(passSmallest=0, **CHARGED), State(), seen, NOON).workloads.held.item()

    assert (is_held(others=1), is_held(others=12)) == (False, True)


def test_due_work_starts_whatever_the_peak_costs():
    due = waiting((0, 50, NOON - 23 * HOUR))
    seen = snapshot(waiting=due, running=running((1, 10, NOON, NOON)), ordered=True, by_workload=True)
    assert not decide(settings(costs={"peakPerKilowattMonth": 1e6}), State(), seen, NOON).workloads.held.any()


def test_day_ahead_gathers_work_only_under_the_peak_that_is_paid_for():
    def highest(spec, spike_hours_ago=None):
        plan = plan_day(settings(**spec), history(START, spike_hours_ago), wavy_grid(), 100.0, DAY)
        assert plan.unshaped is None
        return plan.curve.vcc.max()

    assert highest({}) == pytest.approx(100)
    assert highest(CHARGED) < 56
    assert 80 < highest(CHARGED, spike_hours_ago=50) < 90


@pytest.mark.parametrize("admission", [Admission.QUOTA, Admission.GATE])
def test_a_backtest_that_is_told_the_charge_pays_less_of_it_and_is_not_late(admission):
    case = scenario(6, admission=admission)
    told, untold = (replay(case, settings(costs={"peakPerKilowattMonth": price})) for price in (20, 0))
    assert bills_of(told.accounts).shaped.peak_kilowatts < 0.92 * untold.accounts[0].peak.kw
    assert told.summary.shaped.late_pct == 0
    assert told.summary.saved_pct > 0
