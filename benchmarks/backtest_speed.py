"""Time and memory of `cics backtest` on one scenario, and on a cluster several times its size.

Further flags, such as --pausable, are passed on.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def multiplied(jobs: pd.DataFrame, times: int) -> pd.DataFrame:
    """Copies of each job, submitted within the hour after it."""
    copies = jobs.loc[jobs.index.repeat(times)]
    delay_s = np.random.default_rng(0).integers(0, 3600, len(copies)) * (np.arange(len(copies)) % times > 0)
    submit = pd.to_datetime(copies.submit).dt.tz_localize(None).to_numpy() + delay_s.astype("timedelta64[s]")
    return copies.assign(job=np.arange(len(copies)), submit=np.datetime_as_string(submit, "s", "UTC"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", type=Path, help="a folder as for scenarios.py")
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="jobs, service and capacity grow so")
    asked, further = parser.parse_known_args()
    facts = json.loads((asked.scenario / "scenario.json").read_text())
    jobs, service = (pd.read_csv(asked.scenario / name) for name in ("jobs.csv.gz", "service.csv"))

    print("jobs\twall_s\tcpu_s\tpeak_mib")
    for times in asked.times:
        with tempfile.TemporaryDirectory() as scratch:
            multiplied(jobs, times).to_csv(Path(scratch, "jobs.csv"), index=False)
            service.assign(cpu=service.cpu * times).to_csv(Path(scratch, "service.csv"), index=False)
            flags = {
                "jobs": "jobs.csv",
                "service": "service.csv",
                "carbon": asked.scenario.resolve() / "carbon.csv",
                "forecasts": asked.scenario.resolve() / "forecasts.csv.gz",
                "capacity": facts["capacity"] * times,
                "warmup": f"{facts['warmup_days']}d",
                "out": "out",
            }
            command = [sys.executable, "-m", "cics_operator", "backtest", *(f"--{k}={v}" for k, v in flags.items())]
            began = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen([*command, *further], cwd=scratch, stdout=sys.stderr).pid, 0)
            if status:
                sys.exit("the backtest failed")
            cpu_s, wall_s = usage.ru_utime + usage.ru_stime, time.perf_counter() - began
            print(f"{len(jobs) * times}\t{wall_s:.1f}\t{cpu_s:.1f}\t{usage.ru_maxrss / 1024:.0f}", flush=True)


if __name__ == "__main__":
    main()
