"""Times `cics export` on a real Prometheus that holds a generated month. Usage: python -m benchmarks.export [PODS]"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.pod_series import PodSeries
from tests.support.prometheus import prometheus

DAY_S, DAYS, STEP_S, SERVICES = 86400, 30, 60, 20


class Month:
    """Its lines are made as they are written, since they would not fit in memory."""

    def __init__(self, pods, end_s):
        self._pods, self._end_s = pods, end_s

    @property
    def lines(self):
        start_s, random = self._end_s - DAYS * DAY_S, np.random.default_rng(0)
        series = PodSeries(start_s, self._end_s, STEP_S)
        series.node("node-a", 1000)
        for number in range(SERVICES):
            series.pod("web", f"api-{number}", [2], (start_s, start_s, self._end_s + DAY_S), ("ReplicaSet", "api"))
        for number, at_s in enumerate(np.sort(random.integers(start_s, self._end_s - DAY_S // 4, self._pods)).tolist()):
            team, name, end_s = f"team-{number % 12}", f"task-{number}", at_s + 30 + int(random.exponential(1200))
            series.job(team, name, at_s, end_s + 300)
            series.pod(team, f"{name}-x7k2p", [2], (at_s, at_s + 30, end_s), ("Job", name), kept_s=300)
            yield from series.lines
            series.lines.clear()


def main():
    pods = int(sys.argv[1]) if sys.argv[1:] else 100_000
    with tempfile.TemporaryDirectory() as folder, prometheus(Path(folder), Month(pods, int(time.time()))) as url:
        began = time.monotonic()
        child = subprocess.Popen(
            [sys.executable, "-m", "cics_operator", "export", "--prometheus", url, "--out", folder]
        )
        usage = os.wait4(child.pid, 0)[2]
        rows = len(Path(folder, "jobs.csv").read_text().splitlines()) - 1
        print(f"{rows:,} of {pods:,} pods in {time.monotonic() - began:.0f} s, {usage.ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    main()
