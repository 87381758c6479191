"""Sources that have measurements and no forecast: the EIA, a free plan and a file."""

import logging
import math
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.model.hours import rfc3339, start_of
from tests.support.feeds import STORED, reasons
from tests.support.providers import TOKEN, Answer, sunny_day

FILE = {"configMap": {"name": "grid", "key": "grid.csv"}}
NOT_IN_PLAN = Answer(401, {"error": "Request unauthorized for zoneKey=DE,requestType=forecast"})


def assert_follows_the_usual_day(bench, readings):
    hours = range(bench.hour, bench.hour + 48)
    assert (readings.blocked, readings.carbon.is_own_forecast) == (None, True)
    np.testing.assert_allclose(readings.carbon.forecast.over(hours), [sunny_day(start_of(h)) for h in hours], atol=0.5)


def hold_file(bench, hours, title="actual"):
    rows = "".join(f"{rfc3339(start_of(hour))},{sunny_day(start_of(hour))}\n" for hour in hours)
    bench.config_maps["grid"] = {"grid.csv": f"time,{title}\n{rows}".encode()}


def edit_rows(providers, edit):
    providers.edit = lambda body: {"response": body["response"] | {"data": list(map(edit, body["response"]["data"]))}}


@pytest.mark.parametrize("late_hours", [2, 30, 24 * 20])
def test_the_eias_fuel_mix_gives_a_forecast_however_late_it_is(bench, providers, late_hours):
    providers.late_hours, providers.most_rows = late_hours, 300
    readings = bench.start(carbon=providers.source("eia")).after()
    assert_follows_the_usual_day(bench, readings)
    assert readings.own_forecast.measured_until_s == (bench.hour - late_hours) * 3600
    assert (readings.carbon_source, readings.carbon.basis) == ("EIA PJM", "average, direct, without imports")
    assert reasons(readings) == (["CarbonHistoryOld"] if late_hours > 7 * 24 else [])


def test_the_error_is_that_of_forecasts_from_data_as_old(bench, providers):
    def by_day(moment):
        return 400 + 100 * math.sin(moment.timestamp() / 86400 / 2)

    assert bench.start(carbon=providers.source("eia")).after().own_forecast.error_pct == pytest.approx(0, abs=0.1)
    providers.intensity, errors = by_day, []
    for providers.late_hours in (1, 48):
        errors.append(bench.start(carbon=providers.source("eia")).after().own_forecast.error_pct)
    assert 1 < errors[0] < errors[1] < 30


def test_after_the_first_weeks_only_the_last_days_are_asked_for_and_a_restart_asks_nothing(bench, providers):
    bench.start(carbon=providers.source("eia")).after()
    providers.requests.clear()
    assert_follows_the_usual_day(bench, bench.restart().readings())
    assert (bench.after(minutes=30).ready, providers.requests) == (True, [])
    readings = bench.after(hours=1)
    assert (len(providers.requests), len(readings.carbon.actual) > 40 * 24) == (1, True)


def test_each_fuel_counts_by_its_factor_and_storage_and_consumption_do_not(bench, providers):
    providers.fuel_mix = lambda _: {"COL": 100, "NG": 200, "OIL": 10, "OTH": 40, "WND": 650, "SUN": -5, "BAT": 900}
    pounds = (100 * 2310 + 200 * 960 + 10 * 2460 + 40 * 810) / 1000
    np.testing.assert_allclose(
        bench.start(carbon=providers.source("eia")).after().carbon.actual.values, pounds * 0.45359237
    )


def test_a_grid_of_hydro_alone_is_at_zero(bench, providers):
    providers.fuel_mix = lambda _: {"WAT": 900}
    readings = bench.start(carbon=providers.source("eia")).after()
    assert (readings.blocked, readings.carbon.forecast.at(bench.hour), readings.own_forecast.error_pct) == (
        None,
        0,
        None,
    )


def test_an_hour_that_lacks_a_fuel_is_unknown_but_a_night_without_solar_is_not(bench, providers):
    gap = start_of(bench.hour - 40)

    def mix(moment):
        solar = {"SUN": 500} if 8 <= moment.hour < 16 else {}
        return {"COL": None if moment == gap else 500, "NUC": 500} | solar

    providers.fuel_mix = mix
    actual = bench.start(carbon=providers.source("eia")).after().carbon.actual
    assert (np.flatnonzero(np.isnan(actual.values)) + actual.first_hour).tolist() == [bench.hour - 40]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Answer(403, {"error": {"code": "API_KEY_INVALID", "message": f"{TOKEN} is invalid"}}), "check the key"),
        (Answer(429, {"error": {"code": "OVER_RATE_LIMIT"}}, {"Retry-After": 600}), "HTTP 429"),
        (Answer(200, {"error": f"bad request for {TOKEN}", "code": 400}), "documented form"),
        (Answer(200, {"response": {"total": "0", "data": []}}), "check the balancing authority"),
        (Answer(200, b""), "empty"),
        (Answer(302, b"", {"Location": f"/elsewhere?api_key={TOKEN}"}), "redirects"),
        (Answer(200, b"{", {"Content-Length": 99}), "connection broke"),
        (None, "cannot connect"),
    ],
)
def test_a_failure_of_the_eia_is_named_and_its_key_is_nowhere(bench, providers, caplog, fault, words):
    caplog.set_level(logging.DEBUG)
    providers.fault, source = fault, providers.source("eia")
    if fault is None:
        source["eia"]["url"] = "http://127.0.0.1:1"
    readings = bench.start(carbon=source).after()
    assert words in readings.blocked.message
    assert TOKEN not in f"{readings} {caplog.text} {STORED.dump_json(bench.feeds.kept)}"


