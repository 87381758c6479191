"""The same history, as different people and programs save it."""

import gzip
import re
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.history import read_history
from cics_engine.files.jobs import read_jobs
from cics_engine.files.series import read_service
from cics_engine.files.text import NamedBytes
from cics_engine.model.hours import hour_of
from cics_engine.spec.files import ReadOptions

START = datetime(2026, 1, 12, 22, tzinfo=UTC)
MOMENTS = [START + timedelta(hours=hour) for hour in range(4)]
HEADER = "time,inflexible_usage,flexible_usage"
ROWS = [f"{moment:%Y-%m-%dT%H:%M:%SZ},{1200.5 + n},{30 + n}" for n, moment in enumerate(MOMENTS)]
PLAIN = "\n".join([HEADER, *ROWS]) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def lines(*parts):
    return "\n".join(parts)


def is_the_sample(history):
    return (
        history.flexible_usage.first_hour == hour_of(START)
        and history.flexible_usage.values == pytest.approx([30, 31, 32, 33])
        and history.inflexible_usage.values == pytest.approx([1200.5, 1201.5, 1202.5, 1203.5])
    )


SPELLINGS = {
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-le"),
    "code page": ("Auslastung München\n" + PLAIN).encode("cp1252"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "German": "sep=;\r\n" + PLAIN.replace(",", ";").replace(".", ",").replace(";120", ";1.20"),
    "French": PLAIN.replace(",", ";").replace(".", ",").replace(";120", ";1\u202f20"),
    "thousands commas": re.sub(r"1(20\d\.5)", r'"1,\1"', PLAIN),
    "words for a header": lines("Time (UTC) , Inflexible Usage [cores], FLEXIBLE-USAGE", *ROWS),
    "title and details": "Cluster load,,\nExported,2026-02-01\n\n" + PLAIN,
    "code fence": f"```csv\n{PLAIN}```\n",
    "blank rows, a comment and a total": lines(HEADER, ROWS[0], " ", "# 2026-01-12", *ROWS[1:], ",,", "Total,4808,126"),
    "unsorted and repeated": lines(HEADER, *ROWS[::-1], HEADER, ROWS[1]),
    "row of units": lines(HEADER, "UTC,cores,millicores", *(row + "000" for row in ROWS)),
    "units in cells": lines(HEADER, *(re.sub(r"1(20\d)\.5", r"1.\g<1>5 K", row) + " cores" for row in ROWS)),
    "date apart from time": "date," + PLAIN.replace("T", ",").replace("Z", ""),
    "Grafana": lines(
        '\ufeff"Time","inflexible","flexible"',
        *(f"{moment.timestamp() * 1000:.0f},{1200.5 + n},{30 + n}" for n, moment in enumerate(MOMENTS)),
    ),
    "old Grafana": lines(
        "Series;Time;Value",
        *(
            f"{name};{moment.isoformat()};{first + n}"
            for name, first in (("inflexible_usage", 1200.5), ("flexible_usage", 30))
            for n, moment in enumerate(MOMENTS)
        ),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_way_of_saving_gives_the_same_history(saved, name):
    assert is_the_sample(read_history(saved(SPELLINGS[name])))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: f"{t:%Y-%m-%dT%H:%M:%S.%f}",
        lambda t: f"{t:%Y/%m/%d %H:%M} UTC",
        lambda t: f"{t:%d.%m.%y %H:%M}",
        lambda t: f"{t:%d/%m/%Y %H:%M:%S}",
        lambda t: f"{t.month}/{t.day}/{t:%Y %I:%M %p}",
        lambda t: f"{t:%a, %d %b %Y %H:%M:%S} GMT",
        lambda t: f"{t + timedelta(hours=1):%b %d %Y %H:%M} GMT+0100",
        lambda t: f"{t + timedelta(hours=1):%Y-%m-%d %H:%M:%S} +0100 CET",
        lambda t: t.astimezone(timezone(timedelta(hours=5.5))).isoformat(),
        lambda t: f"{t:%Y%m%d%H%M}",
        lambda t: f"{t.timestamp():.0f}",
        lambda t: f"{t.timestamp() * 1e9:.0f}",
        lambda t: f"{t.timestamp() / 86400 + 25569:.8f}",
        lambda t: f"{t - timedelta(days=1):%Y-%m-%d} 24:00" if t.hour == 0 else f"{t:%Y-%m-%d %H:%M}",
    ],
)
def test_every_spelling_of_a_time_gives_the_same_hours(saved, spell):
    rows = (f'"{spell(moment)}",{row.partition(",")[2]}' for moment, row in zip(MOMENTS, ROWS, strict=True))
    assert is_the_sample(read_history(saved(lines(HEADER, *rows))))


@pytest.mark.parametrize(
    ("text", "flag", "options", "hour", "value"),
    [
        ("time,cpu\n01/02/2026 00:00,5", "--date-order DMY", {"date_order": "DMY"}, "2026-02-01T00Z", 5),
        ("time,cpu\n26-01-05 00:00,5", "--date-order YMD", {"date_order": "YMD"}, "2026-01-05T00Z", 5),
        ("time;cpu\n2026-01-05;1.234", "--decimal comma", {"decimal": "comma"}, "2026-01-05T00Z", 1234),
        ('time,cpu\n2026-01-05,"1,234"', "--decimal point", {"decimal": "point"}, "2026-01-05T00Z", 1234),
        ("time,a,b\n2026-01-05,1,2", "--column service=NAME", {"columns": {"service": "B"}}, "2026-01-05T00Z", 2),
        ("when,cpu\n2026-01-05,1", "--column time=NAME", {"columns": {"time": "when"}}, "2026-01-05T00Z", 1),
        ("time,cpu\n2026-01-05,4.5%", "--unit %of400", {"unit": "%of400"}, "2026-01-05T00Z", 18),
        ("time,cpu (%)\n2026-01-05,4.5", "--unit %of400", {"unit": "%of200"}, "2026-01-05T00Z", 9),
        ("time (local),cpu\n2026-01-05,5", "--file-time-zone", {"time_zone": "Asia/Tokyo"}, "2026-01-04T15Z", 5),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(saved, text, flag, options, hour, value):
    with pytest.raises(InputError, match=flag):
        read_service(saved(text))
    series = read_service(saved(text), ReadOptions(**options))
    assert series.at(hour_of(datetime.fromisoformat(hour))) == pytest.approx(value)


def test_another_column_can_show_the_decimal_mark(saved):
    history = read_history(saved(f'{HEADER}\n2026-01-05T00:00Z,1.234,"2,5"'))
    assert (history.inflexible_usage.values[0], history.flexible_usage.values[0]) == (1234, 2.5)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first", ["2026-03-28T23:00Z", "2026-10-24T22:00Z"])
def test_local_times_across_a_clock_change_give_each_hour_once(saved, first, order):
    moments = [datetime.fromisoformat(first) + timedelta(hours=n) for n in range(6)]
    rows = [f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M},{n}" for n, moment in enumerate(moments)]
    series = read_service(saved(lines("time,cpu", *rows[::order])), ReadOptions(time_zone="Europe/Berlin"))
    assert (series.first_hour, series.values.tolist()) == (hour_of(moments[0]), [0, 1, 2, 3, 4, 5])


def test_hours_that_begin_on_the_half_hour_are_shared_between_utc_hours(saved):
    series = read_service(saved(lines("time,cpu", *(f"2026-01-05T{6 + n:02}:00+05:30,{10 * n}" for n in range(3)))))
    assert series.values.tolist() == [0, 5, 15, 20]


def test_gaps_stay_unknown_and_are_noted(saved, caplog):
    rows = ["00:00:03,1", "01:00:02,n/a", "02:00:03,3", "03:00:01,4", "06:00:02,7"]
    series = read_service(saved(lines("time,cpu", *(f"2026-01-05 {row}" for row in rows))))
    np.testing.assert_allclose(series.values, [1, np.nan, 3, 4, np.nan, np.nan, 7], rtol=1e-3)
    assert "no usable value at 1 of 5 times" in caplog.text and "read as UTC" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "file.csv: the file is empty"),
        (HEADER, "no rows under the header"),
        (lines(*ROWS), "no header such as time,"),
        (PLAIN.replace("flexible_usage\n", "batch\n"), "no column flexible_usage among"),
        (PLAIN.replace(",31", ",#DIV/0!"), "row 3: '#DIV/0!' in column 'flexible_usage' is not a number"),
        (PLAIN.replace(",31", ",-31"), "row 3: '-31' in column 'flexible_usage' is negative"),
        (PLAIN.replace(",31", ",inf"), "row 3: 'inf' .* too large"),
        (PLAIN.replace(",31", ",31 GiB"), "row 3: .* has the unit 'GiB'"),
        (PLAIN.replace("usage\n", "usage (GiB)\n"), "has the unit 'gib'"),
        (PLAIN.replace(",31", ",31,5"), "row 3: has more cells than the header's 3"),
        (PLAIN.replace(",31", ',"31'), "row 3: a quote is not closed"),
        (PLAIN.replace("01-13T00", "01-33T00"), "row 4: .* is not a time"),
        (PLAIN.replace("2026-01-13T00", "2206-01-13T00"), "row 4: .* between 1970 and 2100"),
        (PLAIN.replace("13T01", "13T00"), "row 5: .* is also the time of row 4"),
        (lines(HEADER, *(f"2026-01-0{day},1,1" for day in (1, 2, 3))), "rows are 24 hours apart"),
        (lines(HEADER, "0,1,1", "3600,1,1"), "row 2: '0' .* nor seconds since 1970"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged or cut short"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_bad_input_is_one_line_with_the_row_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_history(saved(content))


def test_a_file_that_cannot_be_opened_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            read_history(path)


def test_load_that_is_not_split_counts_as_inflexible(saved):
    text = "time_utc,used_cores,allocated_cores,power_kw\n2026-01-05 00:00,10,20,2\n2026-01-05 00:30,20,20,3"
    found = {name: series.values.tolist() for name, series in read_history(saved(text)).series().items() if series}
    assert found == {
        "inflexible_usage": [15],
        "flexible_usage": [0],
        "inflexible_reserved": [20],
        "flexible_reserved": [0],
        "power_watts": [2500],
    }


SAMPLES = {
    read_history: PLAIN,
    read_carbon: "Zeit;Actual (g/kWh);Forecast\n13.01.2026 10:00;1,5;20\n13.01.2026 10:30;0;3 g\n",
    read_jobs: "job,submit,seconds,cpu,owner\na,Jan 5 2026 1:00 PM,1:00:00,500m,x\nb,1767600000,5,1,y\n",
}
JUNK = st.text('0123456789,;.:-+/ "\n\teTZ%#é\0', max_size=6) | st.sampled_from(["nan", "1e999", "9" * 30, "UTC+99"])


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from(list(SAMPLES)), st.lists(st.tuples(st.integers(0, 160), st.integers(0, 20), JUNK), max_size=3))
def test_any_damage_gives_a_result_or_one_line(reader, edits):
    text = SAMPLES[reader]
    for place, length, junk in edits:
        text = text[:place] + junk + text[place + length :]
    try:
        assert reader(NamedBytes("damaged", text.encode()))
    except InputError as error:
        assert str(error).startswith("damaged") and "\n" not in str(error)
