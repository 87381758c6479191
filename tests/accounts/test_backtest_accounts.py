"""A backtest's statement and bill."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from cics_engine._accounts.bills import bills_of
from cics_engine.backtest._accounts import statements_of
from cics_engine.backtest.fleet import Fleet
from cics_engine.backtest.fleet_replay import replay_fleet
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.model.snapshot import Carbon
from tests.support.books import APRIL
from tests.support.commands import cics
from tests.support.job_logs import FIRST_HOUR, START_S, job_log, scenario
from tests.support.ledgers import KILOWATT_UNITS
from tests.support.snapshots import settings

approx = pytest.approx
EVENINGS = {"perKilowattHour": 0.1, "windows": [{"start": "12:00", "end": "24:00", "perKilowattHour": 0.3}]}
TARIFF = {"price": EVENINGS, "costs": {"peakPerKilowattMonth": 30, "currency": "EUR"}}


def test_each_month_has_its_own_hours_and_its_own_peak():
    flat = Hourly(FIRST_HOUR + APRIL - 48, np.full(200, 500.0))
    jobs = job_log((APRIL - 47, 25, 50, 0), (APRIL - 2, 4, 10, 0), (APRIL + 23, 3, 20, 1))
    case = scenario(jobs=jobs, carbon=Carbon(flat, flat), service=Hourly(flat.first_hour, np.full(200, 40.0)))
    spec = settings(power=KILOWATT_UNITS | {"pue": 2}, **TARIFF)
    march, april = statements_of("", replay(case, spec, shape=False).accounts)

    # The first job is the warm-up's. It is not billed, but it sets the peak.
    assert {row.tenant: row.kwh for row in march.rows} == approx({"team-0": 40, "(services)": 1920, "(idle)": 2400})
    assert [row.peak_cost for row in march.rows] == approx([kw * 30 / 31 for kw in (100, 80, 100)])
    # The last job outlasts the scored days, and is counted to its end.
    assert [row.energy_cost for row in april.rows] == approx([4, 40 * 0.5, 1920 * 0.2, 2400 * 0.2])
    assert [row.peak_kw for row in april.rows] == approx([0, 40, 80, 100])
    assert april.total.kg == approx(april.total.kwh / 2)


@pytest.mark.parametrize("pausable", [False, True])
def test_the_unshaped_bill_is_that_of_an_unshaped_run_and_the_rows_add_up_to_both(pausable):
    case, spec = scenario(4, admission=Admission.GATE, pausable=pausable), settings(**TARIFF, power={"pue": 1.5})
    shaped = replay(case, spec)
    bills, [statement] = bills_of(shaped.accounts), statements_of("", shaped.accounts)

    assert bills.unshaped.total == approx(bills_of(replay(case, spec, shape=False).accounts).shaped.total)
    assert bills.saved > 0
    assert sum(row.cost for row in statement.rows) == approx(bills.shaped.total)
    assert sum(row.saved_cost for row in statement.rows) == approx(bills.saved)
    batch_kg, saved_kg = sum(row.kg for row in statement.rows[:-2]), statement.total.saved_kg
    assert 100 * saved_kg / (batch_kg + saved_kg) == approx(shaped.summary.saved_pct)


def test_a_fleets_statements_add_up_to_its_saving():
    dirty = scenario(3)
    clean = replace(scenario(3), carbon=Carbon(*[Hourly(FIRST_HOUR, np.full(200, 50.0))] * 2))
    backtest = replay_fleet(Fleet.of(["dirty", "clean"], [dirty, clean], 86400), settings())
    (there,), (here,) = backtest.accounts
    assert here.total.saved_kg + there.total.saved_kg == approx(backtest.score.saved_kg)
    assert here.rows["team-2"].unit_hours > 10 * there.rows.get("team-2", here.total._replace(unit_hours=0)).unit_hours


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Backtests a log whose cleanest hours are the dearest."""
    hours = [rfc3339(START_S + hour * HOUR_S) for hour in range(120)]
    files = {
        "carbon.csv": ["time,carbon", *(f"{time},{500 if n % 24 < 12 else 100}" for n, time in enumerate(hours))],
        "jobs.csv": ["submit,seconds,cpu,namespace", *(f"{hours[n]},7200,4,=<b>team" for n in range(2, 72, 6))],
        "tariff.yaml": [
            json.dumps({"apiVersion": "cics.dev/v1alpha1", "kind": "ClusterShaping", "spec": TARIFF}),
        ],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    monkeypatch.chdir(tmp_path)

    def backtest(*arguments):
        result = cics(
            "backtest", "--jobs", "jobs.csv", "--carbon", "carbon.csv", "--capacity", 20, "--out", "out", *arguments
        )
        assert result.code == 0, result.err
        summary, page, table = (
            (tmp_path / "out" / name).read_text() for name in ("summary.json", "report.html", "statement.csv")
        )
        return result.out, json.loads(summary), page, list(csv.DictReader(table.splitlines()))

    return backtest


def test_with_a_tariff_the_bill_is_in_the_first_lines_the_summary_the_report_and_the_statement(run):
    printed, summary, page, rows = run("-f", "tariff.yaml", "--admission", "gate", "--warmup", "1d")
    assert printed.splitlines()[2].startswith(f"Bill:       {summary['bill']:.2f} EUR, ")
    assert summary["bill"] == approx(summary["bill_for_energy"] + summary["bill_for_peaks"], abs=1e-3)
    assert sum(float(row["cost"]) for row in rows) == approx(summary["bill"], abs=1e-3)
    assert summary["bill"] < summary["unshaped_bill"]
    assert [row["tenant"] for row in rows] == ["'=<b>team", "(services)", "(idle)"]
    assert (rows[0]["carbon_source"], rows[0]["power"]) == ("carbon.csv", "modelled")
    assert all(text in page for text in ("The bill", "Carbon against money", "=&lt;b&gt;team"))

    for_money, *_, for_carbon = summary["carbon_prices"]
    assert for_money["bill"] < for_carbon["bill"]
    assert for_money["saved_pct"] < 0 < for_carbon["saved_pct"]


def test_without_a_price_there_is_a_statement_and_no_bill(run):
    printed, summary, page, rows = run()
    assert ("Bill" in printed, "bill" in summary, "The bill" in page) == (False, False, False)
    [peak] = summary["month_peaks"]
    assert peak["kw"] > peak["unshaped_kw"]
    assert f"Month peak: {1000 * peak['kw']:.0f} W in 2026-03 (unshaped 60 W)" in printed
    assert (rows[0]["cost"], float(rows[0]["saved_kg"])) == ("", approx(summary["saved_kg"], abs=1e-3))


def test_hours_that_a_price_file_lacks_are_named(run, tmp_path):
    rows = (f"{rfc3339(START_S + hour * HOUR_S)},0.2\n" for hour in range(36))
    (tmp_path / "price.csv").write_text("time,price\n" + "".join(rows))
    printed, _, page, rows = run("--price", "price.csv", "--warmup", "1d")
    caution = "The price file lacks 36 of the 48 scored hours. They take their price from other days."
    assert (caution in printed, caution in page, rows[0]["hours_with_guessed_price"]) == (True, True, "36.0")
