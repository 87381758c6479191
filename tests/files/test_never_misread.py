"""A file is read rightly, or the reader says what it doubts and how to settle it."""

import gzip
import json
import logging
import re
import shlex

import numpy as np
import pytest

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.forecasts import read_forecasts
from cics_engine.files.history import read_history
from cics_engine.files.jobs import read_jobs
from cics_engine.files.manifests import load_yaml, read_settings
from cics_engine.files.series import read_price, read_service
from cics_engine.files.text import NamedBytes
from cics_engine.model.hours import rfc3339
from cics_engine.spec.files import ReadOptions
from cics_operator.cli.file_options import FileOptions

START_S = 1768435200
TIMES = [rfc3339(START_S + 3600 * hour) for hour in range(4)]
LENGTHS_S = [300, 900, 4000, 620]
READERS = {
    "jobs": read_jobs,
    "carbon": read_carbon,
    "history": read_history,
    "price": read_price,
    "service": read_service,
    "forecasts": read_forecasts,
}


@pytest.fixture
def read(tmp_path, caplog):
    """Reads a text as a file of some kind, with flags as they are typed."""
    caplog.set_level(logging.INFO, "cics_engine.files")

    def read(kind, text, flags="", **more):
        (tmp_path / "file").write_text(text if isinstance(text, str) else json.dumps(text))
        words, given = shlex.split(flags), {}
        for flag, value in zip(words[::2], words[1::2], strict=True):
            given.setdefault(flag.removeprefix("--"), []).append(value)
        caplog.clear()
        return READERS[kind](tmp_path / "file", FileOptions(given).of(kind), **more)

    return read


def refusal(read, *arguments, **more):
    with pytest.raises(InputError) as refused:
        read(*arguments, **more)
    return str(refused.value)


def advice(message):
    """The first flags that a message says to pass."""
    return re.search(r"pass ((?:--[\w-]+ (?:'[^']*'|[^\s,;']|,\S)+ ?)+)", message)[1]


def warnings(caplog):
    return " ".join(record.message for record in caplog.records if record.levelno > logging.INFO)


def table(header, cells):
    return "\n".join([header, *(f"{time},{cells}" for time in TIMES)])


def log(lengths, title="realtime", spans_s=LENGTHS_S):
    rows = (
        f"{START_S},{START_S + 9},{START_S + 9 + span},{length},2"
        for span, length in zip(spans_s, lengths, strict=True)
    )
    return "\n".join([f"submit,start,end,{title},cpus", *rows])


@pytest.mark.parametrize(("unit", "factor"), [("ms", 1e3), ("us", 1e6), ("min", 1 / 60), ("h", 1 / 3600)])
def test_a_length_takes_the_unit_that_its_start_and_end_show(read, caplog, unit, factor):
    assert read("jobs", log([length * factor for length in LENGTHS_S])).seconds.tolist() == pytest.approx(LENGTHS_S)
    assert f"'realtime' is read in {unit}," in warnings(caplog)


@pytest.mark.parametrize(("title", "factor"), [("seconds", 1000), ("realtime", 100)])
def test_a_length_that_they_contradict_is_refused_with_two_ways_on(read, caplog, title, factor):
    text = log([length * factor for length in LENGTHS_S], title)
    assert read("jobs", text, advice(refusal(read, "jobs", text))).seconds.tolist() == LENGTHS_S
    assert read("jobs", text, "--unit s").seconds[0] == LENGTHS_S[0] * factor
    assert "in 100% of the rows" in warnings(caplog)


def test_a_few_rows_that_disagree_are_noted_and_coarse_times_prove_nothing(read, caplog):
    assert read("jobs", log(LENGTHS_S, spans_s=[*LENGTHS_S[:3], 9000])).seconds.tolist() == LENGTHS_S
    assert "in 25% of the rows" in warnings(caplog)
    assert read("jobs", log([30, 25, 1440, 40], spans_s=[0, 0, 86400, 0])).seconds.tolist() == [30, 25, 1440, 40]
    assert not warnings(caplog)


