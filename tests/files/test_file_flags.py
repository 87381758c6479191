"""Files and their flags, through `cics plan`."""

import json
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from cics_engine.errors import InputError
from cics_engine.model.hours import hours_of, rfc3339
from cics_operator.cli.file_options import FileOptions
from cics_operator.cli.main import main

DAY = date(2026, 3, 4)


def write(path, header, first, days, minutes, cells):
    moments = (first + timedelta(minutes=minutes * n) for n in range(days * 1440 // minutes))
    path.write_text("\n".join([header, *(f"{moment.isoformat()},{cells(moment)}" for moment in moments)]))
    return str(path)


@pytest.fixture
def plan(tmp_path, capsys):
    def plan(*flags, day=DAY, minutes=60, title="carbon", factor=1.0, zone="UTC", spec=""):
        midnight = datetime(day.year, day.month, day.day, tzinfo=UTC)
        header = "time,inflexible_usage,flexible_usage"
        history = write(tmp_path / "h.csv", header, midnight - timedelta(days=30), 30, 60, lambda _: "50,20")
        first = midnight - timedelta(days=1)
        carbon = write(tmp_path / "c.csv", f"time,{title}", first, 3, minutes, lambda t: (200 + 9 * t.hour) / factor)
        (tmp_path / "s.yaml").write_text(f"timeZone: {zone}\ncapacity: 100\n{spec}")
        files = ["--history", history, "--carbon", carbon, "-f", str(tmp_path / "s.yaml")]
        with pytest.raises(SystemExit) as ended:
            main(["plan", *files, "--day", str(day), "-o", "json", *flags])
        printed = capsys.readouterr()
        return json.loads(printed.out)["curve"] if ended.value.code == 0 else printed.err

    return plan


def column(curve, name):
    return np.array([row[name] for row in curve])


@pytest.mark.parametrize("minutes", [5, 30, 60])
def test_one_curve_at_any_step_and_in_either_unit_gives_one_plan(plan, minutes):
    wanted = plan()
    assert np.ptp(column(wanted, "vcc")) > 10
    for other in (plan(minutes=minutes), plan("--unit", "lb/MWh", minutes=minutes, factor=0.45359237)):
        for name in ("vcc", "carbon"):
            np.testing.assert_allclose(column(other, name), column(wanted, name), atol=0.01)


@pytest.mark.parametrize(
    ("zone", "day", "length"),
    [("Europe/Berlin", date(2026, 3, 29), 23), ("Europe/Berlin", date(2026, 10, 25), 25), ("Asia/Kolkata", DAY, 24)],
)
def test_each_utc_hour_of_an_odd_day_has_one_cap_and_the_days_work_fits(plan, zone, day, length):
    curve = plan(day=day, zone=zone)
    assert [row["start"] for row in curve] == [rfc3339(hour * 3600) for hour in hours_of(day, ZoneInfo(zone))]
    assert len(curve) == length and column(curve, "flexible").sum() >= 20 * length * 0.999


def test_a_dear_window_turns_work_away_from_clean_hours(plan):
    dear = 'price: {windows: [{start: "00:00", end: "04:00", perKilowattHour: 0.5}]}'
    assert column(plan(), "flexible")[:4].sum() > 80 > column(plan(spec=dear), "flexible")[:4].sum()


def test_a_failure_is_one_line_and_its_flag_mends_it(plan):
    assert plan(title="carbon (oz/kWh)").count("\n") == 1
    assert plan("--unit", "g/kWh", title="carbon (oz/kWh)") == plan()


def test_a_flag_reaches_every_file_unless_it_names_one():
    files = FileOptions(
        {
            "date_order": ["carbon=mdy", "DMY"],
            "unit": ["lb/MWh", "millicores"],
            "column": ["London", "flexible_usage=Batch", "history.time=When"],
        }
    )
    carbon, history = files.of("carbon"), files.of("history")
    assert (carbon.date_order, carbon.unit, carbon.columns) == ("MDY", "lb/MWh", {"carbon": "London"})
    assert (history.date_order, history.unit) == ("DMY", "millicores")
    assert history.columns == {"flexible_usage": "Batch", "time": "When"}


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("time_zone", "Mars", "--file-time-zone: 'Mars' is not"),
        ("date_order", "DM", "--date-order: "),
        ("decimal", "crabon=comma", "--decimal: 'crabon' is not one of the files"),
        ("column", "flex=Batch", "--column: 'flex=Batch' does not begin with"),
    ],
)
def test_a_wrong_flag_is_named(flag, value, message):
    with pytest.raises(InputError, match=message):
        FileOptions({flag: [value]}).of("carbon")
