"""The operator's footprint and speed under scheduling gates, with a fifth of a large cluster's pods held
and a fortnight of past runs behind it.

Prints a table of docs/benchmarks/speed.md. Run it from the repository's root as
`python -m benchmarks.scale_gates`.
"""

import argparse
import asyncio
import base64
import statistics
import sys
import tempfile
import threading
import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from benchmarks.scale import LONGEST_S, Run, audited_plane, operators_kubeconfig, wait_until_calm
from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.forecast.price import repeat_day
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, Timeouts
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.store import Store
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.memory import FORMATS, Memory
from cics_operator.controller.observation import observe
from cics_operator.controller.subject import Subject
from cics_operator.enforcers.registry import KINDS, enforcer_for
from cics_operator.enforcers.wanted import limits_of, orders_of
from cics_operator.integrations.origin import RunId
from cics_operator.observe.delays import Delays, Sighting, advance
from tests.support import large_cluster
from tests.support.kube import annotated, eventually, is_gated, pod
from tests.support.large_cluster import BATCH_CLASS, GATED, PODS_PER_JOB, SELECTOR, team
from tests.support.operator import Operator
from tests.support.stage import DIRTY_HOURS, Stage, hour_start

GATED_JOBS = 2
PAST_HOURS = 14 * 24


def connected(plane):
    return Api(remote_credentials("kubeconfig", plane.kubeconfig.read_bytes()), Timeouts(watch_s=7200))


