import asyncio
import json
import logging
import math
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import numpy as np
import pytest

from cics_engine.model.hours import start_of
from cics_operator.sources.objects import SourceError
from cics_operator.sources.web import Web
from tests.support.feeds import STORED, reasons
from tests.support.providers import PASSWORD, SESSION, SOURCES, TOKEN, Answer, Loopback, sunny_day

every_provider = pytest.mark.parametrize("kind", SOURCES)


def next_day(bench, readings):
    return readings.carbon.forecast.over(range(bench.hour, bench.hour + 24))


@pytest.mark.parametrize(
    ("kind", "fields"), [*((kind, {}) for kind in SOURCES), ("neso", {"regionId": 13}), ("neso", {"postcode": "rg10"})]
)
def test_every_step_and_unit_gives_the_same_hours(bench, providers, kind, fields):
    assert not bench.start(carbon=providers.source(kind, **fields)).readings().ready
    readings = bench.after()
    expected = [sunny_day(start_of(hour)) for hour in range(bench.hour, bench.hour + 24)]
    np.testing.assert_allclose(next_day(bench, readings), expected)
    assert (readings.ready, readings.blocked, readings.problems, readings.filled_hours) == (True, None, (), 0)
    assert readings.carbon_fetched_s == bench.now.timestamp()


def test_measured_values_are_kept_for_finished_hours_only(bench, providers):
    bench.start(carbon=providers.source("neso")).after(minutes=20)
    carbon = bench.after(hours=1).carbon
    assert carbon.actual.hours == range(bench.hour - 2, bench.hour)
    assert (carbon.actual.values - carbon.forecast.over(carbon.actual.hours)).tolist() == [10, 10]


def test_a_provider_is_asked_hourly_even_across_restarts_and_clock_jumps(bench, providers):
    bench.start(carbon=providers.source("neso")).after()
    kept = bench.feeds.kept
    bench.after(minutes=30)
    assert bench.feeds.kept is kept
    assert bench.restart().readings().ready
    bench.after(minutes=29)
    assert len(providers.requests) == 1
    bench.after(minutes=1)
    assert bench.after(days=-3).blocked is None
    assert len(providers.requests) == 3


def test_another_zone_discards_the_kept_forecast(bench, providers):
    bench.start(carbon=providers.source("electricityMaps")).after()
    readings = bench.restart(carbon=providers.source("electricityMaps", zone="FR")).readings()
    assert not readings.ready and not readings.carbon.forecast


@every_provider
def test_a_day_of_zeros_is_refused_and_one_true_zero_is_kept(bench, providers, kind):
    providers.intensity = lambda _: 0
    readings = bench.start(carbon=providers.source(kind)).after()
    assert readings.blocked.reason == "NoCarbonForecast" and "zero" in readings.problems[0].message
    providers.intensity = lambda moment: 0 if moment.hour == 13 else 200
    readings = bench.after(minutes=1)
    assert next_day(bench, readings)[3] == 0 and readings.problems == ()


@every_provider
def test_ten_hours_of_zeros_on_a_dirty_grid_are_missing(bench, providers, kind):
    providers.intensity = lambda moment: 0 if 12 <= moment.hour < 22 else 400
    readings = bench.start(carbon=providers.source(kind)).after()
    assert readings.filled_hours == 10 and np.nanmin(next_day(bench, readings)) == pytest.approx(400)


@every_provider
def test_null_minus_one_and_nan_are_missing_and_never_the_cleanest_hour(bench, providers, kind):
    providers.intensity = lambda moment: {12: None, 15: -1, 18: math.nan, 20: 99999}.get(moment.hour, 200)
    readings = bench.start(carbon=providers.source(kind)).after()
    assert readings.filled_hours == 4 and readings.blocked is None
    assert np.nanmin(next_day(bench, readings)) == pytest.approx(200)


def test_a_short_then_empty_then_failing_provider_is_bridged_for_a_day_and_no_longer(bench, providers):
    providers.hours = 16
    readings = bench.start(carbon=providers.source("neso")).after()
    assert (readings.blocked, readings.filled_hours) == (None, 9)
    providers.fault = Answer(200, {"data": []})
    readings = bench.after(hours=1)
    assert (readings.blocked, reasons(readings), readings.filled_hours) == (None, ["CarbonSourceFailing"], 10)
    providers.fault = Answer(500, {"error": {"code": "500 Internal Server Error", "message": "Down."}})
    assert bench.restart().after(hours=22).blocked is None
    stale = bench.after(hours=2)
    assert stale.blocked.reason == "CarbonForecastStale" and "HTTP 500" in stale.blocked.message
    later = bench.after(hours=24)
    assert (later.blocked, later.problems) == (stale.blocked, stale.problems)
    providers.fault = None
    recovered = bench.after(minutes=15)
    assert (recovered.blocked, recovered.problems) == (None, ())


