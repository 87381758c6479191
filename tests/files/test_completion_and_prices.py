from datetime import date

import numpy as np
import pytest

from cics_engine.forecast.carbon import complete
from cics_engine.forecast.price import hourly_price
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.spec.shaping import Settings

DAY = 300 + 100 * np.cos(np.arange(24) * np.pi / 12)
MONDAY = date(2026, 1, 5)


def test_a_short_gap_is_a_straight_line():
    completed = complete(Hourly(10, np.array([100, np.nan, np.nan, np.nan, 500])), range(10, 15))
    assert completed.values.tolist() == [100, 200, 300, 400, 500]
    assert completed.filled.tolist() == [False, True, True, True, False]


def test_a_missing_head_long_gap_and_tail_follow_the_daily_shape():
    values = np.tile(DAY, 2)[6:]
    values[24:32] = np.nan
    completed = complete(Hourly(6, values), range(120))
    np.testing.assert_allclose(completed.values, np.tile(DAY, 5))
    assert completed.filled.sum() == 6 + 8 + 72


def test_the_tail_starts_from_the_last_value_and_fades_to_the_usual():
    values = np.tile(DAY, 7)
    values[-12:] -= 60
    departure = complete(Hourly(0, values), range(168, 240)).values - np.tile(DAY, 3)
    assert departure[0] < -40 and abs(departure[48]) < 5


@pytest.mark.parametrize("series", [Hourly(), Hourly(100, DAY[:11]), Hourly(40, DAY), Hourly(160, DAY)])
def test_too_little_or_too_distant_data_supports_nothing(series):
    assert complete(series, range(100, 124)) is None


@pytest.mark.parametrize("seed", range(25))
def test_known_values_stay_and_filled_ones_lie_among_them(seed):
    random = np.random.default_rng(seed)
    series = Hourly(0, np.where(random.random(100) < 0.6, np.nan, random.uniform(50, 500, 100)))
    hours = range(first := int(random.integers(30, 90)), first + 60)
    completed = complete(series, hours)
    np.testing.assert_equal(np.where(completed.filled, np.nan, completed.values), series.over(hours))
    assert np.nanmin(series.values) <= completed.values.min() <= completed.values.max() <= np.nanmax(series.values)


def tariff(day, zone="UTC", series=None, **window):
    window = {"start": "16:00", "end": "18:00", "perKilowattHour": 3} | window
    settings = Settings.model_validate({"timeZone": zone, "price": {"perKilowattHour": 1, "windows": [window]}})
    prices = hourly_price(settings, series or Hourly(), hours_of(day, settings.zone))
    return {hour: price for hour, price in enumerate(prices.tolist()) if price != 1}


def test_windows_follow_the_local_clock():
    assert tariff(MONDAY, "Europe/Berlin") == {16: 3, 17: 3}
    assert tariff(date(2026, 3, 29), "Europe/Berlin") == {15: 3, 16: 3}
    assert tariff(date(2026, 10, 25), "Europe/Berlin") == {17: 3, 18: 3}
    assert tariff(MONDAY, "Asia/Kolkata") == {15: 2, 16: 3, 17: 2}


def test_a_window_belongs_to_the_day_and_month_in_which_it_starts():
    assert tariff(MONDAY, start="23:00", end="01:15", days=["Sun"]) == {0: 3, 1: 1.5}
    assert tariff(MONDAY, months=[1]) and not tariff(MONDAY, months=[2, 12])
    assert len(tariff(MONDAY, start="00:00", end="24:00")) == 24


def test_a_price_series_wins_while_it_reaches_and_no_price_is_zero():
    first = hours_of(MONDAY, Settings().zone).start
    assert set(tariff(MONDAY, series=Hourly(first, np.full(20, -2.0))).values()) == {-2}
    assert tariff(MONDAY, series=Hourly(first - 500, DAY)) == {16: 3, 17: 3}
    assert hourly_price(Settings(), Hourly(), range(3)).tolist() == [0, 0, 0]