@pytest.mark.parametrize(
    ("kind", "text", "unit"),
    [
        ("history", table("time,inflexible_usage,flexible_usage,Power (kVA)", "1,1,5"), "kVA"),
        ("history", table("time,inflexible_usage,flexible_usage,Power [BTU]", "1,1,5"), "BTU"),
        ("history", table("time,inflexible_usage,flexible_usage,Power(kVA)", "1,1,5"), "kVA"),
        ("history", table("time,inflexible_usage,flexible_usage,power,unit", "1,1,5,kVA"), "kVA"),
        ("service", table("time,cpu (GHz)", "5"), "GHz"),
        ("carbon", table("time,CO2 (metric tons)", "500"), "metric tons"),
        ("carbon", table("time,CO2 (kg)", "500"), "kg"),
        ("price", table("time,price,unit", "0.1,EUR/therm"), "EUR/therm"),
        ("jobs", table("submit,Duration (weeks),cpu", "500,1"), "weeks"),
    ],
)
def test_an_unknown_unit_is_named_with_a_flag_that_works(read, caplog, kind, text, unit):
    message = refusal(read, kind, text)
    assert repr(unit) in message
    read(kind, text, advice(message))
    assert "4 of 4 rows used" in caplog.text


def test_the_advice_for_kilovolt_amperes_keeps_their_scale(read):
    text = table("time,usage,Power (kVA)", "1,80")
    assert read("history", text, advice(refusal(read, "history", text))).power_watts.values[0] == 80_000


@pytest.mark.parametrize(("title", "watts"), [("Power (mW)", 0.002), ("Power (MW)", 2e6), ("power_mw", 2e6)])
def test_milliwatts_are_no_megawatts(read, title, watts):
    assert read("history", table(f"time,usage,{title}", "1,2")).power_watts.values[0] == watts


def test_a_rate_of_emissions_is_no_intensity_and_another_remark_is_noted(read, caplog):
    message = refusal(read, "carbon", table("time,CO2 (tCO2/hr)", "900"))
    assert "'tCO2/hr', which is not an intensity" in message and "--unit" not in message
    assert "'t/h'" in refusal(read, "carbon", table("time,co2 t/h", "900"))
    assert read("service", table("time,cpu (prod/web)", "5")).values[0] == 5
    assert "'prod/web' is no unit" in warnings(caplog) and advice(warnings(caplog)) == "--unit service=millicores"


def test_a_raw_trace_without_starts_is_in_milliseconds_and_no_job_outlasts_its_stay(read, caplog):
    text = f"submit,TITLE,cpus\n{START_S}000,199000,2"
    assert read("jobs", text.replace("TITLE", "realtime")).seconds[0] == 199
    assert read("jobs", text.replace("TITLE", "duration")).seconds[0] == 199_000 and "--unit ms" in warnings(caplog)
    text = f"submit,end,duration,cpus\n{START_S},{START_S + 900},199000,2"
    assert read("jobs", text, advice(refusal(read, "jobs", text))).seconds[0] == 199


def test_what_only_looks_like_one_of_our_columns_is_left_alone(read):
    assert read("jobs", table("submit,seconds,Avg CPU,AllocTRES", "60,0.4,cpu=16")).amount[0] == 16
    assert read("jobs", [{"submit": TIMES[0], "seconds": 60, "gpu_count": 2, "gpus": ["0", "1"]}]).amount[0] == 2
    assert read("jobs", table("submit,seconds,cpu,run_id", "60,1,None")).run.tolist() == [0, 1, 2, 3]
    assert read("jobs", log([2] * 4, spans_s=[90] * 4)).seconds[0] == 2
    assert read("price", table("time,units,price (DE/LU)", "17,0.2")).values[0] == 0.2
    revised = [{"time": time, "carbon": 300, "revisions": [{"time": TIMES[0]}]} for time in TIMES]
    assert len(read("carbon", revised).forecast) == 4
    assert "--column time=NAME" in refusal(read, "carbon", f",when,carbon\n0,{TIMES[0]},300")


def test_short_jobs_in_minutes_are_seen_and_a_flag_is_no_end(read):
    assert read("jobs", log([1.5, 1, 2, 1.75], spans_s=[90, 60, 120, 105])).seconds.tolist() == [90, 60, 120, 105]
    rows = "".join(f"{300 * number},600,2,1\n" for number in range(9))
    assert read("jobs", f"submit,seconds,cpu,completed\n{rows}").seconds[0] == 600


def test_a_place_may_be_a_part_of_a_title_and_a_rows_number_is_none(read):
    text = "\n".join(["datetime,state,carbon", *(f"{time},{row}" for time in TIMES for row in ("CA,200", "TX,400"))])
    assert read("carbon", text, advice(refusal(read, "carbon", text))).forecast.values.tolist() == [200] * 4
    assert "--file-time-zone" in refusal(read, "price", "id,time,price\n1,2025-10-26 02:00,1\n2,2025-10-26 02:00,2")


