from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from cics_engine.forecast.load import forecast_load
from cics_engine.forecast.risk import upper_error
from cics_engine.forecast.weekly import forecast_next
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hours_of, start_of
from cics_engine.spec.shaping import Settings
from tests.support.planning import DAY, START, before, noisy_history, steady_history

WAVE = 40 + 10 * np.sin(np.arange(24) * np.pi / 12)


def forecast(history, day=DAY, **settings):
    return forecast_load(Settings(**settings), history, 100, day)


def test_a_constant_load_is_forecast_exactly_and_needs_no_margin():
    load = forecast(steady_history(40, 10))
    assert load.inflexible == pytest.approx(np.full(24, 40))
    assert load.ratio == pytest.approx(np.ones(24))
    assert (load.flexible, load.reserved, load.theta, load.tau) == pytest.approx((240, 1200, 1200, 240))


@pytest.mark.parametrize("ahead", range(7))
def test_each_weekday_keeps_its_own_pattern(ahead):
    week = np.outer([1, 1.1, 1.2, 1.1, 1, 0.5, 0.4], WAVE)
    days = np.tile(week, (9, 1))[: 56 + ahead]
    assert forecast_next(days).expected == pytest.approx(week[ahead], rel=0.02)


def test_the_previous_day_corrects_a_load_whose_deviations_last():
    random, level = np.random.default_rng(0), [0.0]
    for _ in range(118):
        level.append(0.9 * level[-1] + random.normal(0, 3))
    days = 100 + np.array(level)[:, None]
    raised = days.copy()
    raised[-1] += 20
    # The weekly mean alone would pass on at most a seventh of it.
    assert forecast_next(raised).expected[0] - forecast_next(days).expected[0] > 10


def test_nothing_from_the_day_itself_or_later_is_used():
    history = noisy_history(end=START + 72)
    whole, past = forecast(history), forecast(history.within(range(START)))
    assert (whole.theta, whole.inflexible.tolist()) == (past.theta, past.inflexible.tolist())


def test_the_ratio_falls_as_usage_rises():
    load = forecast(noisy_history())
    assert load.ratio == pytest.approx(1.1 - 0.15 * np.log((load.inflexible + load.flexible / 24) / 100), rel=1e-6)


@pytest.mark.parametrize("count", [7, 20, 40, 90])
def test_the_margin_is_passed_on_about_three_days_in_a_hundred(count):
    errors = np.random.default_rng(count).normal(0, 0.1, (count + 1, 20_000))
    assert 0.015 < np.mean(errors[-1] > upper_error(errors[:-1], 0.03)) < 0.035


def test_theta_covers_the_days_that_follow():
    short = []
    for seed in range(4):
        history = noisy_history(seed, days=120)
        total = history.inflexible_reserved.values + history.flexible_reserved.values
        for back in range(1, 50):
            short.append(total.reshape(-1, 24)[-back].sum() > forecast(history, DAY - timedelta(days=back)).theta)
    assert 0 < np.mean(short) <= 0.06


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (History(), "0 days of history"),
        (steady_history(days=13), "13 days of history before 2026-06-10; 14 are needed"),
        (steady_history(days=60, end=START - 24 * 40), "history ends 40 days before"),
        (steady_history(flexible=0), "no flexible work in the last 14 days"),
        (History(inflexible_usage=before(np.ones(999))), "0 days of history"),
    ],
)
def test_too_little_history_says_how_little(history, message):
    cause = forecast(history)
    assert cause.reason == "InsufficientHistory"
    assert message in cause.message


@pytest.mark.parametrize("hours_missing", [0, 2, 11])
def test_fourteen_days_suffice_before_the_last_is_over(hours_missing):
    load = forecast(steady_history(WAVE, days=14).within(range(START - hours_missing)))
    assert load.inflexible == pytest.approx(WAVE)
    assert load.theta == pytest.approx(1200)


@pytest.mark.parametrize("days_ago", [1, 3, 6, 10])
def test_history_that_ended_days_ago_still_gives_the_pattern(days_ago):
    assert forecast(steady_history(WAVE, end=START - 24 * days_ago)).inflexible == pytest.approx(WAVE)


def test_gaps_are_not_read_as_idle_hours():
    history = steady_history(WAVE, days=35)
    lost = np.random.default_rng(0).uniform(size=24 * 35) < 0.2
    lost[300:400] = True
    for series in (history.inflexible_usage, history.flexible_usage):
        series.values[lost] = np.nan
    load = forecast(history)
    assert load.inflexible == pytest.approx(WAVE)
    assert load.theta == pytest.approx(1200)


def test_reservations_alone_give_a_ratio_of_one():
    usage = steady_history(WAVE)
    load = forecast(History(inflexible_reserved=usage.inflexible_usage, flexible_reserved=usage.flexible_usage))
    assert load.ratio == pytest.approx(np.ones(24))
    assert load.theta == pytest.approx(1200)


@pytest.mark.parametrize("overlap_days", [0, 1])
def test_imported_usage_and_later_reservations_join_without_a_seam(overlap_days):
    imported, own = steady_history(WAVE, end=START - 24 * (3 - overlap_days)), steady_history(1.5 * WAVE, 15, days=3)
    load = forecast(replace(imported, inflexible_reserved=own.inflexible_usage, flexible_reserved=own.flexible_usage))
    assert load.ratio == pytest.approx(np.full(24, 1.5))
    assert load.theta == pytest.approx(1800)


def with_backlog(held, served=10.0):
    """Jobs run for two hours."""
    history = steady_history(40, served)
    running = history.flexible_usage
    return replace(history, flexible_reserved=running, started=before(running.values / 2), held=before(held))


def test_a_growing_backlog_is_demand_that_the_limit_hid():
    load = forecast(with_backlog(np.arange(1, 24 * 28 + 1) * 0.5))
    assert load.flexible == pytest.approx(24 * (10 + 0.5 * 2))


def test_a_job_that_keeps_waiting_is_not_counted_again():
    load = forecast(with_backlog(np.full(24 * 28, 6.0)))
    assert load.flexible == pytest.approx(240, rel=0.01)
    assert load.theta == pytest.approx(1200, rel=0.01)


def test_a_backlog_above_the_usual_gets_room_on_the_next_day():
    assert forecast(with_backlog([0] * 600 + [100] * 3)).theta >= 1200 + 100 * 2


def test_the_pattern_follows_the_local_clock_when_it_changes():
    berlin = Settings(time_zone="Europe/Berlin").zone
    for day in (date(2026, 3, 29), date(2026, 3, 31), date(2026, 10, 25), date(2026, 10, 27)):
        hours = hours_of(day, berlin)
        span = range(hours.start - 24 * 30, hours.stop)
        usage = WAVE[[start_of(hour).astimezone(berlin).hour for hour in span]]
        history = History(Hourly(span.start, usage), Hourly(span.start, usage * 0 + 10))
        load = forecast(history, day, time_zone="Europe/Berlin")
        assert load.inflexible == pytest.approx(usage[-len(hours) :], rel=0.03)
        assert load.flexible == pytest.approx(10 * len(hours))
