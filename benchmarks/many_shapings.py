"""The operator's footprint and speed with many ClusterShapings, each of which has a few namespaces under gates.

Prints a table of docs/benchmarks/speed.md. Run it from the repository's root as
`python -m benchmarks.many_shapings`.
"""

import argparse
import statistics
import sys
import tempfile
import time
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

from benchmarks.scale import LONGEST_S, RENEWAL_S, Run, audited_plane, operators_kubeconfig, wait_until_calm
from benchmarks.scale_gates import release_s, watch_releases
from tests.support import large_cluster
from tests.support.autoscalers import repeating
from tests.support.kube import eventually
from tests.support.large_cluster import BATCH_CLASS, PODS_PER_JOB, PODS_PER_NAMESPACE, team
from tests.support.operator import Operator
from tests.support.stage import DIRTY_HOURS, Stage, hour_start


def add_shapings(stage, count, namespaces):
    for number in range(count):
        name, own = f"shaping-{number}", [team(each) for each in range(number, namespaces, count)]
        rule = {"key": "kubernetes.io/metadata.name", "operator": "In", "values": own}
        flexible = {"namespaceSelector": {"matchExpressions": [rule]}, "priorityClasses": [BATCH_CLASS]}
        gates = {"enforcement": "SchedulingGate", "passSmallest": 0}
        stage.kube.apply(stage.manifest(name, flexible=flexible, capacity=str(100 * namespaces), **gates))
        for namespace in own:
            # As an earlier operator would have left it. Without a claim, the pods would be released as orphans.
            stage.kube.patch("Namespace", namespace, {"metadata": {"annotations": {f"gate.cics.dev/{name}": "cpu"}}})


def urgent_waits(run, name, first):
    waits = [release_s(run.stage.kube, first + number) for number in range(10)]
    run.note(f"An urgent pod {name}: median, longest", f"{statistics.median(waits):.1f} s, {max(waits):.1f} s")


def measure(plane, folder, count, namespaces):
    kube, operator = plane.kube, Operator(operators_kubeconfig(plane), "cics", folder)
    operator.clock.set(hour_start(operator.clock()) + timedelta(hours=1))
    stage, held, renewals = Stage(kube, operator), namespaces * PODS_PER_JOB, {}
    add_shapings(stage, count, namespaces)
    wait_until_calm()

    def note_renewal():
        renewals.setdefault(kube.get("Lease", "cics", "cics")["metadata"]["resourceVersion"], time.monotonic())

    with operator, repeating(note_renewal, every_s=0.25):
        run, began = Run(plane, stage, namespaces, folder / "audit.log"), time.monotonic()
        eventually(lambda: run.writes(0)["pods"] >= held, 3 * LONGEST_S, 5)
        run.note("From start until every held pod has its condition", f"{time.monotonic() - began:.0f} s")
        time.sleep(60)
        # A whole round of renewals and saves falls within this time.
        cpu_s = run.cpu_s()
        time.sleep(RENEWAL_S)
        run.note("Idle CPU, share of a core", f"{(run.cpu_s() - cpu_s) / RENEWAL_S:.1%}")
        run.note("Resident memory, idle", f"{run.process.memory_info().rss / 2**20:.0f} MiB")
        urgent_waits(run, "while nothing changes", 0)
        stage.clock.advance(hours=1)
        urgent_waits(run, "while all plan a new hour", 10)

        releases, began = watch_releases(plane), time.monotonic()
        stage.clock.set(hour_start(stage.clock()) + timedelta(hours=DIRTY_HOURS - 1))
        urgent_waits(run, "while all release their work", 20)
        eventually(lambda: len(releases) >= held, 3 * LONGEST_S, 1)
        run.note(f"All {held:,} releases", f"{releases[-1][1] - began:.0f} s")
        gap_s = max(later - earlier for earlier, later in pairwise(renewals.values()))
        losses = operator.output().count("No longer leading")
        run.note("The Lease: times lost, longest time between renewals", f"{losses}, {gap_s:.1f} s")
        run.totals()
        print(operator.output(), file=sys.stderr)
    return run.rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapings", type=int, default=200)
    parser.add_argument("--namespaces", type=int, default=500, help=f"of {PODS_PER_NAMESPACE} pods each")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cics-scale-") as scratch:
        large_cluster.load(Path(scratch, "etcd"), arguments.namespaces, gated_jobs=1)
        with audited_plane(Path(scratch)) as plane:
            rows = measure(plane, Path(scratch), arguments.shapings, arguments.namespaces)
    print("| | |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
