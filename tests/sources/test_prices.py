"""Day-ahead prices from providers."""

import asyncio
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.control.days import Basis, basis_of
from cics_engine.forecast._tariff import known_price
from cics_engine.forecast.price import hourly_price
from cics_engine.model.hours import rfc3339, start_of
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.sources.hosts import forbidden_host
from tests.support.feeds import reasons
from tests.support.markets import MARKETS, Markets, cheap_nights
from tests.support.providers import Answer

every_market = pytest.mark.parametrize("kind", MARKETS)


@pytest.fixture
def markets(bench):
    with Markets(bench.clock) as server:
        yield server


def true_prices(hours):
    return np.array([cheap_nights(start_of(hour)) + 0.005 for hour in hours])


def spec_of(bench):
    return ShapingSpec.model_validate(bench.fields)


@every_market
def test_each_gives_the_mean_of_its_periods_with_negative_prices_and_fees(bench, markets, kind):
    readings = bench.start(price=markets.source(kind) | {"addPerKilowattHour": 0.001}).after()
    assert readings.price.hours == range(bench.hour - 14 * 24, bench.hour + 14)
    np.testing.assert_allclose(readings.price.values, true_prices(readings.price.hours) + 0.001, atol=1e-9)
    assert readings.price.values.min() < 0 and readings.problems == ()


@every_market
def test_tomorrow_is_expected_from_past_days_and_never_billed_until_it_is_published(bench, markets, kind):
    prices, tomorrow = bench.start(price=markets.source(kind)).after().price, range(bench.hour + 14, bench.hour + 38)
    np.testing.assert_allclose(hourly_price(spec_of(bench), prices, tomorrow), true_prices(tomorrow), atol=1e-9)
    assert np.isnan(known_price(spec_of(bench), prices, tomorrow)).all()
    markets.price = lambda _: 0.5
    prices = bench.after(hours=2).price
    assert known_price(spec_of(bench), prices, tomorrow).tolist() == pytest.approx([0.5] * 24)


@every_market
@pytest.mark.parametrize(
    "fault", [Answer(500), Answer(404), Answer(200, {}), Answer(200, {"a": 1}), Answer(200, b"<html>"), "null", 1e9]
)
def test_no_failure_stops_shaping_and_the_prices_so_far_stay(bench, markets, kind, fault):
    before = bench.start(price=markets.source(kind)).after().price
    if isinstance(fault, Answer):
        markets.fault = fault
    else:
        markets.price = lambda _: None if fault == "null" else fault
    for readings in (bench.after(hours=1), bench.restart().after(days=5)):
        assert (readings.ready, readings.blocked, readings.pause) == (True, None, None)
        assert reasons(readings) == ["PriceSourceFailing"]
        assert readings.price.values.tolist() == before.values.tolist()


def test_one_that_hangs_is_not_waited_for(bench, markets):
    async def readings():
        await bench.feeds.refresh(frozenset())
        found = bench.readings()
        await bench.feeds.close()
        return found

    markets.open.clear()
    bench.start(price=markets.source("awattar"))
    assert asyncio.run(readings()).ready


def test_plans_are_made_again_when_the_first_prices_come_and_not_for_each_new_one(bench, markets):
    spec = spec_of(bench.start(price=markets.source("awattar")))
    before, first, later = (
        basis_of(spec, Snapshot(8, 0, (), price=readings.price), Basis())
        for readings in (bench.readings(), bench.after(), bench.after(hours=3))
    )
    assert before != first == later


def test_it_is_asked_hourly_and_a_pause_that_it_asks_for_is_kept(bench, markets):
    bench.start(price=markets.source("energyCharts")).after()
    bench.restart().after(minutes=59)
    assert len(markets.requests) == 1
    markets.fault = Answer(429, b"", {"Retry-After": 1200})
    for minutes, requests in ((1, 2), (19, 2), (1, 3)):
        bench.after(minutes=minutes)
        assert len(markets.requests) == requests


def test_new_fees_or_another_zone_drop_what_was_kept(bench, markets):
    bench.start(price=markets.source("energyCharts")).after()
    assert bench.restart(price=markets.source("energyCharts") | {"perKilowattHour": 0.1}).readings().price
    assert not bench.restart(price=markets.source("energyCharts", zone="FR")).readings().price


def test_a_market_that_goes_from_hours_to_quarters_loses_no_hour(bench, markets):
    first_s = bench.hour * 3600
    times = [first_s + minutes * 60 for minutes in (0, 60, 120, 135, 150, 165)]
    markets.edit = lambda body: body | {"unix_seconds": times, "price": [10, 20, 10, 20, 30, 40]}
    assert bench.start(price=markets.source("energyCharts")).after().price.values.tolist() == pytest.approx(
        [0.01, 0.02, 0.025]
    )


def test_a_rate_of_octopuss_may_have_no_end_and_a_second_for_other_ways_to_pay(bench, markets):
    rate = {"valid_from": rfc3339(bench.now - timedelta(days=90)), "valid_to": None}
    rates = [
        rate | {"value_inc_vat": 24.5, "payment_method": "DIRECT_DEBIT"},
        rate | {"value_inc_vat": 26, "payment_method": "NON_DIRECT_DEBIT"},
    ]
    markets.edit = lambda _: {"count": 2, "next": None, "results": rates}
    np.testing.assert_allclose(bench.start(price=markets.source("octopus")).after().price.values, [0.245] * 16 * 24)


@pytest.mark.parametrize(
    ("kind", "fields", "edit", "words"),
    [
        ("energyCharts", {"zone": "XX"}, None, "check the zone"),
        ("energyCharts", {}, lambda body: body | {"unit": "EUR / t"}, "unit"),
        ("energyCharts", {}, lambda body: body | {"unix_seconds": [], "price": []}, "no price"),
        ("octopus", {"tariff": "E-1R-NONE-A"}, None, "check the tariff"),
        (
            "octopus",
            {},
            lambda body: body | {"next": "?period_from=2026-03-04T00:00Z&period_to=2026-03-04T01:00Z"},
            "pages",
        ),
    ],
)
def test_a_mistake_is_named(bench, markets, kind, fields, edit, words):
    markets.edit = edit or markets.edit
    assert words in bench.start(price=markets.source(kind, **fields)).after().problems[0].message


def test_prices_in_another_currency_than_the_costs_are_reported(bench, markets):
    readings = bench.start(price=markets.source("octopus"), costs={"currency": "eur"}).after()
    assert reasons(readings) == ["PriceInOtherCurrency"] and readings.price


def test_the_default_address_of_a_country_is_subject_to_the_allowed_hosts(bench):
    spec = spec_of(bench.start(price={"awattar": {"country": "at"}}))
    assert forbidden_host(spec, ["api.awattar.at"]) is None
    assert "api.awattar.at" in forbidden_host(spec, ["api.awattar.de"]).message
