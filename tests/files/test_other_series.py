"""Series as markets and grid operators publish them."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.series import read_price, read_service
from cics_engine.files.text import NamedBytes
from cics_engine.model.hours import hour_of
from cics_engine.spec.costs import Costs
from cics_engine.spec.files import ReadOptions

ZONE, HOUR = ZoneInfo("America/Chicago"), timedelta(hours=1)


def file(*lines):
    return NamedBytes("file", "\n".join(lines).encode())


def local(moment):
    return moment.astimezone(ZONE)


def hours_since_midnight(moment):
    return (moment - local(moment).replace(hour=0, fold=0)) // HOUR


LAYOUTS = {
    "Interval End,cpu": lambda t: f"{local(t + HOUR):%F %R}",
    "valid_to,cpu": lambda t: f"{t + HOUR:%FT%TZ}",
    "Delivery Date,Hour Ending,cpu": lambda t: f"{local(t):%m/%d/%Y},{local(t).hour + 1:02}:00",
    "Date,Time,cpu": lambda t: f"{local(t):%F},{local(t).hour + 1:02}:00",
    "Date,HE,cpu": lambda t: f"{local(t):%F},{local(t).hour + 1}",
    "Date,Hour,cpu": lambda t: f"{local(t):%F},{hours_since_midnight(t) + 1}",
    "Day,Hour,cpu": lambda t: f"{local(t):%Y%m%d},{local(t).hour}",
    "MTU,cpu": lambda t: f"{local(t):%d.%m.%Y %R} - {local(t + HOUR):%d.%m.%Y %R}",
    "interval,cpu": lambda t: f"{t:%FT%TZ}/{t + HOUR:%FT%TZ}",
    "Datum,Uhrzeit,cpu": lambda t: f"{local(t):%d.%m.%Y},{local(t):%H}-{local(t + HOUR):%H}",
}


@pytest.mark.parametrize("day", ["2026-01-14", "2026-03-07", "2026-10-31"])
@pytest.mark.parametrize("header", LAYOUTS)
def test_each_way_to_say_when_gives_the_same_hours_across_a_change_of_the_clocks(header, day):
    first = datetime.fromisoformat(day).replace(tzinfo=ZONE).astimezone(UTC)
    lines = [f"{LAYOUTS[header](first + hour * HOUR)},{hour}" for hour in range(70)]
    options = {"columns": {"time": "valid_to"}} if "valid_to" in header else {}
    series = read_service(
        file(header, *lines),
        ReadOptions(time_zone=ZONE.key, date_order="MDY" if "Deliv" in header else "DMY", **options),
    )
    assert (series.first_hour, series.values.tolist()) == (hour_of(first), list(range(70)))


def test_half_hours_may_be_numbered_and_an_option_says_what_the_header_does_not():
    lines = [f"2026-01-05,{period},{(period - 1) // 2}" for period in range(1, 49)]
    assert read_service(file("Settlement Date,Settlement Period,cpu", *lines)).values.tolist() == list(range(24))
    plain = file("time,cpu", "2026-01-05T01:00Z,1", "2026-01-05T02:00Z,2")
    assert read_service(plain, ReadOptions(time_marks="end")).first_hour == read_service(plain).first_hour - 1


@pytest.mark.parametrize(
    ("title", "value"),
    [
        *(
            (title, 80)
            for title in ("Price (EUR/MWhe)", "price_eur_mwh", "SpotPriceEURPerMWh", "LMP $/MWh", "Cena [zł/MWh]")
        ),
        *((title, 8) for title in ("Pris (øre/kWh)", "Rate p/kWh inc VAT", "Prix (c€/kWh)", "cents per kilowatt-hour")),
        ("price [Euro per kWh]", 0.08),
    ],
)
def test_a_price_is_read_in_any_spelling_of_its_unit(title, value):
    assert read_price(file(f"time,{title}", f"2026-01-05T00:00Z,{value}"), costs=Costs()).values == pytest.approx(
        [0.08]
    )


@pytest.mark.parametrize(
    ("title", "grams"),
    [
        ("CI (kg CO₂e kWh⁻¹)", 1000),
        ("lbs_co2_per_mwh", 0.4536),
        ("t CO2-eq/MWh", 1000),
        ("co2 (grams per kilowatt hour)", 1),
    ],
)
def test_an_intensity_is_read_in_any_spelling_of_its_unit(title, grams):
    carbon = read_carbon(file(f"time,{title}", f"2026-01-05T00:00Z,{400 / grams:.4f}"))
    assert carbon.forecast.values == pytest.approx([400], rel=1e-3)


def test_implausible_values_are_refused_or_noted_and_a_small_currency_is_not(caplog):
    prices = file("time,price", "2026-01-05T00:00Z,25")
    with pytest.raises(InputError, match="names no unit"):
        read_price(prices, costs=Costs())
    assert read_price(prices, costs=Costs(carbon_per_tonne=150 * Costs().carbon_per_tonne)).values == [25]
    assert not caplog.text
    assert read_price(prices).values == [25] and "would make a kWh cost about 25" in caplog.text
    assert read_carbon(file("time,carbon", "2026-01-05T00:00Z,1400")) and "lb/MWh" in caplog.text


@pytest.mark.parametrize(
    "notes",
    [["Source: grid operator, 2026, all rights reserved"], ["", "Downloaded 2026-01-18 13:00", "1) provisional"]],
)
def test_notes_under_the_data_are_skipped(notes):
    assert read_service(file("time,cpu", "2026-01-05T00:00Z,1", "2026-01-05T01:00Z,2", *notes)).values.tolist() == [
        1,
        2,
    ]


def test_a_prometheus_reply_is_read_and_its_series_are_chosen_by_label():
    def reply(*names, kind="matrix"):
        values = [[1767571200 + 1800 * step, "1.250"] for step in range(4)]
        result = [{"metric": {"job": "ksm", "class": name}, "values": values} for name in names]
        return file(json.dumps({"status": "success", "data": {"resultType": kind, "result": result}}))

    assert read_service(reply("web")).values.tolist() == [1.25, 1.25]
    assert read_service(reply("web", "batch"), ReadOptions(columns={"service": "web"})).values.tolist() == [1.25, 1.25]
    for wrong, cause in (
        (reply("web", "batch"), "any of"),
        (reply(), "0 series"),
        (reply(kind="vector"), "query_range"),
    ):
        with pytest.raises(InputError, match=cause):
            read_service(wrong)