def test_a_few_hours_alone_are_too_few_to_plan_on(bench, providers):
    providers.hours = 5
    assert bench.start(carbon=providers.source("wattTime")).after().blocked.reason == "CarbonForecastShort"


@every_provider
@pytest.mark.parametrize("body", [b"", b"<html>", {}, [], {"data": 5}, [[]], "text", b"[" * 100_000])
def test_a_success_without_a_forecast_is_a_failure(bench, providers, kind, body):
    providers.fault = lambda request: None if request.path == "/login" else Answer(200, body)
    readings = bench.start(carbon=providers.source(kind)).after()
    assert readings.ready and readings.blocked.reason == "NoCarbonForecast"
    assert "internal error" not in readings.blocked.message


@pytest.mark.parametrize("kind", [kind for kind in SOURCES if kind != "neso"])
def test_points_from_the_past_are_refused(bench, providers, kind):
    providers.clock = lambda: bench.now - timedelta(days=3)
    assert (
        "next 24 hours" in bench.start(carbon=providers.source(kind) | {"ownForecast": False}).after().blocked.message
    )


@pytest.mark.parametrize(
    ("kind", "fields", "edit", "words"),
    [
        ("electricityMaps", {}, lambda body: body | {"zone": "IE"}, "another place than DE"),
        ("electricityMaps", {}, lambda body: body | {"_disclaimer": "SANDBOX MODE: not real"}, "sandbox"),
        ("wattTime", {}, lambda body: body | {"meta": body["meta"] | {"region": "PJM_DC"}}, "another place"),
        ("wattTime", {}, lambda body: body | {"meta": body["meta"] | {"units": "percentile"}}, "unit"),
        ("neso", {"regionId": 13}, lambda body: {"data": body["data"] | {"regionid": 1}}, "another place"),
        ("carbonAwareSdk", {}, lambda body: [body[0] | {"location": "eastus"}], "another place"),
        ("energyCharts", {}, lambda body: body | {"co2eq": [1]}, "documented form"),
    ],
)
def test_an_answer_to_another_question_is_refused(bench, providers, kind, fields, edit, words):
    providers.edit = edit
    assert words in bench.start(carbon=providers.source(kind, **fields)).after().blocked.message


@pytest.mark.parametrize(
    ("kind", "fields", "answer", "words"),
    [
        ("electricityMaps", {}, Answer(401, {"error": "Invalid auth-token"}), "check the key"),
        ("electricityMaps", {}, Answer(401, {"error": "Request unauthorized for zoneKey=DE"}), "plan"),
        ("wattTime", {}, Answer(403, {"error": "Invalid query", "message": "Invalid scope."}), "plan"),
        ("neso", {"postcode": "X1"}, Answer(400, {"error": {"code": "400", "message": "No match"}}), "regionId"),
        ("energyCharts", {}, Answer(400), "check the country"),
        ("carbonAwareSdk", {}, Answer(501, {"title": "NotImplementedException"}), "cannot forecast"),
    ],
)
def test_a_refusal_says_what_to_change(bench, providers, kind, fields, answer, words):
    providers.fault = lambda request: None if request.path == "/login" else answer
    assert words in bench.start(carbon=providers.source(kind, **fields)).after().blocked.message


def test_a_plan_limited_to_24_hours_still_gives_those(bench, providers):
    refusal = Answer(401, {"error": "Request unauthorized for zoneKey=DE"})
    providers.fault = lambda request: refusal if "horizonHours" in request.query else None
    assert len(bench.start(carbon=providers.source("electricityMaps")).after().carbon.forecast) == 25
    assert providers.requests[-1].query["disableCallerLookup"] == "true"


def test_an_expired_session_logs_in_again(bench, providers):
    providers.fault = lambda _: Answer(401) if len(providers.requests) == 2 else None
    assert bench.start(carbon=providers.source("wattTime")).after().blocked is None