def test_a_unit_beside_the_values_counts_and_that_of_something_else_does_not(read):
    assert "'lbs'" in refusal(read, "carbon", table("time,carbon,unit", "800,lbs"))
    rows = [{"time": time, "price": 0.25} for time in TIMES]
    assert read("price", {"data": rows, "fee": {"value": 8, "unit": "ct/kWh"}}).values[0] == 0.25
    assert len(read("jobs", {"submit": TIMES, "seconds": [60] * 4, "cpu": [1] * 4})) == 4
    assert read("carbon", ",carbon\n01/15/2026 00:00,300").forecast.first_hour == START_S // 3600


def test_json_gives_its_unit_from_its_facts_and_loses_no_array(read):
    reply = {"data": [{"point_time": time, "value": 1000} for time in TIMES], "meta": {"units": "lbs_co2_per_mwh"}}
    assert read("carbon", reply).forecast.values[0] == pytest.approx(453.59, 1e-4)
    assert "'co2eq' has fewer" in refusal(read, "carbon", {"time": TIMES, "co2eq": [3, 4], "forecast": [5, 6, 7, 8]})


def moments(value, times=TIMES, title="price"):
    return [{"time": time, title: value} for time in times]


@pytest.mark.parametrize("wrap", [dict, lambda lists: [lists, {}], lambda lists: {"response": lists, "v": 2}])
def test_lists_that_are_alike_are_joined_or_chosen_among_and_any_other_is_named(read, caplog, wrap):
    days = {"today": moments(0.2, TIMES[:2]), "tomorrow": moments(0.4, TIMES[2:]), "alerts": moments(1, TIMES[:1], "x")}
    assert read("price", wrap(days)).values.tolist() == [0.2, 0.2, 0.4, 0.4]
    assert "passed over 'list', 'alerts'" in caplog.text
    zones = wrap({"SE3": moments(0.2), "SE4": moments(0.4)})
    assert read("price", zones, advice(refusal(read, "price", zones))).values[0] == 0.2
    assert read("price", zones, "--column price.place=SE4").values[0] == 0.4


def test_a_second_list_beside_jobs_and_a_very_short_array_are_named(read, caplog):
    job = {"submit": TIMES[0], "seconds": 60, "cpu": 1}
    assert len(read("jobs", {"jobs": [job, job], "steps": [job]})) == 2 and "passed over 'steps'" in caplog.text
    read("carbon", {"time": TIMES * 2, "forecast": [200] * 8, "actual": [300]})
    assert "passed over 'actual'" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        {"units": {"carbon": "lbs/MWh", "load": "kg/MWh"}, "time": TIMES, "carbon": [1000] * 4, "load": [5] * 4},
        {"hourly_units": {"carbon": "lbs/MWh"}, "hourly": {"time": TIMES, "carbon": [1000] * 4}},
        {"info": {"units": "lbs/MWh"}, "data": moments(1000, title="carbon")},
        table("time,carbon,Unit of measure", "1000,lb/MWh"),
        table("time,unit,carbon,carbon_unit", "g/kWh,1000,lb/MWh"),
    ],
)
def test_a_unit_is_found_wherever_it_is_stated(read, text):
    assert read("carbon", text).forecast.values[0] == pytest.approx(453.59, 1e-4)


def test_the_next_column_gives_the_unit_of_any_amount_and_one_further_off_is_noted(read, caplog):
    history = read("history", table("time,usage,power,unit", "100,80,kW"))
    assert (history.inflexible_usage.values[0], history.power_watts.values[0]) == (100, 80_000)
    assert read("service", table("time,cpu,unit", "100,millicores")).values[0] == 0.1
    assert read("jobs", table("submit,duration,unit,cpu", "90,minutes,2")).seconds[0] == 5400
    assert read("jobs", table("submit,duration,cpu,memory,unit", "90,2,8,GB")).amount[0] == 2
    teams = f"submit,cpu,duration,unit\n{TIMES[0]},1,90,hr\n{TIMES[1]},1,90,ml"
    assert read("jobs", teams).seconds.tolist() == [90, 90] and "'unit' is passed over" in warnings(caplog)
    assert read("jobs", teams.replace("ml", "Hours")).seconds.tolist() == [90 * 3600] * 2
    text = table("time,unit,cpu", "millicores,100")
    assert read("service", text).values[0] == 100
    assert read("service", text, advice(warnings(caplog))).values[0] == 0.1


