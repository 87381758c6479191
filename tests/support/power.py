"""Builders for power limits, and a meter that reads a real control plane's pods."""

import threading
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

from cics_engine.model._power import PowerLimit
from cics_engine.model.hours import Hourly, rfc3339
from cics_engine.model.snapshot import Carbon, Pausable, Running, Snapshot, Waiting
from cics_engine.spec.fields import parse_quantity
from tests.support.snapshots import MIDNIGHT, settings

NOW = MIDNIGHT + timedelta(hours=12)
NOW_S, HOUR_S = NOW.timestamp(), 3600.0
FLAT = Carbon(Hourly(int(NOW_S // HOUR_S) - 48, np.full(240, 300.0)))


def one_watt_a_core(**spec):
    """Settings under which the watts are the busy cores."""
    power = {"idleWattsPerUnit": 0, "busyWattsPerUnit": 1} | spec.pop("power", {})
    return settings(**{"passSmallest": 0, "headroom": 0} | spec, power=power)


def limit(watts, from_h=0.0, until_h=3.0, *, firm=False):
    return PowerLimit(NOW_S + from_h * HOUR_S, NOW_S + until_h * HOUR_S, watts, firm)


def work(cores, hours=8.0, *, may_wait_h=23.0, pausable=False, grace_s=30.0, tenant=0):
    """A job with so many hours left, and so much of its delay."""
    return {
        "tenant": tenant,
        "amount": cores,
        "left_s": hours * HOUR_S,
        "submitted_s": NOW_S - (23 - may_wait_h) * HOUR_S,
        "done_s": 0.0 if pausable else np.nan,
        "grace_s": grace_s,
    }


def _columns(rows, *, done_s=0.0):
    def column(name):
        return np.array([row[name] for row in rows], float)

    tenant = column("tenant").astype(np.int64)
    common = {"tenant": tenant, "owner": tenant, "amount": column("amount"), "submitted_s": column("submitted_s")}
    return common | {"expected_s": column("left_s") + done_s}, column


def cluster(*limits, running=(), waiting=(), gates=True, **fields):
    """A hundred cores without services, on a flat grid. Running work began an hour ago."""
    ran, _ = _columns(running, done_s=HOUR_S)
    stoppable, of_stoppable = _columns([row for row in running if row["done_s"] == 0], done_s=HOUR_S)
    asked, of_asked = _columns(waiting)
    count = len(stoppable["amount"])
    usual = {
        "capacity": 100.0,
        "inflexible_reserved": 0.0,
        "tenants": ("a", "b"),
        "running": Running(**ran, started_s=np.full(len(running), NOW_S - HOUR_S)),
        "pausable": Pausable(
            **stoppable,
            done_s=np.full(count, HOUR_S),
            resumed_s=np.full(count, NOW_S - HOUR_S),
            due_s=np.full(count, np.inf),
            grace_s=of_stoppable("grace_s"),
        ),
        "waiting": Waiting(
            **asked,
            piece=asked["amount"],
            due_s=np.full(len(waiting), np.inf),
            done_s=of_asked("done_s"),
            grace_s=of_asked("grace_s"),
        ),
        "ordered": gates,
        "by_workload": gates,
        "carbon": FLAT,
        "power_limits": limits,
    }
    return Snapshot(**usual | fields)


def power_limit(name, start, end, watts, **spec):
    spec = {"start": rfc3339(start), "end": rfc3339(end), "watts": watts} | spec
    return {"apiVersion": "cics.dev/v1alpha1", "kind": "PowerLimit", "metadata": {"name": name}, "spec": spec}


class Meter(ThreadingHTTPServer):
    """A context manager that exports `site_watts`: so much idle, and so much for each core that runs in a namespace."""

    def __init__(self, kube, namespace, *, idle_watts, watts_per_core):
        meter = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response(200)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.end_headers()
                self.wfile.write(f"site_watts {meter.watts()}\n".encode())

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self._kube, self._namespace, self._idle, self._slope = kube, namespace, idle_watts, watts_per_core
        self.address = f"127.0.0.1:{self.server_port}"
        self.readings = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def watts(self):
        pods = self._kube.list("Pod", self._namespace, fields="status.phase=Running")
        cores = sum(parse_quantity(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"]) for pod in pods)
        self.readings.append(watts := self._idle + self._slope * cores)
        return watts
