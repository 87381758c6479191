from datetime import timedelta

import numpy as np
import pytest
from scipy import stats

from cics_engine.control.experiment import is_shaped_day
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.savings.ledger import Ledger, record
from cics_engine.savings.trial import differences
from cics_engine.spec.shaping import Experiment
from tests.support.ledgers import at, decision, grid, savings_of
from tests.support.snapshots import MIDNIGHT, snapshot

DAYS = 20
DRAWN = [is_shaped_day(Experiment(), MIDNIGHT.date() + timedelta(days=day)) for day in range(DAYS)]
SHIFT = np.repeat([-10.0, 10.0], 12)


def trial(days=DAYS, *, began=0, paused=(), metered=False):
    """Shaped days move 10 units from the morning to the afternoon. Before day `began` every day is shaped."""
    ledger, seen = Ledger(), snapshot(carbon=grid())
    shaped = [DRAWN[day] or day < began for day in range(days)]
    for hour in range(24 * days):
        made = decision(50) if shaped[hour // 24] else decision(reason="ControlDay")
        ledger = record(ledger, seen, decision(reason="Guard") if hour // 24 in paused else made, at(hour))
    load = 20 + np.outer(shaped, SHIFT).ravel() + np.random.default_rng(0).normal(0, 1, 24 * days)
    service, batch, meter = (Hourly(hour_of(MIDNIGHT), v) for v in (np.full(24 * days, 40.0), load, 300 * load))
    history = History(inflexible_reserved=service, flexible_reserved=batch, power_watts=meter if metered else Hourly())
    return savings_of(ledger, 24 * days, history, experiment={}).experiment


def test_the_hourly_difference_in_power_brackets_the_true_shift():
    result = trial()

    assert sum(hour.low < 1000 * shift < hour.high for hour, shift in zip(result.hours, SHIFT, strict=True)) >= 21
    assert all(hour.high < 0 for hour in result.hours[:12])
    assert (result.dirtiest_hours.mean, result.whole_day.mean) == pytest.approx((-10_000, 0), abs=500)


def test_a_meter_is_preferred_to_the_model():
    assert trial(metered=True).hours[15].mean == pytest.approx(3000, rel=0.15)


def test_days_from_before_the_experiment_and_paused_days_do_not_count():
    first_control = DRAWN.index(False, 6)
    result = trial(began=6, paused=(DAYS - 1,))
    counted = DRAWN[first_control:-1]
    assert (result.shaped_days, result.control_days) == (counted.count(True), counted.count(False))


def test_there_is_no_interval_before_two_days_of_each_kind():
    result = trial(3)
    assert (result.hours, result.whole_day) == ((), None)


def test_the_interval_is_welchs():
    random = np.random.default_rng(1)
    shaped, control = random.normal(5, 3, (4, 6)), random.normal(4, 1, (9, 6))
    low, high = stats.ttest_ind(shaped, control, equal_var=False).confidence_interval(0.95)
    assert np.array([(d.low, d.high) for d in differences(shaped, control)]) == pytest.approx(np.c_[low, high])


def test_days_that_never_vary_give_an_interval_of_no_width():
    (only,) = differences(np.full((3, 1), 5.0), np.full((3, 1), 7.0))
    assert (only.low, only.mean, only.high) == (-2, -2, -2)
