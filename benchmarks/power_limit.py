"""How soon the pauses for a power limit that starts now are written, under the chart's own account and policies.

Prints a table of docs/benchmarks/speed.md. Run it from the repository's root as `python -m benchmarks.power_limit`.
"""

import argparse
import asyncio
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from benchmarks.scale import LONGEST_S, wait_until_calm
from benchmarks.scale_gates import connected
from cics_operator.cluster.inventory import Inventory
from tests.support.chart import NAMESPACE, install_rights
from tests.support.control_plane import ControlPlane
from tests.support.kube import annotated, eventually, job
from tests.support.operator import Operator
from tests.support.power import power_limit
from tests.support.stage import Stage

JOBS_PER_NAMESPACE = 100
IDLE_WATTS_PER_CORE = 2


def running_jobs(stage, count):
    """Their pods name their node, so they need no scheduler and no kubelet."""
    teams = [stage.namespace() for _ in range(0, count, JOBS_PER_NAMESPACE)]
    node = stage.node(2 * count)

    def create(number):
        own = job(f"train-{number}", teams[number // JOBS_PER_NAMESPACE])
        own["spec"]["template"]["spec"]["nodeName"] = node
        stage.kube.create(annotated(own, pausable="true", expected_duration="20h"))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(create, range(count)))
    eventually(lambda: sum(each["status"].get("active", 0) for each in stage.kube.list("Job")) == count, LONGEST_S, 5)


def watch_pauses(plane):
    """A growing record of when each Job was first seen suspended."""
    paused = {}
    version = plane.kube.request("GET", Inventory.jobs.path, limit=1)["metadata"]["resourceVersion"]

    async def follow():
        async with connected(plane) as api:
            try:
                async for event in api.watch(Inventory.jobs.path, {}, version):
                    if event["type"] == "MODIFIED" and event["object"]["spec"].get("suspend"):
                        paused.setdefault(event["object"]["metadata"]["uid"], time.monotonic())
            except OSError:
                return  # The control plane has been stopped.

    threading.Thread(target=lambda: asyncio.run(follow()), daemon=True).start()
    return paused


def measure(plane, folder, count):
    install_rights(plane, {"schedulingGates": {"enabled": True}, "pausing": {"enabled": True}})
    operator = Operator(plane.kubeconfig_for("cics-operator", NAMESPACE), NAMESPACE, folder)
    stage = Stage(plane.kube, operator)
    running_jobs(stage, count)
    with operator:
        stage.shape(capacity=str(2 * count), carbon={"typicalDay": [300] * 24}, enforcement="SchedulingGate")
        eventually(lambda: stage.status()["load"]["flexible"] == count, LONGEST_S)
        wait_until_calm()
        paused, now, began = watch_pauses(plane), stage.clock(), time.monotonic()
        idle_watts = 2 * count * IDLE_WATTS_PER_CORE
        stage.add(power_limit("now", now, now + timedelta(hours=2), idle_watts + 1, shaping=stage.name))
        eventually(lambda: len(paused) == count, LONGEST_S, 0.5)
        print(operator.output(), file=sys.stderr)
    seconds = sorted(at - began for at in paused.values())
    return {"The first pause": f"{seconds[0]:.1f} s", f"All {count:,} pauses": f"{seconds[-1]:.0f} s"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", type=int, nargs="?", default=2000)
    count = parser.parse_args().jobs
    with tempfile.TemporaryDirectory(prefix="cics-limit-") as folder, ControlPlane(kubelet=False) as plane:
        rows = measure(plane, folder, count)
    print("| | |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