def delays_after(runs, namespaces, now):
    """The record that the tracker keeps of this many workflows, which came evenly and were each held for an hour."""
    delays, held = Delays(), []
    for hour in range(PAST_HOURS + 2):
        numbers = range(runs * hour // PAST_HOURS, min(runs * (hour + 1) // PAST_HOURS, runs))
        new = [RunId(team(number % namespaces), "Workflow", f"{number:08x}") for number in numbers]
        sightings = [Sighting(run, held=True) for run in (*held, *new)]
        delays = advance(delays, sightings, alive=(), now_s=(now - timedelta(hours=PAST_HOURS + 1 - hour)).timestamp())
        held = new
    return delays


async def store(plane, name, memory):
    async with connected(plane) as api:
        await Store(api, "cics", {"metadata": {"name": name}}, "delays", Memory, FORMATS).save(memory)


def watch_releases(plane):
    """A growing list of the namespace and time of each pod's release."""
    releases, seen = [], set()
    version = plane.kube.request("GET", Inventory.pods.path, limit=1)["metadata"]["resourceVersion"]

    async def follow():
        async with connected(plane) as api:
            try:
                async for event in api.watch(Inventory.pods.path, {"labelSelector": GATED}, version):
                    item = event.get("object", {})
                    if event["type"] == "MODIFIED" and not is_gated(item) and item["metadata"]["uid"] not in seen:
                        seen.add(item["metadata"]["uid"])
                        releases.append((item["metadata"]["namespace"], time.monotonic()))
            except OSError:
                return  # The control plane has been stopped.

    threading.Thread(target=lambda: asyncio.run(follow()), daemon=True).start()
    return releases


async def pass_s(plane, name, spec, memory, now):
    """The CPU time of a pass that does not solve, from the mirrors' records to the list of writes."""
    async with connected(plane) as api:
        await (view := ClusterView(api, KINDS)).load()
    carbon = Carbon(repeat_day(spec.carbon.typical_day, spec.zone, range(hour_of(now) - 24, hour_of(now) + 168)))
    seen, state, times = memory, State(), []
    for second in range(6):
        began, at = time.process_time(), now + timedelta(seconds=second)
        view[Inventory.pods].forget(next(iter(view[Inventory.pods].records)))
        seen = observe(Subject(name, spec, enforcer_for(spec), view.inventory, "cics"), seen, at)
        snapshot = replace(seen.snapshot, carbon=carbon)
        state = (decision := decide(spec, state, snapshot, at)).state
        limits_of(seen.scope, snapshot, seen.work, decision, orders_of(name, snapshot, seen.work, decision), at)
        times.append(time.process_time() - began)
    return statistics.median(times[1:])


def release_s(kube, number):
    """From the creation of a pod that need not wait until its gate is gone."""
    urgent = annotated(pod(f"urgent-{number}", team(0), priority_class=BATCH_CLASS), max_delay="0s")
    assert is_gated(kube.create(urgent))
    began = time.monotonic()
    eventually(lambda: not is_gated(kube.get("Pod", f"urgent-{number}", team(0))), LONGEST_S, 0.05)
    seconds = time.monotonic() - began
    time.sleep(3)
    return seconds


def measure(plane, folder, namespaces, past_runs):
    kube, operator = plane.kube, Operator(operators_kubeconfig(plane), "cics", folder)
    operator.clock.set(hour_start(operator.clock()) + timedelta(hours=1))
    stage, held = Stage(kube, operator), namespaces * GATED_JOBS * PODS_PER_JOB
    flexible = {"namespaceSelector": {"matchLabels": SELECTOR}, "priorityClasses": [BATCH_CLASS]}
    # The gated Jobs are this cluster's smallest, and the default would let half of them run. 0 would spare the sizing.
    gates = {"enforcement": "SchedulingGate", "passSmallest": 0.001}
    manifest = stage.add(stage.manifest(flexible=flexible, capacity=str(100 * namespaces), **gates))
    urgent = {team(number) for number in range(namespaces - namespaces // 10, namespaces)}
    for name in map(team, range(namespaces)):
        # As an earlier operator would have left it. Without a claim, the pods would be released as orphans.
        kube.patch("Namespace", name, {"metadata": {"annotations": {f"gate.cics.dev/{stage.name}": "cpu"}}})
        for job in ("a-report", "b-report") if name in urgent else ():
            kube.patch("Job", job, {"metadata": {"annotations": {"cics.dev/max-delay": "12h"}}}, name)
    memory = Memory(delays_after(past_runs, namespaces, stage.clock()))
    asyncio.run(store(plane, stage.name, memory))
    wait_until_calm()
    with operator:
        run, began = Run(plane, stage, namespaces, folder / "audit.log"), time.monotonic()
        eventually(lambda: run.writes(0)["pods"] >= held, 3 * LONGEST_S, 5)
        run.note("From start until every held pod has its condition", f"{time.monotonic() - began:.0f} s")
        wait_until_calm()
        run.idle(60)
        spec = ShapingSpec.model_validate(manifest["spec"])
        cpu_s = asyncio.run(pass_s(plane, stage.name, spec, memory, stage.clock()))
        run.note("A pass that does not solve", f"{cpu_s:.2f} s")
        stored = kube.get("ConfigMap", f"cics-delays-{stage.name}", "cics")["binaryData"]["state.json.gz"]
        run.note(f"The stored record, after {past_runs:,} runs", f"{len(base64.b64decode(stored)) / 1000:.0f} kB")
        waits = [release_s(kube, number) for number in range(10)]
        run.note("Work that need not wait: median, longest", f"{statistics.median(waits):.1f} s, {max(waits):.1f} s")

        releases, began = watch_releases(plane), time.monotonic()
        stage.clock.set(hour_start(stage.clock()) + timedelta(hours=DIRTY_HOURS))
        eventually(lambda: len(releases) >= held // 10, LONGEST_S, 0.5)
        first = releases[: held // 10]
        share = sum(namespace in urgent for namespace, _ in first) / len(first)
        run.note(
            f"The first {len(first):,} releases", f"{first[-1][1] - began:.0f} s, {share:.0%} of them the most urgent"
        )
        eventually(lambda: len(releases) >= held, 3 * LONGEST_S, 1)
        run.note(f"All {held:,} releases", f"{releases[-1][1] - began:.0f} s")
        run.totals()
        print(operator.output(), file=sys.stderr)
    return run.rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("namespaces", type=int, nargs="?", default=500, help="of 100 pods each")
    parser.add_argument("--past-runs", type=int, default=300_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cics-scale-") as scratch:
        large_cluster.load(Path(scratch, "etcd"), arguments.namespaces, GATED_JOBS)
        with audited_plane(Path(scratch)) as plane:
            rows = measure(plane, Path(scratch), arguments.namespaces, arguments.past_runs)
    print("| | |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
