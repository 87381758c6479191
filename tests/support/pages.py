"""Types a page's commands into a shell, on a cluster of its own with real kubectl and Helm."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from tests.support.binaries import ROOT, binary
from tests.support.chart import ChartKubelet
from tests.support.control_plane import ControlPlane
from tests.support.kube import job
from tests.support.pod_series import PodSeries
from tests.support.prometheus import prometheus
from tests.support.providers import TOKEN, Providers
from tests.support.stage import dirty_now

# `cics init` names no address, so the default would be the real one.
_CICS = """#!/bin/bash
set -o pipefail
if [ "$1" = init ]; then {cics} "$@" | sed 's|eia: {{|eia: {{url: "{url}", |'; else exec {cics} "$@"; fi
"""
DAY_S = 86400


def blocks(page, heading, language="sh"):
    """The fenced blocks of one section."""
    section = (ROOT / page).read_text(encoding="utf-8").partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", section)


class Terminal:
    """A folder that looks like a clone. Only the image, the kubelet, the EIA and the addresses are stand-ins."""

    def __init__(self, folder, plane, provider_url, prometheus_url):
        self.kube, self.folder, self._prometheus_url = plane.kube, folder, prometheus_url
        for name in ("charts", "examples"):
            (folder / name).symlink_to(ROOT / name)
        (folder / "bin").mkdir()
        for name in ("helm", "kubectl"):
            (folder / "bin" / name).symlink_to(binary(name))
        (folder / "bin/cics").write_text(_CICS.format(cics=Path(sys.executable).with_name("cics"), url=provider_url))
        (folder / "bin/cics").chmod(0o755)
        path = os.pathsep.join([str(folder / "bin"), os.environ["PATH"]])
        own = {"PATH": path, "HOME": str(folder), "KUBECONFIG": str(plane.kubeconfig), "REPOSITORY": "cics"}
        # Each block has a shell of its own, which would forget what an earlier one exported.
        self._environment = os.environ | own | {"CICS_CARBON_TOKEN": TOKEN}

    def type(self, commands):
        """What they print. It fails at the first that does."""
        commands = commands.replace("=KEY", f"={TOKEN}").replace("http://localhost:9090", self._prometheus_url)
        command = ["bash", "-ec", commands]
        done = subprocess.run(command, cwd=self.folder, env=self._environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def backtest(self, exported):
        """Types the command that an export has printed, and gives the summary that comes with the report."""
        self.type(exported.splitlines()[-1])
        assert (self.folder / "export/backtest/report.html").exists()
        return json.loads((self.folder / "export/backtest/summary.json").read_text())


def _past_week():
    """A Job a day, at this time of day."""
    now_s = int(time.time())
    series = PodSeries(now_s - 8 * DAY_S, now_s, step_s=240)
    series.node("node-a", 64)
    series.pod("web", "api", [1], (now_s - 9 * DAY_S, now_s - 9 * DAY_S, now_s + DAY_S), ("ReplicaSet", "api"))
    for at_s in range(now_s - 7 * DAY_S, now_s, DAY_S):
        series.job("batch", "etl", at_s, at_s + 4000)
        series.pod("batch", "etl-0", [4], (at_s, at_s + 10, at_s + 3000), ("Job", "etl"))
    return series


@contextlib.contextmanager
def terminal_in_a_dirty_hour(folder):
    """On a cluster in us-east-1 that has run batch work in the namespace `batch`."""
    (folder / "prometheus").mkdir()
    with (
        ControlPlane(crds=False, kubelet=False) as plane,
        ChartKubelet(plane),
        Providers() as providers,
        prometheus(folder / "prometheus", _past_week()) as prometheus_url,
    ):
        day = dirty_now(datetime.now(UTC), hours=4)
        providers.intensity = lambda moment: day[moment.hour]
        plane.kube.add_node("node", cpu="64", labels={"topology.kubernetes.io/region": "us-east-1"})
        plane.kube.create(job("etl", plane.kube.add_namespace("batch"), suspend=True))
        yield Terminal(folder, plane, providers.url, prometheus_url)
