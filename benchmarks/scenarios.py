"""Carbon saved and work delayed on a folder of scenarios.

Each scenario is a folder with jobs.csv.gz, service.csv, carbon.csv and scenario.json (`capacity`, `warmup_days`).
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

from cics_engine.backtest.compare import compare
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.tables import starts_csv
from cics_engine.files.carbon import read_carbon
from cics_engine.files.jobs import read_jobs
from cics_engine.files.series import read_service
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.shaping import Settings


def load(folder: Path, grid: Path) -> Scenario:
    facts = json.loads((folder / "scenario.json").read_text())
    return Scenario(
        read_jobs(folder / "jobs.csv.gz", None),
        read_carbon(grid / "carbon.csv", None),
        facts["capacity"],
        read_service(folder / "service.csv", None),
        facts["warmup_days"] * DAY_S,
    )


def refereed(referee: Path, folder: Path, backtest) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, name) for name in ("shaped.csv", "unshaped.csv")]
        paths[0].write_text(starts_csv(backtest))
        paths[1].write_text(starts_csv(replay(backtest.scenario, backtest.settings, shape=False)))
        return subprocess.check_output([sys.executable, referee, folder, *paths], text=True).strip()


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these scenarios alone")
    parser.add_argument("--admission", type=Admission, choices=Admission, default=Admission.QUOTA)
    parser.add_argument("--strategy", default="Adaptive", choices=("Adaptive", "DayAhead", "None"))
    parser.add_argument("--peak", type=float, help="costs.peakPerKilowattDay")
    parser.add_argument("--waiting", type=float, help="costs.waitingPercentPerHour")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rotate", type=int, default=0, help="give each log the grid of the scenario this far on")
    parser.add_argument("--flat", action="store_true", help="replace the grid with a constant one")
    parser.add_argument("--compare", action="store_true", help="also run every other policy")
    parser.add_argument("--referee", type=Path, help="a script that audits SCENARIO STARTS UNSHAPED_STARTS")
    return parser.parse_args()


def main() -> None:
    asked = arguments()
    costs = {"peakPerKilowattDay": asked.peak, "waitingPercentPerHour": asked.waiting}
    shape = asked.strategy != "None"
    settings = Settings.model_validate(
        {"costs": {name: value for name, value in costs.items() if value is not None}}
        | ({"strategy": asked.strategy} if shape else {})
    )
    folders = sorted(path.parent for path in asked.scenarios.glob("*/scenario.json"))
    figures = defaultdict(list)

    def show(scenario: str, policy: str, values, note: str = "") -> None:
        figures[policy].append(values)
        print(scenario, policy, *(f"{value:.3f}" for value in values), note, sep="\t", flush=True)

    print("scenario\tpolicy\tsaved_pct\tmean_wait_h\tlate_pct\tmean_daily_peak")
    for index, folder in enumerate(folders):
        if asked.only and folder.name not in asked.only:
            continue
        scenario = load(folder, folders[(index + asked.rotate) % len(folders)])
        scenario = replace(scenario, admission=asked.admission, seed=asked.seed)
        if asked.flat:
            flat = Hourly(scenario.forecast.first_hour, np.full(len(scenario.forecast), 300.0))
            scenario = replace(scenario, carbon=Carbon(flat, flat))
        began = time.process_time()
        backtest = replay(scenario, settings, shape=shape)
        summary, cpu_s = backtest.summary, time.process_time() - began
        shaped, unshaped = summary.shaped, summary.unshaped
        slowest = max(space.mean_wait_h for space in shaped.namespaces if space.work_pct >= 2)
        show(folder.name, "unshaped", (0, unshaped.mean_wait_h, unshaped.late_pct, unshaped.mean_daily_peak))
        show(
            folder.name,
            summary.strategy,
            (summary.saved_pct, shaped.mean_wait_h, shaped.late_pct, shaped.mean_daily_peak),
            f"cluster {summary.cluster_saved_pct:.2f}%, slowest namespace {slowest:.1f} h, "
            f"paused {summary.paused_hours:.0f} h, {cpu_s:.0f} s of CPU",
        )
        if asked.referee:
            print(f"{folder.name}\treferee\t{refereed(asked.referee, folder, backtest)}", flush=True)
        for row in compare(backtest)[1:] if asked.compare else ():
            values = (row.saved_pct, row.mean_wait_h, row.late_pct, row.mean_daily_peak)
            show(folder.name, f"{row.policy}: {row.setting}", values)
            if row.best:
                show(folder.name, f"{row.policy}, best", values)
    for policy, rows in list(figures.items()):
        show("mean", policy, np.mean(rows, axis=0))


if __name__ == "__main__":
    main()
