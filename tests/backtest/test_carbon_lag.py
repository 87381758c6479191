"""Our own forecast, and a backtest that sees nothing else."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as trying
from hypothesis import strategies as st

from cics_engine.backtest import peers
from cics_engine.backtest.cluster import simulate
from cics_engine.backtest.scenario import Admission
from cics_engine.backtest.shaped import Shaped
from cics_engine.forecast._own import own_forecast
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.model.snapshot import Carbon
from tests.support.commands import cics
from tests.support.job_logs import FIRST_HOUR, START_S, scenario
from tests.support.snapshots import settings

WEEKS = np.arange(6 * 168)


def test_a_clean_weekend_is_expected_again_and_a_windy_hour_fades():
    weekly = Hourly(0, np.where(WEEKS % 168 >= 120, 200.0, 400.0))
    expected = own_forecast(weekly, range(len(WEEKS) + 168, len(WEEKS) + 336)).values
    assert expected[120:].max() < expected[:120].min() - 50
    windy = own_forecast(Hourly(0, np.r_[np.full(500, 400.0), 200.0]), range(501, 700)).values
    assert windy[0] == pytest.approx(206) and windy[-1] == pytest.approx(400, abs=1)


@trying(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 3000) | st.just(np.nan), max_size=300), st.integers(0, 10_000))
def test_it_is_never_negative_and_says_nothing_of_measured_hours(values, lag_hours):
    actual = Hourly(FIRST_HOUR, np.array(values, float))
    forecast = own_forecast(actual, range(FIRST_HOUR + lag_hours, FIRST_HOUR + lag_hours + 400))
    assert bool(forecast) == (np.isfinite(actual.values).sum() >= 12)
    assert not (forecast.values < 0).any() and not np.isinf(forecast.values).any()
    assert np.isnan(actual.over(forecast.hours)).all()


@pytest.mark.parametrize("policy", ["Adaptive", "Adaptive with gates", peers.WINDOW])
def test_no_actual_that_is_younger_than_the_lag_changes_a_start_nor_does_the_files_forecast(policy):
    lag_h, changed_from_h = 29.5, 50
    how = {"admission": Admission.GATE, "told_lengths": True, "pausable": True} if "gates" in policy else {}
    first = scenario(days=5, carbon_lag_s=lag_h * HOUR_S, **how)
    actual = first.carbon.actual.values
    changed = Hourly(FIRST_HOUR, np.r_[actual[:changed_from_h], 900 - 2 * actual[changed_from_h:] + 300])
    second = replace(first, carbon=Carbon(Hourly(FIRST_HOUR, 600 - actual), changed))

    def starts(replayed):
        rules = {name: rule for name, _, rule in peers.candidates(replayed, 24 * HOUR_S)}
        ran = simulate(replayed, rules.get(policy) or Shaped(replayed, settings()))
        return np.c_[ran.start_s, ran.job, ran.amount]

    before, after = starts(first), starts(second)
    known_s = START_S + (changed_from_h + 1 + lag_h) * HOUR_S
    assert before[before[:, 0] < known_s].tolist() == after[after[:, 0] < known_s].tolist()
    assert before.tolist() != after.tolist()


@pytest.fixture
def backtest(tmp_path, monkeypatch):
    def at(hours):
        return rfc3339(START_S + hours * HOUR_S)

    monkeypatch.chdir(tmp_path)
    grid = (f"{at(hour)},{500 if hour % 24 < 12 else 100}" for hour in range(-96, 96))
    (tmp_path / "carbon.csv").write_text("\n".join(["time,carbon", *grid]))
    (tmp_path / "jobs.csv").write_text(f"submit,seconds,cpu\n{at(8)},3600,4\n{at(32)},3600,2\n")
    (tmp_path / "fleet.yaml").write_text("clusters: [{name: a, jobs: jobs.csv, carbon: carbon.csv, capacity: 20}]")
    return lambda *more: cics("backtest", "--out", "out", *more)


ONE = ("--jobs", "jobs.csv", "--carbon", "carbon.csv", "--capacity", 20)


def test_the_command_says_whose_forecast_it_is_and_how_far_off(backtest, tmp_path):
    result = backtest(*ONE, "--carbon-lag", "2d")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["saved_pct"], summary["perfect_forecast"]) == (pytest.approx(80, abs=1), False)
    assert "cics's own" in result.out and "off by 0.00%" in result.out and "too little" not in result.out
    assert "too little history for 48 of the 48" in backtest(*ONE, "--carbon-lag", "30d").out
    assert backtest("--fleet", "fleet.yaml", "--carbon-lag", "48h").code == 0


@pytest.mark.parametrize("more", [("soon",), ("-1h",), ("48h", "--forecasts", "carbon.csv")])
def test_a_bad_lag_is_refused(backtest, more):
    result = backtest(*ONE, "--carbon-lag", *more)
    assert result.code == 2 and result.err.startswith("cics: --carbon-lag: ")
