"""Carbon saved and work delayed on a folder of scenarios.

Each scenario is a folder with jobs.csv.gz, service.csv, carbon.csv, forecasts.csv.gz and scenario.json (`capacity`,
`warmup_days`).
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from cics_engine._accounts.bills import bills_of
from cics_engine.backtest.compare import compare
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.tables import starts_csv
from cics_engine.files._power_limits import read_power_limits
from cics_engine.files.carbon import read_carbon
from cics_engine.files.forecasts import read_forecasts
from cics_engine.files.jobs import read_jobs
from cics_engine.files.manifests import read_settings
from cics_engine.files.series import read_service
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.fields import parse_duration
from cics_engine.spec.shaping import Settings


def load(folder: Path, grid: Path) -> Scenario:
    facts = json.loads((folder / "scenario.json").read_text())
    return Scenario(
        read_jobs(folder / "jobs.csv.gz", None),
        read_carbon(grid / "carbon.csv", None),
        facts["capacity"],
        read_service(folder / "service.csv", None),
        facts["warmup_days"] * DAY_S,
        forecasts=read_forecasts(grid / "forecasts.csv.gz", None),
    )


def first_hour(folder: Path) -> int:
    return read_carbon(folder / "carbon.csv", None).actual.first_hour


def figures_of(saved_pct: float, held_pct: float, score) -> tuple[float, ...]:
    return saved_pct, held_pct, score.mean_wait_h, score.late_pct, score.full_pct, score.mean_daily_peak


def refereed(referee: Path, folder: Path, backtest) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, name) for name in ("shaped.csv", "unshaped.csv")]
        paths[0].write_text(starts_csv(backtest))
        paths[1].write_text(starts_csv(replay(backtest.scenario, backtest.settings, shape=False)))
        command = [
            sys.executable,
            referee,
            "--full",
            "--held",
            *(["--bill"] if bills_of(backtest.accounts) else []),
            *(["--limits"] if backtest.scenario.power_limits else []),
            folder,
            *paths,
        ]
        return subprocess.check_output(command, text=True).strip()


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these scenarios alone")
    parser.add_argument("--admission", type=Admission, choices=Admission, default=Admission.QUOTA)
    parser.add_argument("--told-lengths", action="store_true")
    parser.add_argument("--pausable", action="store_true")
    parser.add_argument("--power-limits", action="store_true", help="keep to each scenario's limits.csv")
    parser.add_argument("--gangs", action="store_true")
    parser.add_argument("--carbon-lag", type=parse_duration, help="see no forecast, and only actuals this old")
    parser.add_argument("--pass-smallest", type=float)
    parser.add_argument("--strategy", default="Adaptive", choices=("Adaptive", "DayAhead", "None"))
    parser.add_argument("--filename", "-f", type=Path, help="a ClusterShaping to take the tariff and the costs from")
    parser.add_argument("--peak", type=float, help="costs.peakPerKilowattDay")
    parser.add_argument("--waiting", type=float, help="costs.waitingPercentPerHour")
    parser.add_argument("--headroom", type=float)
    parser.add_argument("--one-namespace", action="store_true", help="put all work in one namespace")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rotate", type=int, default=0, help="give each log a later grid of the same dates")
    parser.add_argument("--flat", action="store_true", help="replace the grid with a constant one")
    parser.add_argument("--compare", action="store_true", help="also run every other policy")
    parser.add_argument("--referee", type=Path, help="a script that audits SCENARIO STARTS UNSHAPED_STARTS")
    return parser.parse_args()


def main() -> None:
    asked = arguments()
    costs = {"peakPerKilowattDay": asked.peak, "waitingPercentPerHour": asked.waiting}
    shape = asked.strategy != "None"
    written = read_settings(asked.filename).model_dump(
        by_alias=True, exclude_defaults=True, include={"costs", "price", "time_zone"}
    )
    settings = Settings.model_validate(
        written
        | {"costs": written.get("costs", {}) | {name: value for name, value in costs.items() if value is not None}}
        | ({"strategy": asked.strategy} if shape else {})
        | ({} if asked.headroom is None else {"headroom": asked.headroom})
        | ({} if asked.pass_smallest is None else {"passSmallest": asked.pass_smallest})
    )
    folders = sorted(path.parent for path in asked.scenarios.glob("*/scenario.json"))
    figures = defaultdict(list)

    def show(scenario: str, policy: str, values, note: str = "") -> None:
        figures[policy].append(values)
        print(scenario, policy, *(f"{value:.3f}" for value in values), note, sep="\t", flush=True)

    print("scenario\tpolicy\tsaved_pct\theld_pct\tmean_wait_h\tlate_pct\tfull_pct\tmean_daily_peak")
    for folder in folders:
        if asked.only and folder.name not in asked.only:
            continue
        grids = [other for other in folders if first_hour(other) == first_hour(folder)]
        scenario = load(folder, grids[(grids.index(folder) + asked.rotate) % len(grids)])
        scenario = replace(scenario, admission=asked.admission, seed=asked.seed)
        scenario = replace(scenario, told_lengths=asked.told_lengths, pausable=asked.pausable, gangs=asked.gangs)
        if asked.power_limits:
            scenario = replace(scenario, power_limits=read_power_limits(folder / "limits.csv"))
        if asked.carbon_lag is not None:
            scenario = replace(scenario, forecasts=None, carbon_lag_s=asked.carbon_lag.total_seconds())
        if asked.flat:
            flat = Hourly(scenario.forecast.first_hour, np.full(len(scenario.forecast), 300.0))
            scenario = replace(scenario, carbon=Carbon(flat, flat), forecasts=None)
        if asked.one_namespace:
            jobs = replace(scenario.jobs, namespace=0 * scenario.jobs.namespace, namespaces=("batch",))
            scenario = replace(scenario, jobs=jobs)
        began = time.process_time()
        backtest = replay(scenario, settings, shape=shape)
        summary, cpu_s = backtest.summary, time.process_time() - began
        shaped, unshaped = summary.shaped, summary.unshaped
        slowest = max(space.mean_wait_h for space in shaped.namespaces if space.work_pct >= 2)
        show(folder.name, "unshaped", figures_of(0, 0, unshaped))
        show(
            folder.name,
            summary.strategy,
            figures_of(summary.saved_pct, summary.held_pct, shaped),
            f"cluster {summary.cluster_saved_pct:.2f}%, slowest namespace {slowest:.1f} h, "
            f"paused {summary.paused_hours:.0f} h, {cpu_s:.0f} s of CPU",
        )
        if bills := bills_of(backtest.accounts):
            lower_peak_pct = 100 * (bills.unshaped.peak - bills.shaped.peak) / bills.unshaped.total
            note = f"saved_pct, and of that by the peak; {bills.shaped.total:.3f} against {bills.unshaped.total:.3f}"
            show(folder.name, "bill", (bills.saved_pct, lower_peak_pct), note)
        if asked.referee:
            print(f"{folder.name}\treferee\t{refereed(asked.referee, folder, backtest)}", flush=True)
        for row in compare(backtest)[1:] if asked.compare else ():
            values = figures_of(row.saved_pct, row.held_pct, row)
            show(folder.name, f"{row.policy}: {row.setting}", values)
            if row.best:
                show(folder.name, f"{row.policy}, best", values)
    for policy, rows in list(figures.items()):
        show("mean", policy, np.mean(rows, axis=0))


if __name__ == "__main__":
    main()