def test_a_column_that_a_flag_names_still_has_its_unit_checked(read):
    assert "'KVA'" in refusal(read, "history", table("time,usage,powerKVA", "1,80"), "--column power_watts=powerKVA")
    text = table("submit,seconds,cpu_hours,total_cpus", "900,2,8")
    assert "has the unit 'cpu_hours'" in refusal(read, "jobs", text, "--column cpu=cpu_hours")
    assert read("jobs", text, "--column cpu=total_cpus").amount[0] == 8


def test_nesos_reply_keeps_both_its_series(read):
    rows = [{"from": time, "intensity": {"forecast": 200, "actual": 210, "index": "low"}} for time in TIMES]
    carbon = read("carbon", {"data": rows})
    assert (carbon.forecast.values[0], carbon.actual.values[0]) == (200, 210)


def test_a_log_of_several_clusters_is_noted_and_can_be_narrowed(read, caplog):
    rows = [f"{time},60,{cells}" for time in TIMES * 4 for cells in ("2,east", "4,west")]
    text = "\n".join(["submit,seconds,cpu,cluster", *rows, f"{TIMES[0]},60,2,east,surplus"])
    assert len(read("jobs", text)) == 32
    assert read("jobs", text, advice(warnings(caplog))).amount.tolist() == [2] * 16
    assert "1 broken, first row 34" in warnings(caplog)
    assert read("jobs", text, "--column place=west").amount.tolist() == [4] * 16


@pytest.mark.parametrize(("kind", "header"), [("jobs", "submit,seconds,cpu,user"), ("price", "time,n,price,currency")])
def test_a_file_that_names_no_place_is_read_whole_and_says_so(read, caplog, kind, header):
    assert len(read(kind, table(header, "60,1,EUR"), "--column place=DE")) == 4
    assert "all are taken to be of 'DE'" in warnings(caplog)
    assert len(read(kind, table(f"{header},region", "60,1,EUR,"), "--column place=DE")) == 4


def test_places_that_are_read_seconds_apart_are_noted_and_a_grade_is_none(read, caplog):
    def text(*names):
        moments_s = (START_S + 3600 * hour + second for hour in range(4) for second in (0, 7))
        rows = (f"{at_s},{name},{value}" for at_s, name, value in zip(moments_s, names, [300, 50] * 4, strict=True))
        return "\n".join(["time,site,carbon", *rows])

    read("carbon", text(*["DE", "FR"] * 4))
    assert read("carbon", text(*["DE", "FR"] * 4), advice(warnings(caplog))).forecast.values.tolist() == [300] * 4
    read("carbon", text(*["low"] * 4, *["high"] * 4))
    assert not warnings(caplog)


def test_a_place_may_be_a_number_and_take_two_columns_and_one_that_is_absent_is_refused(read):
    rows = (f"{time},{node},{market},0.{node}" for time in TIMES for node in (51, 52) for market in ("DA", "RT"))
    text = "\n".join(["time,pnode_id,market,price", *rows, f"{TIMES[0]},51,RT2,0.9"])
    flags = advice(refusal(read, "price", text))
    flags += " " + advice(refusal(read, "price", text, flags))
    assert read("price", text, flags).values.tolist() == [0.51] * 4
    assert "only of 'SE3'" in refusal(read, "price", table("time,node,price", "SE3,0.2"), "--column price.place=SE4")


def test_a_file_with_two_measures_takes_a_unit_for_each(read):
    history = read("history", table("time,usage,power", "2000,5"), "--unit kW --unit millicores")
    assert (history.inflexible_usage.values[0], history.power_watts.values[0]) == (2, 5000)
    jobs = read("jobs", table("submit,runtime,%cpu", "90000,400"), "--unit %of1 --unit ms")
    assert (jobs.seconds[0], jobs.amount[0]) == (90, 4)


def test_a_jobs_percentage_is_of_one_core_and_a_service_loads_flag_leaves_it_alone(read):
    text = table("submit,seconds,%cpu", "90,400%")
    message = refusal(read, "jobs", text, "--unit %of400")
    assert read("jobs", text, f"--unit %of400 {advice(message)}").amount[0] == 4
    assert FileOptions({"unit": ["%of1"]}, given=frozenset(["service"])).of("jobs").unit is None


def test_watttimes_archive_is_in_pounds_and_a_bare_moer_must_say(read):
    assert read("carbon", table("timestamp,MOER,MOER version", "1000,3.2")).forecast.values[0] == pytest.approx(
        453.59, 1e-4
    )
    assert "--unit lb/MWh" in refusal(read, "carbon", table("timestamp,MOER", "900"))


