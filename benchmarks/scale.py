"""The operator's footprint and speed on a real control plane with 100 running pods in each namespace.

Prints a table of docs/benchmarks/speed.md. Run it from the repository's root as `python -m benchmarks.scale`.
"""

import argparse
import asyncio
import json
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial
from pathlib import Path

import psutil

from cics_operator.cluster.api import Api, Timeouts
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.quotas import QUOTAS
from cics_operator.cluster.resources import PAUSE_ANNOTATION
from cics_operator.enforcers.limits import LIFETIME
from tests.support import large_cluster
from tests.support.kube import condition, eventually, job
from tests.support.large_cluster import BATCH_CLASS, PODS_PER_NAMESPACE, SELECTOR, PlaneOnData, team
from tests.support.operator import Operator
from tests.support.stage import DIRTY_HOURS, Stage, generated_history, hour_start

USER = "system:serviceaccount:cics:default"
AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Metadata", "users": [USER]}],
}
CORES_PER_NAMESPACE = 100
RENEWAL_S = LIFETIME.total_seconds() / 2
LONGEST_S = 600


class QuotaLog:
    """Each version of each quota, with the time at which a watch of the benchmark's own delivered it."""

    def __init__(self, kubeconfig):
        self.versions = []
        self._credentials = remote_credentials("kubeconfig", kubeconfig.read_bytes())
        threading.Thread(target=lambda: asyncio.run(self._follow()), daemon=True).start()

    async def _follow(self):
        async with Api(self._credentials, Timeouts(watch_s=7200)) as api:
            try:
                async for event in api.watch(QUOTAS, {}, ""):
                    if (quota := event.get("object")) and event["type"] != "BOOKMARK":
                        hard = [event["type"] != "DELETED" and quota[part].get("hard") for part in ("spec", "status")]
                        self.versions.append((time.monotonic(), quota["metadata"]["namespace"], *hard))
            except OSError:
                return  # The control plane has been stopped.

    def changes(self, since):
        """For the spec and for the status: by namespace, how long after `since` it first differed."""
        before = {namespace: hard for at, namespace, *hard in self.versions if at < since}
        delays = {}, {}
        for at, namespace, *hard in self.versions:
            for part, old, new in zip(delays, before.get(namespace, (None, None)), hard, strict=True):
                if at >= since and (old or None) != (new or None):
                    part.setdefault(namespace, at - since)
        return delays


class Run:
    def __init__(self, plane, stage, namespaces, audit_log):
        self.stage, self.namespaces, self.audit_log = stage, namespaces, audit_log
        self.process, self.quotas = psutil.Process(stage.operator.pid), QuotaLog(plane.kubeconfig)
        self.rows = {}

    def cpu_s(self):
        return sum(self.process.cpu_times()[:2])

    def calls(self):
        """The verb, resource and address of each request of the operator's so far."""
        events = map(json.loads, self.audit_log.read_text().split("\n")[:-1])
        return [(e["verb"], e.get("objectRef", {}).get("resource"), e["requestURI"]) for e in events]

    def writes(self, since):
        verbs = ("create", "update", "patch", "delete")
        return Counter(resource for verb, resource, _ in self.calls()[since:] if verb in verbs)

    def note(self, name, value):
        print(f"{name}: {value}", file=sys.stderr, flush=True)
        self.rows[name] = value

    def applied(self, phase):
        resource = self.stage.resource()
        status, hour = resource["status"], f"{hour_start(self.stage.clock()):%FT%TZ}"
        current = not status["curve"] or status["curve"][0]["start"] == hour
        return status["phase"] == phase and current and condition(resource, "Applied").get("status") == "True"

    def change(self, name, cause, phase="Shaping"):
        calls, cpu_s, began = len(self.calls()), self.cpu_s(), time.monotonic()
        cause()
        eventually(lambda: self.applied(phase), LONGEST_S, 0.5)
        time.sleep(1)
        written, in_force = self.quotas.changes(began)
        delays = f"{max(written.values(), default=0):.1f} s, {max(in_force.values(), default=0):.1f} s"
        counts = f"{len(written)} limits, {self.writes(calls)['resourcequotas']} writes"
        self.note(f"{name}: written, in force", f"{delays} ({counts}, {self.cpu_s() - cpu_s:.1f} CPU s)")

    def hold_jobs(self):
        def submit(number):
            self.stage.kube.create(job("held", team(number), priority_class=BATCH_CLASS))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(submit, range(self.namespaces)))
        eventually(lambda: self.stage.status()["load"]["held"] == self.namespaces, LONGEST_S, 1)
        held = partial(self.stage.kube.list, "Job", fields="metadata.name=held")
        eventually(lambda: all("startTime" in each["status"] for each in held()), LONGEST_S, 5)

    def idle(self, seconds):
        """Expiries are renewed, and the state saved, once in five minutes. That round is timed apart and added in."""
        self.renew()
        calls, cpu_s = len(self.calls()), self.cpu_s()
        time.sleep(seconds)
        quiet = (self.cpu_s() - cpu_s) / seconds
        self.note(f"Writes in {seconds:g} idle seconds", _listed(self.writes(calls)))
        calls, cpu_s = len(self.calls()), self.cpu_s()
        self.renew()
        self.note("Writes in a round of renewals", _listed(self.writes(calls)))
        share = quiet + (self.cpu_s() - cpu_s) / RENEWAL_S
        self.note("Idle CPU, share of a core", f"{share:.1%} ({quiet:.1%} between renewals)")
        self.note("Resident memory, idle", f"{self.process.memory_info().rss / 2**20:.0f} MiB")

    def renew(self):
        calls = len(self.calls())
        self.stage.clock.advance(seconds=RENEWAL_S)
        eventually(lambda: self.writes(calls)["configmaps"], LONGEST_S, 1)
        time.sleep(3)

    def let_jobs_in(self):
        calls, cpu_s, began = len(self.calls()), self.cpu_s(), time.monotonic()
        eventually(lambda: self.stage.status()["load"]["held"] == 0 and self.applied("Shaping"), LONGEST_S, 1)
        share = (self.cpu_s() - cpu_s) / (time.monotonic() - began)
        self.note("While the held Jobs start", f"{self.writes(calls)['resourcequotas']} writes, {share:.0%} of a core")

    def totals(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        self.note("Resident memory, peak", f"{int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f} MiB")
        lists = [uri for verb, resource, uri in self.calls() if (verb, resource) == ("list", "pods")]
        self.note("Pod lists after the first", sum("continue=" not in uri for uri in lists) - 1)


def _listed(counts):
    return ", ".join(f"{count} {resource}" for resource, count in sorted(counts.items()))


def operators_kubeconfig(plane):
    """A ServiceAccount's, since the API server's priority and fairness rules exempt an administrator."""
    plane.kube.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "cics"}})
    eventually(lambda: plane.kube.get("ServiceAccount", "default", "cics"), LONGEST_S)
    rbac = "rbac.authorization.k8s.io"
    binding = {
        "roleRef": {"apiGroup": rbac, "kind": "ClusterRole", "name": "cluster-admin"},
        "subjects": [{"apiGroup": rbac, "kind": "User", "name": USER}],
    }
    plane.kube.apply({"apiVersion": f"{rbac}/v1", "kind": "ClusterRoleBinding", "metadata": {"name": "cics"}} | binding)
    return plane.kubeconfig_for("default", "cics")


