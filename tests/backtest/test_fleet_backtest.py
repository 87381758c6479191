"""`cics backtest --fleet`."""

import json

import pandas as pd
import pytest

from cics_engine.model.hours import HOUR_S, rfc3339
from tests.support.commands import cics
from tests.support.job_logs import START_S


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A small clean cluster, a large dirty one, and one that is a little less dirty. Each has a job every two hours."""
    clusters = []
    for name, level, capacity in (("clean", 100, 9), ("dirty", 500, 100), ("grey", 480, 100)):
        times = [rfc3339(START_S + hour * HOUR_S) for hour in range(120)]
        carbon = [f"{time},{level + 40 * (hour % 24 < 12)}" for hour, time in enumerate(times)]
        (tmp_path / f"{name}-carbon.csv").write_text("\n".join(["time,carbon", *carbon]))
        jobs = [f"{number},{time},7200,4" for number, time in enumerate(times[:72:2])]
        (tmp_path / f"{name}.csv").write_text("\n".join(["job,submit,seconds,cpu", *jobs]))
        clusters.append({"name": name, "jobs": f"{name}.csv", "carbon": f"{name}-carbon.csv", "capacity": capacity})
    (tmp_path / "fleet.yaml").write_text(json.dumps({"clusters": clusters}))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def backtest(folder, *flags):
    result = cics("backtest", "--fleet", "fleet.yaml", "--warmup", "1d", "--out", "out", *flags)
    assert result.code == 0, result.err
    starts = {name: pd.read_csv(folder / f"out/{name}/starts.csv") for name in ("clean", "dirty", "grey")}
    assert all(own.groupby("job").cpu.sum().tolist() == [4] * 36 for own in starts.values())
    return json.loads((folder / "out/summary.json").read_text()), {
        name: set(own.cluster) for name, own in starts.items()
    }


def test_work_fills_the_cleanest_cluster_and_spills_to_the_next(folder):
    summary, _ = backtest(folder, "--compare")
    assert summary["saved_pct"] == pytest.approx(summary["by_place_pct"] + summary["by_time_pct"], abs=1e-3)
    assert all(shares["dirty"] == 0 for shares in summary["work_pct"].values()) and summary["late_pct"] == 0
    ours, cleanest = summary["policies"]
    assert ours["saved_pct"] > cleanest["saved_pct"] > 30
    assert "Where the work went" in (folder / "out/report.html").read_text()


def test_without_a_strategy_or_a_gain_that_pays_for_moving_work_stays_at_home(folder):
    at_home = {name: {name} for name in ("clean", "dirty", "grey")}
    summary, clusters = backtest(folder, "--strategy", "None")
    assert (summary["saved_pct"], clusters) == (0, at_home)
    (folder / "costly.yaml").write_text("multiKueue: {minGainPercent: 90}")
    summary, clusters = backtest(folder, "-f", "costly.yaml")
    assert (summary["by_place_pct"], clusters) == (0, at_home) and summary["by_time_pct"] > 0


def test_what_comes_later_changes_no_earlier_start_or_cluster(folder):
    def starts():
        backtest(folder)
        return pd.concat(pd.read_csv(folder / f"out/{name}/starts.csv") for name in ("clean", "dirty", "grey"))

    before, cut = starts(), rfc3339(START_S + 40 * HOUR_S)
    carbon = pd.read_csv(folder / "dirty-carbon.csv")
    carbon.loc[40 + 24 :, "carbon"] = 20
    carbon.to_csv(folder / "dirty-carbon.csv", index=False)
    jobs = pd.read_csv(folder / "grey.csv")
    jobs.loc[jobs.submit > cut, "seconds"] = 40_000
    jobs.to_csv(folder / "grey.csv", index=False)
    after = starts()
    assert after[after.start < cut].equals(before[before.start < cut]) and not after.equals(before)


@pytest.mark.parametrize("flags", [["--pausable"], ["--carbon", "clean-carbon.csv"], ["--admission", "quota"]])
def test_flags_that_do_not_fit_a_fleet_are_refused(folder, flags):
    result = cics("backtest", "--fleet", "fleet.yaml", "--out", "out", *flags)
    assert result.code == 2 and result.err.startswith(f"cics: {flags[0]}: cannot be used with --fleet")


def test_a_name_cannot_lead_out_of_the_results(folder):
    (folder / "fleet.yaml").write_text((folder / "fleet.yaml").read_text().replace('"grey",', '"../grey",'))
    assert "clusters[2].name" in cics("backtest", "--fleet", "fleet.yaml", "--out", "out").err
