"""Forecasts as they were issued: reading them, and that nobody sees one early."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest import peers
from cics_engine.backtest.cluster import simulate
from cics_engine.backtest.scenario import Admission
from cics_engine.backtest.shaped import Shaped
from cics_engine.errors import InputError
from cics_engine.files.forecasts import read_forecasts
from cics_engine.model.forecasts import IssuedForecasts
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon
from tests.support.job_logs import FIRST_HOUR, START_S, scenario
from tests.support.snapshots import settings

# Twice a day, and not on the hour.
ISSUED_H = np.arange(-0.6, 96, 12)


def issues(forecast, changed_after_h=np.inf):
    def issue(at_h):
        hours = range(FIRST_HOUR + int(at_h), FIRST_HOUR + int(at_h) + 48)
        return Hourly(hours.start, 600 - forecast.over(hours) if at_h > changed_after_h else forecast.over(hours))

    return IssuedForecasts(START_S + ISSUED_H * HOUR_S, tuple(map(issue, ISSUED_H)))


def policies(replayed):
    rules = {name: rule for name, _, rule in peers.candidates(replayed, 24 * HOUR_S) if name != peers.HINDSIGHT}
    return rules | {"cics": Shaped(replayed, settings())}


EACH_WORKLOAD = {"admission": Admission.GATE, "told_lengths": True, "pausable": True}


@pytest.mark.parametrize(
    ("name", "how"),
    [("cics", EACH_WORKLOAD), *((name, {}) for name in ("cics", peers.WINDOW, peers.THRESHOLD, peers.LADDER))],
)
def test_a_later_issue_and_the_carbon_files_own_forecast_change_no_earlier_start(name, how):
    first = scenario(days=3, **how)
    first, cut_h = replace(first, forecasts=issues(first.carbon.forecast)), ISSUED_H[4] - 0.01
    upside_down = Hourly(FIRST_HOUR, 600 - first.carbon.forecast.values)
    second = replace(
        first, forecasts=issues(first.carbon.forecast, cut_h), carbon=Carbon(upside_down, first.carbon.actual)
    )
    before, after = (simulate(each, policies(each)[name]) for each in (first, second))

    def rows(starts, until_h=np.inf):
        return np.c_[starts.job, starts.start_s, starts.amount][starts.start_s < START_S + until_h * HOUR_S].tolist()

    assert rows(after, cut_h) == rows(before, cut_h)
    assert (rows(after) != rows(before)) == (name in ("cics", peers.WINDOW))


def test_the_past_is_as_it_was_forecast_and_the_future_only_as_the_latest_issue_has_it():
    known = IssuedForecasts(np.array([0.0, 2.5 * HOUR_S]), (Hourly(0, np.full(9, 100.0)), Hourly(0, np.full(5, 200.0))))
    assert not known.known_at(-1.0, 24)
    assert known.known_at(2.4 * HOUR_S, 24).values.tolist() == [100] * 9
    assert known.known_at(4.0 * HOUR_S, 24).values.tolist() == [100, 100, 100, 200, 200]


def read(tmp_path, *lines):
    (tmp_path / "forecasts.csv").write_text("\n".join(lines) + "\n")
    return read_forecasts(tmp_path / "forecasts.csv")


def test_rows_in_any_order_step_and_unit_give_the_same_issues(tmp_path):
    rows = [
        f"2026-01-0{day}T06:00Z,2026-01-03T0{n // 2}:{n % 2 * 3}0Z,0.{day}{n // 2}"
        for day in (2, 1)
        for n in (3, 0, 2, 1)
    ]
    found = read(tmp_path, "Issued at,Time,Forecast (kg/kWh)", *rows, rows[0])
    assert np.diff(found.issued_s).tolist() == [24 * HOUR_S]
    assert [issue.values.tolist() for issue in found.forecasts] == [pytest.approx(v) for v in ([100, 110], [200, 210])]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["time,forecast", "2026-01-01T00:00Z,300"], "no column issued"),
        (["issued,time,forecast", "2026-01-01T00:00Z,2036-01-01T00:00Z,300"], "more than 31 days from its issue"),
        (["issued,time,forecast", *[f"2026-01-01T00:00Z,2026-01-01T05:00Z,{v}" for v in (300, 400)]], "same issue"),
        (["issued,time,forecast", "2026-01-01T00:00Z,2026-01-01T05:00Z,-1"], "no usable intensity"),
    ],
)
def test_a_file_that_is_no_set_of_issues_is_refused_with_its_cause(tmp_path, lines, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, *lines)