def test_every_column_that_is_passed_over_is_named_and_a_likely_one_comes_with_its_flag(read, caplog):
    text = table("time,actual,our forecast,index", "300,200,low")
    assert read("carbon", text).forecast.values[0] == 300
    assert "passed over 'our forecast', 'index'" in caplog.text
    assert read("carbon", text, advice(warnings(caplog))).forecast.values[0] == 200
    text = table("time,usage,PDU 3 power (kW)", "1,2")
    assert not read("history", text).power_watts
    assert read("history", text, advice(warnings(caplog))).power_watts.values[0] == 2000
    read("jobs", table("submit,seconds,cpu,worker_num", "60,1,4"))
    assert "'worker_num' is passed over" in warnings(caplog)


def test_two_dags_with_one_run_id_are_two_runs(read):
    rows = (f"{time},60,1,{dag},scheduled" for time, dag in zip(TIMES, "aabb", strict=True))
    assert read("jobs", "\n".join(["submit,seconds,cpu,dag_id,run_id", *rows])).run.tolist() == [0, 0, 1, 1]


def of_two_places(header, title="Node"):
    rows = (f"{time},{place},{value}" for time in TIMES for place, value in (("West Hub", 0.4), ("East Hub", 0.2)))
    return "\n".join([header.replace("PLACE", title), *rows])


@pytest.mark.parametrize("title", ["Node", "Region"])
@pytest.mark.parametrize(
    ("kind", "header", "first"),
    [
        ("carbon", "time,PLACE,carbon (kg/kWh)", lambda carbon: carbon.forecast.values[0] / 1000),
        ("price", "time,PLACE,price", lambda price: price.values[0]),
        ("service", "time,PLACE,cpu", lambda load: load.values[0]),
        ("history", "time,PLACE,usage", lambda history: history.inflexible_usage.values[0]),
    ],
)
def test_several_places_are_listed_with_a_flag_that_chooses_one(read, kind, header, first, title):
    text = of_two_places(header, title)
    message = refusal(read, kind, text)
    assert f"'East Hub', 'West Hub' in column '{title}'" in message
    assert first(read(kind, text, advice(message))) == pytest.approx(0.2)
    assert first(read(kind, text, "--column 'place=west hub'")) == pytest.approx(0.4)
    assert "'East Hub', 'West Hub'" in refusal(read, kind, text, "--column place=North")


def test_places_are_chosen_in_forecasts_and_config_maps_and_never_joined_in_silence(read, caplog):
    text = "issued,time,zone,forecast\n" + "\n".join(f"{TIMES[0]},{t},{z}" for t in TIMES for z in ("DE,300", "FR,50"))
    assert read("forecasts", text, advice(refusal(read, "forecasts", text))).forecasts[0].values[0] == 300
    held = NamedBytes("prices", of_two_places("time,PLACE,price").encode())
    with pytest.raises(InputError, match=r"set columns\.place"):
        read_price(held)
    assert read_price(held, ReadOptions(columns={"place": "West Hub"})).values[0] == 0.4
    read("carbon", "time,zone,carbon\n" + "\n".join(f"{t},{z},300" for t, z in zip(TIMES, "aabb", strict=True)))
    assert "taken as one series, though they are of 'a', 'b'" in warnings(caplog)


def test_a_zone_is_advised_only_for_times_that_have_none(read):
    assert "--file-time-zone" not in refusal(read, "carbon", f"time,carbon\n{TIMES[0]},1\n{TIMES[0]},200")
    assert "--file-time-zone" in refusal(read, "carbon", "time,carbon\n2026-10-25 02:00,1\n2026-10-25 02:00,200")


PRICES = [-12.5, 40.0, 55.5, 61.0]
HOURS = [{"deliveryStart": time, "price": price} for time, price in zip(TIMES, PRICES, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        [{"unit": "EUR/MWh", "averagePrice": 9, "prices": HOURS[first : first + 2]} for first in (0, 2)],
        {"unix_seconds": [START_S + 3600 * hour for hour in range(4)], "price": PRICES, "unit": "EUR / MWh"},
        "\n".join([",LBMP ($/MWHr)", *(f"{time},{price}" for time, price in zip(TIMES, PRICES, strict=True))]),
        "\n".join(["time,price (per MWh)", *(f"{time},${price}" for time, price in zip(TIMES, PRICES, strict=True))]),
        "\n".join(
            ["Datum von;Datum bis;Deutschland [€/MWh]"]
            + [f"15.01.2026 0{n}:00;15.01.2026 0{n + 1}:00;{str(p).replace('.', ',')}" for n, p in enumerate(PRICES)]
        ),
    ],
    ids=["nested", "arrays", "pandas", "dollars", "smard"],
)
def test_prices_in_other_layouts(read, text):
    prices = read("price", text)
    assert prices.first_hour == START_S // 3600
    np.testing.assert_allclose(prices.values, np.array(PRICES) / 1000)


