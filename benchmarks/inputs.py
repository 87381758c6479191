"""How fast a large job log is read, and how well a carbon series' missing tail is filled.

python benchmarks/inputs.py [--rows 1000000] [CARBON_FILE...]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from cics_engine.files.carbon import read_carbon
from cics_engine.files.jobs import read_jobs
from cics_engine.forecast.carbon import complete


def time_job_log(rows):
    random = np.random.default_rng(0)
    submitted = np.datetime64("2026-01-01T00:00:00") + np.sort(random.integers(0, 140 * 86400, rows))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "jobs.csv")
        with path.open("w") as stream:
            stream.write("job,submit,seconds,cpu,namespace,owner\n")
            stream.writelines(
                f"{n},{moment}Z,{n * 7919 % 86400},{1 + n % 64},team-{n % 12},u{n % 300}\n"
                for n, moment in enumerate(submitted)
            )
        wall, cpu = time.perf_counter(), time.process_time()
        log = read_jobs(path)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{len(log):,} jobs: {cpu:.1f} s of CPU, {wall:.1f} s of wall time, {peak_mib:.0f} MiB at peak")


def score_tail(path):
    """Cuts the series at every seventh hour and fills the 24 hours after the cut."""
    carbon = read_carbon(path)
    series = carbon.actual or carbon.forecast
    filled, repeated = [], []
    for cut in series.hours[14 * 24 : -24 : 7]:
        truth = series.over(range(cut, cut + 24))
        filled.append(complete(series.within(range(cut)), range(cut, cut + 24)).values - truth)
        repeated.append(series.over(range(cut - 24, cut)) - truth)
    ours, plain = (np.nanmean(np.abs(errors)) for errors in (filled, repeated))
    print(f"{path}: mean absolute error {ours:.1f} g/kWh, against {plain:.1f} for repeating the last day")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("carbon", nargs="*", type=Path)
    arguments = parser.parse_args()
    time_job_log(arguments.rows)
    for file in arguments.carbon:
        score_tail(file)
