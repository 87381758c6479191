from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.cluster import simulate
from cics_engine.backtest.compare import compare
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.shaped import Shaped
from cics_engine.errors import InputError
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon
from tests.support.job_logs import FIRST_HOUR, START_S, job_log, random_rows, scenario, sunny_grid
from tests.support.snapshots import dirty_mornings, settings


@pytest.fixture(scope="module")
def backtest():
    return replay(scenario(), settings())


def rows(starts, before_s=np.inf):
    early = starts.where(starts.start_s < before_s)
    return list(zip((early.start_s - START_S) / HOUR_S, early.job, early.amount, strict=True))


def test_a_job_starts_in_parts_as_room_beside_the_service_comes_free():
    service = Hourly(FIRST_HOUR, np.array([4.0, 4.0, 1.0]))
    small = Scenario(job_log((0.25, 3, 14, 0)), dirty_mornings(), 10, service)
    assert rows(simulate(small, Unshaped())) == [(0.25, 0, 6), (2, 0, 3), (pytest.approx(3.25, abs=0.1), 0, 5)]


def test_a_queue_starts_the_oldest_first_and_a_quota_does_not():
    crowded = Scenario(job_log(*[(n / 100, 1, 1, 0) for n in range(12)]), dirty_mornings(), 1)
    assert simulate(replace(crowded, admission=Admission.QUEUE), Unshaped()).job.tolist() == list(range(12))
    assert simulate(crowded, Unshaped()).job.tolist() != list(range(12))


def test_a_case_worked_by_hand():
    summary = replay(Scenario(job_log((8, 2, 10, 0)), dirty_mornings(), 100), settings()).summary
    assert (summary.unshaped.g_per_kwh, summary.shaped.g_per_kwh, summary.saved_pct) == (500, 100, 80)
    assert (summary.shaped.mean_wait_h, summary.shaped.late_pct, summary.perfect_forecast) == (4, 0, True)
    # 20 core-hours at 5 W each, 400 g/kWh cleaner.
    assert summary.saved_kg == pytest.approx(0.04)


def test_a_cluster_with_no_room_is_an_error_rather_than_an_endless_replay():
    full = Scenario(job_log((0, 1, 1, 0)), dirty_mornings(), 10, Hourly(FIRST_HOUR, np.array([10.0])))
    with pytest.raises(InputError, match="too small"):
        simulate(full, Unshaped())


def test_adaptive_saves_carbon_on_time_and_within_capacity(backtest):
    jobs, starts, summary = backtest.scenario.jobs, backtest.starts, backtest.summary
    assert summary.saved_pct > 20
    assert summary.shaped.late_pct < 1
    assert np.bincount(starts.job, starts.amount) == pytest.approx(jobs.amount)
    assert (starts.start_s >= jobs.submitted_s[starts.job]).all()
    moments = starts.start_s[:, None]
    running = ((starts.start_s <= moments) & (starts.start_s + jobs.seconds[starts.job] > moments)) @ starts.amount
    service = backtest.hours.service[(starts.start_s // HOUR_S).astype(int) - FIRST_HOUR]
    assert (running + service <= 100 + 1e-6).all()


def test_a_flat_grid_delays_next_to_nothing():
    summary = replay(scenario(carbon=sunny_grid(5, swing=0), capacity=70.0), settings(headroom=0)).summary
    assert summary.shaped.mean_wait_h < summary.unshaped.mean_wait_h + 0.2
    assert summary.saved_pct == pytest.approx(0, abs=1e-6)


def test_a_forecast_that_is_upside_down_shows_as_a_loss():
    forecast = dirty_mornings().forecast
    wrong = Carbon(forecast, Hourly(forecast.first_hour + 24, 600 - forecast.values[24:]))
    assert replay(Scenario(job_log((0, 1, 10, 0)), wrong, 100), settings()).summary.saved_pct < 0


def test_a_price_on_peaks_lowers_them_and_still_saves(backtest):
    paced = replay(scenario(), settings(costs={"peakPerKilowattDay": 0.2})).summary
    assert paced.shaped.mean_daily_peak < backtest.summary.shaped.mean_daily_peak - 0.1
    assert paced.saved_pct > 3


@pytest.mark.parametrize("admission", Admission)
def test_nothing_looks_ahead(admission):
    cut_h = 61.5
    cut_s, first = START_S + cut_h * HOUR_S, scenario(days=3, admission=admission)
    starts = simulate(first, Shaped(first, settings()))

    begins_s = np.full(len(first.jobs), np.inf)
    np.minimum.at(begins_s, starts.job, starts.start_s)
    unfinished = begins_s + first.jobs.seconds > cut_s
    past = [
        (at, hours + 5 * longer, cores, team)
        for (at, hours, cores, team), longer in zip(sorted(random_rows(3)), unfinished, strict=True)
        if at < cut_h
    ]
    future = [(cut_h + at / 4, hours, 3 * cores, team + 2) for at, hours, cores, team in random_rows(2, seed=9)]
    hours = np.arange(len(first.carbon.actual))
    actual = np.where(hours >= int(cut_h), 900.0, first.carbon.actual.values)
    forecast = np.where(hours >= int(cut_h) + 24, 1.0, first.carbon.forecast.values)
    service = np.where(hours[:72] > int(cut_h), 60.0, first.service.values)
    second = replace(
        first,
        jobs=job_log(*past, *future),
        carbon=Carbon(Hourly(FIRST_HOUR, forecast), Hourly(FIRST_HOUR, actual)),
        service=Hourly(FIRST_HOUR, service),
    )
    changed = simulate(second, Shaped(second, settings()))
    assert unfinished[: len(past)].sum() > 5
    assert rows(changed, cut_s) == rows(starts, cut_s)
    assert rows(changed) != rows(starts)


def test_sustained_lateness_pauses_shaping_and_one_late_job_does_not():
    overload = [(hour, 1, 40, 0) for hour in range(20)]
    one_late = [(10, 20, 10, 0), (10.1, 30, 5, 0), (10.2, 30, 5, 0), (10.3, 30, 5, 0), (90, 1, 1, 0)]

    def summary(rows):
        log = Scenario(job_log(*rows), sunny_grid(6, swing=0), 10, admission=Admission.QUEUE)
        return replay(log, settings()).summary

    assert summary([*overload, (80, 1, 1, 0)]).paused_hours > 0
    assert summary(one_late).shaped.late_pct > 10
    assert summary(one_late).paused_hours == 0


def test_the_comparison_marks_one_setting_of_each_policy_and_none_beats_the_bound(backtest):
    best = {outcome.policy: outcome for outcome in compare(backtest) if outcome.best}
    assert list(best) == ["Adaptive", "DayAhead", "threshold", "ladder", "window", "hindsight"]
    assert all(best[peer].saved_pct > 5 and best[peer].late_pct <= 1 for peer in ("threshold", "ladder", "window"))
    assert max(best.values(), key=lambda outcome: outcome.saved_pct).policy == "hindsight"


def test_the_warm_up_runs_unshaped(backtest):
    unshaped = simulate(backtest.scenario, Unshaped())
    assert rows(backtest.starts, START_S + DAY_S) == rows(unshaped, START_S + DAY_S)
