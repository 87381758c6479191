"""Power limits in a replay, judged from its starts alone, and the command that reads them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.errors import InputError
from cics_engine.files._power_limits import read_power_limits
from cics_engine.model._power import AnnouncedLimit, PowerLimit
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from tests.support.commands import cics
from tests.support.job_logs import START_S, job_log, scenario
from tests.support.power import one_watt_a_core


def firm(announced_h, from_h, until_h, watts):
    return AnnouncedLimit(at_s(announced_h), PowerLimit(at_s(from_h), at_s(until_h), watts, firm=True))


def at_s(hours):
    return START_S + hours * HOUR_S


def highest(backtest, limit):
    starts, minutes_s = backtest.starts, np.arange(limit.start_s + 30, limit.end_s, 60)[:, None]
    runs = (starts.start_s <= minutes_s) & (minutes_s < starts.ends_s(backtest.scenario.jobs))
    service = backtest.scenario.service
    return max(runs @ starts.amount + service.values[(minutes_s[:, 0] // HOUR_S).astype(int) - service.first_hour])


LIMITS = (firm(35.8, 36.1, 39, 42), firm(48, 60, 64, 40), firm(82, 84, 85.5, 38))


@pytest.mark.parametrize("admission", [Admission.GATE, Admission.QUOTA])
@pytest.mark.parametrize("strategy", ["Adaptive", "DayAhead"])
def test_pausing_meets_limits_at_any_notice_and_all_work_is_done(admission, strategy):
    case = scenario(4, admission=admission, told_lengths=True, pausable=True, power_limits=LIMITS)
    backtest = replay(case, one_watt_a_core(strategy=strategy))
    for (_, limit), outcome in zip(LIMITS, backtest.power_limits, strict=True):
        assert (
            highest(backtest, limit) <= outcome.peak_watts + 1e-6 <= limit.watts + 1e-3 < outcome.unlimited_peak_watts
        )
    done = np.bincount(backtest.starts.job, backtest.starts.amount * backtest.starts.lengths_s(case.jobs))
    assert (done >= case.jobs.amount * (case.jobs.seconds - 1)).all()


def test_a_limit_changes_nothing_before_it_is_announced_and_a_miss_is_told():
    case = scenario(3, admission=Admission.GATE, told_lengths=True)
    plain, limited = (replay(replace(case, power_limits=each), one_watt_a_core()) for each in ((), LIMITS[:1]))
    before = [each.starts.where(each.starts.start_s < at_s(35.8)) for each in (plain, limited)]
    assert before[0].job.tolist() == before[1].job.tolist() and (before[0].start_s == before[1].start_s).all()
    assert limited.power_limits[0].is_met is False
    assert limited.power_limits[0].peak_watts == pytest.approx(highest(limited, LIMITS[0].limit))


@pytest.mark.parametrize("admission", [Admission.GATE, Admission.QUOTA])
def test_work_that_is_late_for_a_firm_limit_is_no_breach(admission):
    jobs = job_log(*((hour, 1, 10, 0) for hour in range(120)))
    limits = tuple(firm(24 * day, 24 * day + 6, 24 * day + 16, 1) for day in range(1, 5))
    case = scenario(5, jobs=jobs, service=Hourly(), admission=admission, told_lengths=True, power_limits=limits)
    backtest = replay(case, one_watt_a_core(slo={"maxDelay": "4h"}))
    assert backtest.summary.shaped.late_pct > 20 and all(each.is_met for each in backtest.power_limits)
    assert backtest.summary.paused_hours == 0


def test_the_deliverable_cut_grows_with_the_notice():
    # Four jobs of five cores run at any time, and each lasts for four hours.
    jobs = job_log(*((hour + 0.5, 4, 5, 0) for hour in range(24 * 6)))
    cuts = replay(scenario(6, jobs=jobs, service=Hourly()), one_watt_a_core(), shape=False).deliverable_cuts
    found = {each.notice_minutes: (each.cut_watts, each.limit_watts) for each in cuts if each.length_hours == 4}
    assert found == {10: (0, 20), 120: (10, 10), 1440: (20, 0)}
    assert {(each.pausable_cut_watts, each.pausable_limit_watts) for each in cuts} == {(20, 0)}


def times(*hours):
    return ",".join(rfc3339(at_s(each)) for each in hours)


@pytest.mark.parametrize(
    "text",
    [
        f"announced,start,end,watts\n{times(1, 2, 3)},1500\n",
        f"\ufeffNotified;From;Until;Limit (kW)\r\n{times(1, 2, 3).replace(',', ';')};1,5\r\n",
        f"kW,announced,start,end\n1.5,{times(1, 2, 3)}\n\n1.5,{times(1, 2, 3)}\n",
    ],
)
def test_a_file_of_limits_reads_as_people_save_it(tmp_path, text):
    (path := tmp_path / "limits.csv").write_text(text, encoding="utf-8")
    assert read_power_limits(path) == (firm(1, 2, 3, 1500),)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"{times(1, 3, 2)},5", "is not after the time in 'start'"),
        (f"{times(4, 2, 3)},5", "is not before the time in 'end'"),
        (f"{times(1, 2, 3)},", "is not a power above 0"),
        (f"{times(1, 2, 3)},-5", "is not a power above 0"),
        (f"{times(1, 2)},soon,5", "is not a time"),
    ],
)
def test_a_bad_limit_is_refused_with_its_row(tmp_path, row, cause):
    (path := tmp_path / "limits.csv").write_text(f"announced,start,end,watts\n{times(1, 2, 3)},5\n{row}\n")
    with pytest.raises(InputError, match=cause) as refusal:
        read_power_limits(path)
    assert "3" in str(refusal.value).partition("limits.csv")[2][:8]


def test_the_command_reports_each_limit_and_says_which_it_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "carbon.csv": ["time,carbon", *(f"{times(hour)},300" for hour in range(96))],
        "jobs.csv": ["job,submit,seconds,cpu", *(f"{hour},{times(hour)},7200,4" for hour in range(48))],
        "limits.csv": ["announced,start,end,watts", f"{times(20, 30, 33)},45", f"{times(200, 201, 202)},45"],
        "later.csv": ["announced,start,end,watts", f"{times(200, 201, 202)},45"],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    command = ["backtest", "--jobs", "jobs.csv", "--carbon", "carbon.csv", "--capacity", "20", "--out", "out"]

    result = cics(*command, "--admission", "gate", "--told-lengths", "--power-limits", "limits.csv")
    assert "1 of 1 power limits met" in result.out and "1 of the 2 power limits begin outside" in result.out
    (row,) = json.loads((tmp_path / "out/summary.json").read_text())["power_limits"]
    assert (row["peak_watts"], row["unshaped_peak_watts"], row["met"]) == (40, 80, True)
    assert "1 of 1 were met" in (tmp_path / "out/report.html").read_text()

    refused = cics(*command, "--power-limits", "later.csv")
    assert refused.code == 2 and "no limit begins in the scored days" in refused.err
    assert "--power-limits" in cics("backtest", "--fleet", "f.yaml", "--out", "out", "--power-limits", "later.csv").err