def test_failures_back_off_and_retry_after_is_honoured(bench, providers):
    providers.fault = Answer(404)
    bench.start(carbon=providers.source("neso"))
    for _ in range(120):
        bench.after(seconds=30)
    assert 5 <= len(providers.requests) <= 10
    providers.fault = Answer(429, headers={"Retry-After": 1800})
    bench.after(minutes=15)
    providers.fault = None
    assert bench.after(minutes=29).blocked and not bench.after(minutes=1).blocked


def test_a_missing_secret_is_named_and_picked_up_when_it_appears(bench, providers):
    secret = bench.secrets.pop("carbon")
    readings = bench.start(carbon=providers.source("electricityMaps")).after()
    assert "Secret carbon does not exist" in readings.blocked.message and not providers.requests
    bench.secrets["carbon"] = secret
    assert bench.after(seconds=10).blocked is None


@pytest.mark.parametrize("kind", ["electricityMaps", "wattTime"])
def test_credentials_do_not_follow_a_redirect(bench, providers, kind):
    with Loopback(lambda _: Answer(200)) as elsewhere:
        providers.fault = Answer(307, headers={"Location": elsewhere.url})
        assert "redirects are not followed" in bench.start(carbon=providers.source(kind)).after().blocked.message
    assert elsewhere.requests == []


@pytest.mark.parametrize("kind", ["electricityMaps", "wattTime"])
@pytest.mark.parametrize("status", [200, 401])
def test_credentials_reach_no_log_status_or_store_even_if_echoed(bench, providers, caplog, kind, status):
    caplog.set_level(logging.DEBUG)
    echo = f"{TOKEN} {PASSWORD} {SESSION}"
    providers.fault = lambda r: None if r.path == "/login" else Answer(status, {"error": echo, "zone": echo})
    shown = f"{bench.start(carbon=providers.source(kind)).after()} {caplog.text} {STORED.dump_json(bench.feeds.kept)}"
    assert "CarbonSourceFailing" in shown and "made-up" not in shown


def test_a_reply_is_bounded_in_size_and_time_and_tries(providers):
    def failure(**limits):
        with pytest.raises(SourceError) as raised:
            asyncio.run(Web(**limits).request(providers.url))
        return str(raised.value)

    providers.fault = Answer(200, b" " * 2**21)
    assert "larger than 1 MiB" in failure(most_bytes=2**20)
    providers.fault = Answer(200, b"{", {"Content-Length": 50})
    assert "connection broke" in failure() and len(providers.requests) == 3
    providers.open.clear()
    assert "no answer within 0.1 s" in failure(timeout_s=0.1)


def test_a_server_that_is_gone_is_named(bench, providers):
    providers.__exit__()
    assert f"cannot connect to {providers.url}" in bench.start(carbon=providers.source("neso")).after().blocked.message


@pytest.mark.parametrize(
    ("reply", "kind", "fields", "now"),
    [
        ("electricitymaps-v4-forecast", "electricityMaps", {"zone": "DK-DK2"}, "2026-08-22T17:40Z"),
        ("neso-national", "neso", {}, "2023-12-03T11:05Z"),
        ("neso-regional", "neso", {"regionId": 13}, "2023-12-03T11:05Z"),
        ("energy-charts-de", "energyCharts", {}, "2024-03-22T14:00Z"),
        ("energy-charts-fr", "energyCharts", {"country": "fr"}, "2024-03-22T14:00Z"),
    ],
)
def test_recorded_replies_cover_the_next_day(bench, providers, shared_data, reply, kind, fields, now):
    body = json.loads((shared_data / "data" / "replies" / f"{reply}.json").read_bytes())
    bench.now, providers.fault = datetime.fromisoformat(now), Answer(200, body)
    readings = bench.start(carbon=providers.source(kind, **fields)).after()
    assert (readings.blocked, readings.problems, readings.filled_hours) == (None, (), 0)
    assert 5 < next_day(bench, readings).min() < next_day(bench, readings).max() < 700


def test_a_regional_forecast_of_nesos_reaches_into_the_new_year(bench, providers):
    bench.now = datetime(2026, 12, 31, 20, tzinfo=UTC)
    readings = bench.start(carbon=providers.source("neso", regionId=13)).after()
    assert (readings.filled_hours, start_of(readings.carbon.forecast.hours.stop)) == (
        0,
        bench.now + timedelta(hours=52),
    )


def test_a_pause_may_be_given_as_a_time(providers):
    providers.fault = Answer(
        429, b"", {"Retry-After": format_datetime(datetime.now(UTC) + timedelta(minutes=10), usegmt=True)}
    )
    assert asyncio.run(Web().request(providers.url)).retry_after_s == pytest.approx(600, abs=60)
