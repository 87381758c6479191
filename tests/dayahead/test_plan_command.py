import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import yaml
from rich.console import Console

from cics_engine.dayahead.cores import on_cores
from cics_engine.model.curve import Curve
from cics_engine.model.hours import HOUR_S, hours_of, rfc3339
from cics_operator.cli.main import main
from cics_operator.cli.terminal import curve_table
from tests.support.planning import DAY, START

ONE = "--history history.csv --carbon carbon.csv --capacity 100"


def write_hours(path, header, hours, row):
    path.write_text("\n".join([header, *(f"{rfc3339(hour * HOUR_S)},{row(hour)}" for hour in hours)]))


@pytest.fixture
def cics(tmp_path, monkeypatch, capsys):
    """Runs `cics plan` beside 28 days of 40 + 10 cores and a grid that gets dirtier all day."""
    monkeypatch.chdir(tmp_path)
    past, around = range(START - 24 * 28, START), range(START - 24 * 40, START + 48)
    write_hours(tmp_path / "history.csv", "time,inflexible_usage,flexible_usage", past, lambda _: "40,10")
    write_hours(tmp_path / "carbon.csv", "time,carbon", around, lambda hour: 100 + 10 * (hour % 24))

    def run(arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["plan", *arguments.split()])
        return stopped.value.code, *capsys.readouterr()

    return run


def planned(cics, arguments):
    code, out, _ = cics(f"{arguments} -o json")
    assert code == 0
    return json.loads(out)


def test_json_gives_the_day_after_the_history(cics):
    plan = planned(cics, ONE)
    assert (plan["shaped"], plan["reason"], plan["theta"]) == (True, "Shaped", 1200)
    assert plan["curve"][0] == {"start": "2026-06-10T00:00:00Z", "vcc": 100, "flexible": 60, "carbon": 100}
    assert [row["vcc"] for row in plan["curve"]] == [100] * 4 + [40] * 20


def test_the_default_day_is_one_that_the_carbon_file_covers(cics, tmp_path):
    write_hours(tmp_path / "carbon.csv", "time,carbon", range(START - 72, START - 48), lambda hour: 100 + hour % 24)
    assert planned(cics, ONE)["day"] == "2026-06-07"


def test_an_unshaped_day_is_no_error(cics):
    plan = planned(cics, f"{ONE} --day 2026-05-20")
    assert (plan["shaped"], plan["reason"]) == (False, "InsufficientHistory")
    assert {row["vcc"] for row in plan["curve"]} == {100}


def test_carbon_that_is_not_known_is_not_shown_as_zero(cics):
    plan = planned(cics, f"{ONE} --day 2026-06-16")
    assert (plan["reason"], plan["curve"][0]["carbon"]) == ("NoCarbonForecast", None)
    assert "2026-05-01 to 2026-06-11" in cics(f"{ONE} --day 2026-06-16")[1]


def test_a_manifest_gives_the_capacity_the_zone_and_the_limits(cics, tmp_path):
    spec = {"capacity": "100", "timeZone": "Asia/Kolkata", "curve": {"floor": 0.5}}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"kind": "ClusterShaping", "spec": spec}))
    curve = planned(cics, "--history history.csv --carbon carbon.csv -f s.yaml --day 2026-06-10")["curve"]
    assert curve[0]["start"] == "2026-06-09T19:00:00Z"
    assert min(row["flexible"] for row in curve) == 5


def test_the_table_has_a_row_for_each_hour(cics):
    code, out, _ = cics(ONE)
    rows = [line.split()[:4] for line in out.splitlines() if line.startswith("Wed")]
    assert (code, len(rows), rows[3]) == (0, 24, ["Wed", "03:00", "100", "60"])
    assert out.startswith("2026-06-10 is shaped")


def test_the_table_tells_apart_the_two_hours_of_a_clock_change():
    berlin, console = ZoneInfo("Europe/Berlin"), Console(width=80, record=True)
    start = hours_of(DAY.replace(month=10, day=25), berlin).start
    console.print(curve_table(Curve(start, *np.ones((3, 25))), berlin, now_hour=start + 3))
    text = console.export_text()
    assert "02:00 CEST " in text
    assert "02:00 CET now" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{ONE} --day tomorrow", "--day: 'tomorrow' is not a date"),
        (f"{ONE} --day 9999-12-31", "--day: 9999-12-31 is not between"),
        (f"{ONE} --capacity 0", "--capacity: must be greater than 0"),
        (f"{ONE} --capacity nan", "--capacity: 'nan' is not a quantity"),
        (f"{ONE} --history absent.csv", "absent.csv"),
        (f"{ONE} --fleet fleet.yaml", "--history: cannot be used with --fleet"),
        ("--history history.csv --carbon carbon.csv", "--capacity: is required"),
        ("--history history.csv", "--carbon: is required"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(cics, arguments, message):
    code, out, error = cics(arguments)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error


def write_fleet(folder, *clusters, contract_watts=1000):
    files = {"history": "../history.csv", "carbon": {"path": "../carbon.csv", "unit": "g/kWh"}, "capacity": 100}
    fleet = {
        "campuses": [{"name": "north", "contractWatts": contract_watts}],
        "clusters": [files | c for c in clusters],
    }
    (folder / "fleet").mkdir()
    (folder / "fleet" / "f.yaml").write_text(yaml.safe_dump(fleet))
    return "--fleet fleet/f.yaml"


NORTH = ({"name": "a", "campus": "north"}, {"name": "b", "campus": "north"})


@pytest.mark.parametrize(("contract", "peaks", "shortfall"), [(2000, 1400, 0), (1000, 1000, 0), (800, 900, 100)])
def test_a_fleet_is_planned_under_its_contracts(cics, tmp_path, contract, peaks, shortfall):
    fleet = planned(cics, write_fleet(tmp_path, *NORTH, {"name": "alone"}, contract_watts=contract))
    campus = {"name": "north", "contract_watts": contract, "peak_watts": peaks, "shortfall_watts": shortfall}
    assert fleet["campuses"] == [campus]
    assert fleet["clusters"][2]["peak_watts"] == 700
    assert [sum(row["flexible"] for row in each["curve"]) for each in fleet["clusters"]] == pytest.approx(
        [240] * 3, abs=0.02
    )


def test_a_fleets_table_shows_names_as_text_and_why_a_cluster_is_unshaped(cics, tmp_path):
    code, out, _ = cics(write_fleet(tmp_path, *NORTH, {"name": "[/bold]\x1b", "capacity": 45}))
    assert code == 0
    assert "2 of 3 clusters are shaped" in out
    assert "[/bold]?: the day needs 1,200" in out


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ({"name": "a"}, "2 clusters are named 'a'"),
        ({"name": "c", "campus": "south"}, "clusters[2].campus: 'south' is not listed"),
        ({"name": "c", "capacity": None}, "cluster 'c' needs a capacity"),
        ({"name": "c", "histroy": "x"}, "did you mean history?"),
        ({"name": "c", "history": "absent.csv"}, "absent.csv"),
    ],
)
def test_a_bad_fleet_is_one_line_and_exit_code_2(cics, tmp_path, cluster, message):
    code, out, error = cics(write_fleet(tmp_path, *NORTH, cluster))
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_work_on_several_cores_comes_back_in_order():
    assert list(on_cores(abs, range(0, -40, -1), workers=2)) == list(range(40))
