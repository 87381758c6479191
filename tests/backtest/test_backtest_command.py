import csv
import json
import subprocess
import sys

import pandas as pd
import pytest

from cics_engine.model.hours import HOUR_S, rfc3339
from cics_operator.cli.main import main
from tests.support.job_logs import START_S

OUTPUTS = ("starts.csv", "hours.csv", "summary.json", "report.html")


def at(hours):
    return rfc3339(START_S + hours * HOUR_S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    files = {
        "carbon.csv": ["time,carbon", *(f"{at(hour)},{500 if hour % 24 < 12 else 100}" for hour in range(96))],
        "jobs.csv": ["job,submit,seconds,cpu", f"=1+1,{at(8)},3600,4", f'"a,b",{at(38)},3600,2'],
        "history.csv": ["time,inflexible_usage,flexible_usage", *(f"{at(hour)},5,2" for hour in range(48))],
        # From Monday 1 January 1996.
        "old.swf": ["; UnixStartTime: 820454400", f"1 28800 0 3600 4 -1 -1 4 -1 -1 1 1 1{' -1' * 5}"],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def backtest(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["backtest", "--carbon", "carbon.csv", "--capacity", "20", "--out", "out", *arguments])
    return stopped.value.code


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def test_it_writes_its_four_files_the_same_each_time(folder, capsys):
    assert backtest("--jobs", "jobs.csv") == 0
    first = [(folder / "out" / name).read_text() for name in OUTPUTS]
    assert list(csv.reader(first[0].splitlines())) == [
        ["job", "start", "cpu"],
        ["'=1+1", at(12), "4"],
        ["a,b", at(38), "2"],
    ]
    assert list(csv.DictReader(first[1].splitlines()))[9]["held"] == "4.0"
    assert summary(folder)["saved_pct"] == pytest.approx(100 * 1600 / 2200, abs=1e-3)
    printed = capsys.readouterr()
    assert "72.7% of batch carbon" in printed.out
    assert "Replaying: 50%" in printed.err

    assert backtest("--jobs", "jobs.csv") == 0
    assert [(folder / "out" / name).read_text() for name in OUTPUTS] == first


def test_no_strategy_saves_nothing_and_can_be_compared(folder):
    assert backtest("--jobs", "jobs.csv", "--strategy", "None", "--compare") == 0
    result = summary(folder)
    assert (result["saved_pct"], result["mean_wait_h"]) == (0, 0)
    assert {"Adaptive", "threshold", "hindsight"} < {row["policy"] for row in result["policies"] if row["best"]}


def test_a_history_stands_in_for_a_job_log(folder, capsys):
    assert backtest("--history", "history.csv") == 0
    assert summary(folder)["unit_hours"] == 96
    assert summary(folder)["saved_pct"] > 40
    assert "taken to run for" in capsys.readouterr().out


def test_an_old_log_is_moved_to_the_same_weekday_of_the_carbon_data(folder):
    assert backtest("--jobs", "old.swf", "--align") == 0
    assert (folder / "out/starts.csv").read_text().splitlines()[1] == f"1,{at(12)},4"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "--jobs: is required"),
        ("--jobs old.swf", "--align moves"),
        ("--jobs absent.csv", "absent.csv"),
        ("--jobs jobs.csv --history history.csv", "cannot be used with"),
        ("--jobs jobs.csv --warmup 35d", "--warmup: covers all"),
        ("--jobs jobs.csv --warmup soon", "--warmup: 'soon'"),
        ("--jobs jobs.csv --capacity 0", "--capacity: must be"),
        ("--history history.csv --capacity 5", "leaves no room"),
        ("--history history.csv --job-length 1s", "--job-length"),
        ("--jobs jobs.csv --out jobs.csv/x", "is not a folder"),
        ("--jobs out/starts.csv", "would be overwritten"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(folder, capsys, arguments, complaint):
    assert backtest(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert not (folder / "out").exists()


def test_the_referee_accepts_a_real_log_and_agrees_on_its_score(shared_data, tmp_path):
    source, days = shared_data / "scenarios/kth-texas", {"warmup_days": 7, "days": 21}
    jobs = pd.read_csv(source / "jobs.csv.gz")
    jobs[jobs.submit < "2021-07-22"].to_csv(tmp_path / "jobs.csv.gz", index=False)
    capacity = json.loads((source / "scenario.json").read_text())["capacity"]
    (tmp_path / "scenario.json").write_text(json.dumps({"capacity": capacity} | days))
    for name in ("carbon.csv", "service.csv"):
        (tmp_path / name).symlink_to(source / name)
    files = [f"--{name.split('.')[0]}={tmp_path / name}" for name in ("jobs.csv.gz", "carbon.csv", "service.csv")]
    for strategy in ("Adaptive", "None"):
        options = [f"--capacity={capacity}", "--warmup=7d", f"--strategy={strategy}", f"--out={tmp_path / strategy}"]
        assert backtest(*files, *options) == 0

    schedules = [tmp_path / strategy / "starts.csv" for strategy in ("Adaptive", "None")]
    verdict = subprocess.check_output([sys.executable, shared_data / "tools/referee.py", tmp_path, *schedules])
    ours = json.loads((tmp_path / "Adaptive/summary.json").read_text())
    assert json.loads(verdict) == pytest.approx({name: ours[name] for name in json.loads(verdict)}, abs=2e-3)
    assert ours["saved_pct"] > 0