def test_slurms_json_and_its_database(read):
    resources = [{"type": "cpu", "name": "", "count": 8}, {"type": "gres", "name": "gpu", "count": 2}]
    times = {"elapsed": 600, "submission": START_S, "start": START_S + 50, "end": START_S + 650}
    job = {"job_id": 1, "state": {"current": ["COMPLETED"]}, "time": times, "tres": {"allocated": resources}}
    text = {"jobs": [job, job | {"state": {"current": ["RUNNING"]}}], "errors": []}
    assert (read("jobs", text).amount.tolist(), read("jobs", text).submitted_s[0]) == ([8], START_S)
    assert read("jobs", text, resource="nvidia.com/gpu").amount.tolist() == [2]
    text = f'time_submit,time_start,time_end,tres_alloc\n{START_S},{START_S},{START_S + 60},"1=8,2=900,1001=2"'
    assert read("jobs", text).amount.tolist() == [8]
    assert "sacct -aP" in refusal(read, "jobs", text, resource="nvidia.com/gpu")


def test_a_log_without_sizes_can_be_given_one_and_one_without_a_header_is_told_so(read):
    text = table("created,seconds", "60")
    assert "--column cpu=1" in refusal(read, "jobs", text)
    assert read("jobs", text, "--column cpu=2.5").amount.tolist() == [2.5] * 4
    assert "has no header" in refusal(read, "jobs", "7|batch|2026-01-15T00:00:00|03:10:03|cpu=8,mem=31M,node=1\n" * 3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[" * 400_000 + "\n", "no header"),
        (f"time,carbon\n{TIMES[0]},1" + "\n" * 3_000_000 + f"{TIMES[1]},2", "all but empty"),
        ("time,carbon" + ",x" * 250 + f"\n{TIMES[0]},1" * 100_000, "fewer cells"),
    ],
    ids=["brackets", "blank lines", "short rows"],
)
def test_a_small_file_that_would_cost_much_is_refused(tmp_path, text, words):
    (tmp_path / "file.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.raises(InputError, match=words):
        read_carbon(tmp_path / "file.gz")


def test_a_spreadsheets_empty_rows_at_the_end_cost_nothing(read):
    assert len(read("carbon", table("time,carbon,note", "300,") + "\n,," * 3_000_000).forecast) == 4


@pytest.mark.parametrize(
    "text",
    ["- &a0 {}\n" + "".join(f"- &a{n + 1} {{k: *a{n}}}\n" for n in range(1200)), "&a [*a]", "[" * 100_000],
    ids=["chain", "loop", "brackets"],
)
def test_yaml_that_nests_without_end_is_refused(text):
    with pytest.raises(InputError, match=r"nested more than 100 deep|nesting depth"):
        load_yaml(NamedBytes("shaping.yaml", text.encode()))


@pytest.mark.parametrize("padding", [0, 70_000])
def test_a_large_yaml_file_is_read_as_a_small_one_is(padding):
    def load(text):
        return load_yaml(NamedBytes("shaping.yaml", f"{text}\n#{'-' * padding}".encode()))

    assert load("a: 22:00\nb: 1e3") == [{"a": "22:00", "b": 1000}]
    for text, words in (("a: 1\na: 2", "given twice"), ("a:\n\tb: 1", "a tab"), ("a: !!set [b]", "not valid YAML")):
        with pytest.raises(InputError, match=words):
            load(text)


def test_of_several_clustershapings_one_is_chosen_by_name(tmp_path):
    one = "kind: ClusterShaping\nmetadata: {{name: {}}}\nspec: {{capacity: {}}}\n"
    (path := tmp_path / "shaping.yaml").write_text(f"{one.format('batch', 8)}---\n{one.format('gpu', 4)}")
    assert read_settings(path, "gpu").capacity == 4
    for name, words in ((None, "pass --name with one of 'batch', 'gpu'"), ("cpu", "it has 'batch', 'gpu'")):
        with pytest.raises(InputError, match=words):
            read_settings(path, name)