def test_the_mix_of_another_authority_is_refused(bench, providers):
    edit_rows(providers, lambda row: row | {"respondent": "MISO"})
    assert "another place than PJM" in bench.start(carbon=providers.source("eia")).after().blocked.message


def test_through_an_outage_our_forecast_stands_until_max_age(bench, providers):
    bench.start(carbon=providers.source("eia")).after()
    providers.fault = Answer(404)
    readings = bench.after(hours=23)
    assert_follows_the_usual_day(bench, readings)
    assert reasons(readings) == ["CarbonSourceFailing"]
    assert bench.after(hours=2).blocked.reason == "CarbonForecastStale"
    providers.fault = None
    assert_follows_the_usual_day(bench, bench.after(hours=1))


def test_a_plan_without_forecasts_gives_ours_until_it_has_them(bench, providers):
    providers.fault = lambda request: None if request.path.endswith("/history") else NOT_IN_PLAN
    readings = bench.start(carbon=providers.source("electricityMaps")).after()
    assert_follows_the_usual_day(bench, readings)
    assert (readings.problems, readings.own_forecast.error_pct) == ((), None)
    for _ in range(3):
        readings = bench.after(hours=20)
    assert len(readings.carbon.actual) > 80 and readings.own_forecast.error_pct < 1
    providers.fault = None
    readings = bench.after(hours=1)
    assert (readings.own_forecast, readings.carbon.is_own_forecast, len(readings.carbon.actual)) == (None, False, 0)


def test_a_providers_last_forecast_is_used_up_before_ours_takes_over(bench, providers):
    bench.start(carbon=providers.source("electricityMaps")).after()
    providers.fault = lambda request: None if request.path.endswith("/history") else NOT_IN_PLAN
    readings = bench.after(hours=2)
    assert (readings.blocked, readings.own_forecast, reasons(readings)) == (None, None, ["CarbonSourceFailing"])
    assert_follows_the_usual_day(bench, bench.after(hours=23))


def test_a_country_that_energy_charts_only_measures_gets_ours(bench, providers):
    providers.edit = lambda body: body | {"co2eq_forecast": None}
    assert_follows_the_usual_day(bench, bench.start(carbon=providers.source("energyCharts")).after())


@pytest.mark.parametrize("late_hours", [-1, 0, 48, 24 * 400])
def test_a_file_of_measurements_gives_ours(bench, late_hours):
    hold_file(bench, range(bench.hour - late_hours - 100, bench.hour - late_hours))
    assert_follows_the_usual_day(bench, bench.start(carbon=FILE).after())
    assert_follows_the_usual_day(bench, bench.after(days=3))


@pytest.mark.parametrize("late_hours", [48, 24 * 400])
def test_a_file_that_calls_its_past_a_forecast_gets_advice_that_works(bench, late_hours):
    hold_file(bench, range(bench.hour - late_hours - 100, bench.hour - late_hours), title="carbon")
    readings = bench.start(carbon=FILE).after()
    assert readings.blocked and "set columns.actual" in readings.problems[0].message
    told = {"configMap": FILE["configMap"] | {"columns": {"actual": "carbon"}}}
    assert_follows_the_usual_day(bench, bench.start(carbon=told).after())


def test_a_file_that_is_replaced_takes_back_its_later_hours(bench):
    hold_file(bench, range(bench.hour - 100, bench.hour))
    bench.start(carbon=FILE).after()
    hold_file(bench, range(bench.hour - 60, bench.hour - 48))
    assert bench.after(seconds=1).carbon.actual.hours == range(bench.hour - 100, bench.hour - 48)


def test_coal_that_goes_unreported_for_days_does_not_make_the_grid_clean(bench, providers):
    since = bench.now - timedelta(hours=33)
    providers.fuel_mix = lambda moment: {"NUC": 500} | ({"COL": 500} if moment < since else {})
    bench.start(carbon=providers.source("eia"))
    for _ in range(8):
        assert bench.after(hours=20).carbon.forecast.at(bench.hour) == pytest.approx(524, abs=1)


def test_a_few_measured_hours_are_no_forecast(bench):
    hold_file(bench, range(bench.hour - 5, bench.hour))
    assert "under 12 measured hours" in bench.start(carbon=FILE).after().blocked.message


def test_it_can_be_turned_off(bench):
    hold_file(bench, range(bench.hour - 148, bench.hour - 48))
    bench.start(carbon=FILE).after()
    assert bench.restart(carbon=FILE | {"ownForecast": False}).after().blocked.reason == "CarbonForecastStale"