def wait_until_calm():
    """Kubernetes' own programs are busy for a while after they start on a large cluster."""

    def calm():
        programs = psutil.Process().children()
        before = sum(sum(program.cpu_times()[:2]) for program in programs)
        time.sleep(3)
        return sum(sum(program.cpu_times()[:2]) for program in programs) - before < 0.5

    eventually(calm, LONGEST_S)


def audited_plane(folder):
    (folder / "policy.json").write_text(json.dumps(AUDIT_POLICY))
    flags = [f"--audit-policy-file={folder / 'policy.json'}", f"--audit-log-path={folder / 'audit.log'}"]
    return PlaneOnData(folder / "etcd", api_server_flags=flags)


def measure(plane, folder, namespaces, strategy, idle_s):
    operator = Operator(operators_kubeconfig(plane), "cics", folder)
    wait_until_calm()
    operator.clock.set(hour_start(operator.clock()) + timedelta(hours=1))
    with operator:
        began, stage = time.monotonic(), Stage(plane.kube, operator)
        run = Run(plane, stage, namespaces, folder / "audit.log")
        operator.wait_until(lambda: operator.fetch("/readyz")[0] == 200, LONGEST_S)
        run.note("From start to ready", f"{time.monotonic() - began:.0f} s ({run.cpu_s():.0f} CPU s)")
        manifest = stage.manifest(
            strategy=strategy,
            flexible={"namespaceSelector": {"matchLabels": SELECTOR}, "priorityClasses": [BATCH_CLASS]},
            capacity=str(CORES_PER_NAMESPACE * namespaces),
            history=stage.file(generated_history(stage.clock(), 12.4 * namespaces, 27.6 * namespaces)),
        )
        clean = hour_start(stage.clock()) + timedelta(hours=DIRTY_HOURS)
        run.change("A new ClusterShaping", lambda: stage.add(manifest))
        run.hold_jobs()
        run.idle(idle_s)
        run.change("A clean hour", lambda: stage.clock.set(clean))
        run.let_jobs_in()
        run.change("A dirty hour", lambda: stage.clock.set(clean + timedelta(hours=25 - DIRTY_HOURS)))
        run.change("A pause", lambda: stage.annotate(PAUSE_ANNOTATION, "2999-01-01T00:00:00Z"), "Paused")
        run.totals()
        print(operator.output(), file=sys.stderr)
    return run.rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("namespaces", type=int, nargs="*", default=[50, 500])
    parser.add_argument("--data", type=Path, help="keeps each loaded cluster's etcd data for later runs")
    parser.add_argument("--strategy", choices=["Adaptive", "DayAhead"], default="Adaptive")
    parser.add_argument("--idle-seconds", type=float, default=60)
    arguments = parser.parse_args()
    columns = {}
    for namespaces in arguments.namespaces:
        with tempfile.TemporaryDirectory(prefix="cics-scale-") as scratch:
            folder = Path(scratch)
            kept = arguments.data and arguments.data / str(namespaces)
            if kept and kept.exists():
                shutil.copytree(kept, folder / "etcd")
            else:
                large_cluster.load(folder / "etcd", namespaces)
                if kept:
                    shutil.copytree(folder / "etcd", kept)
            title = f"{namespaces} namespaces, {namespaces * PODS_PER_NAMESPACE:,} pods"
            with audited_plane(folder) as plane:
                columns[title] = measure(plane, folder, namespaces, arguments.strategy, arguments.idle_seconds)
    print(f"| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for name in next(iter(columns.values())):
        print(f"| {name} | {' | '.join(str(rows[name]) for rows in columns.values())} |")


if __name__ == "__main__":
    main()
