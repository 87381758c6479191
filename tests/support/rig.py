"""An operator behind a fault proxy, with the means to kill it, and checks on what it leaves in the cluster.

Run as a module, this is that operator: `cics run` with shorter timeouts, and a solver that can be made to hang or fail.
"""

import base64
import gzip
import itertools
import json
import math
import os
import runpy
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

from pydantic import TypeAdapter

from cics_engine.spec.fields import parse_quantity
from cics_operator.controller.records import ControllerState
from tests.support.fault_proxy import FaultProxy, LoseReply
from tests.support.kube import condition, eventually, unique
from tests.support.operator import Operator, ShiftedClock
from tests.support.stage import hour_start

EXPIRES, PAUSE = "cics.dev/expires", "cics.dev/paused-until"
STATE_KEY = "state.json.gz"


class Rig:
    """A context manager. Rigs that share a namespace and a folder are replicas of each other."""

    def __init__(self, plane, folder, namespace=None, *, is_chart_installed=False):
        """With the chart installed in the namespace, the operator and the release job run under its accounts."""
        self.plane, self.kube, self.folder = plane, plane.kube, Path(folder)
        self.namespace = namespace or self.kube.add_namespace(unique("cics"))
        self.clock = ShiftedClock(self.folder / "clock")
        operators, self.release_kubeconfig = (
            plane.kubeconfig_for(f"cics-{account}", self.namespace) if is_chart_installed else plane.kubeconfig
            for account in ("operator", "release")
        )
        self.proxy = FaultProxy(operators, folder, self.clock)
        self.operator = Operator(self.proxy.kubeconfig, self.namespace, folder)
        self.operator.command[2] = __spec__.name

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(self.proxy)
            stack.enter_context(self.operator)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def restart(self):
        """Kills the operator if it runs, and spares its successor the wait for the Lease."""
        self.operator.stop()
        # Without this, `settled` could take the former operator's status for its successor's.
        stale = {"status": {"observedGeneration": None}}
        for shaping in self.kube.list("ClusterShaping"):
            if "status" in shaping:
                self.kube.patch("ClusterShaping", shaping["metadata"]["name"], stale, subresource="status")
        self.kube.delete("Lease", "cics", self.namespace)
        self.operator.start()
        self.operator.wait_until_leading()

    def kill_at_write(self, number=1, resource=None):
        """Kills the operator as the server carries out that write from now, and at no other."""
        writes = itertools.count(1)

        def fault(call):
            is_counted = call.is_write and resource in (None, call.resource)
            return is_counted and next(writes) == number and LoseReply(self.operator.stop)

        self.proxy.fault = fault

    def next_hour(self, hours=1):
        self.clock.set(hour_start(self.clock()) + timedelta(hours=hours, seconds=1))

    def solver(self, capacity, fault=None):
        """Makes decisions `hang` or `fail` for the ClusterShapings of that capacity, until called without a fault."""
        path = self.folder / f"solver-{capacity:g}"
        path.write_text(fault) if fault else path.unlink(missing_ok=True)

    def solver_hangs(self, capacity):
        """Whether a pass of such a ClusterShaping has observed the cluster, and now hangs."""
        return (self.folder / f"solver-{capacity:g}.hangs").exists()

    def cics(self, *arguments, check=True):
        """The installed command, on the real clock and without the proxy."""
        command = [Path(sys.executable).with_name("cics"), *arguments]
        environment = os.environ | {"KUBECONFIG": str(self.plane.kubeconfig)}
        return subprocess.run(command, env=environment, text=True, capture_output=True, check=check).stdout

    def quotas(self, shaping):
        found = self.kube.list("ResourceQuota", labels=f"cics.dev/shaping={shaping}")
        return {quota["metadata"]["namespace"]: quota for quota in found}

    def limits(self, shaping):
        """By namespace, what admission enforces."""
        hard = {name: quota.get("status", {}).get("hard") for name, quota in self.quotas(shaping).items()}
        return {name: parse_quantity(limit["requests.cpu"]) for name, limit in hard.items() if limit}

    def settled(self, shaping, seconds=60):
        """The status, once this process has decided for this hour and admission enforces what the status reports."""

        def check():
            now = self.clock()
            passed_s = self.operator.metric("cics_last_pass_timestamp_seconds", shaping=shaping) or 0
            assert hour_start(now).timestamp() <= passed_s <= self.clock().timestamp(), "no pass in this hour"
            resource = self.kube.get("ClusterShaping", shaping)
            status = resource["status"]
            assert status["observedGeneration"] == resource["metadata"]["generation"]
            assert not status["curve"] or status["curve"][0]["start"] == f"{hour_start(now):%FT%TZ}", "an old curve"
            assert condition(resource, "Applied").get("status") == "True", status["conditions"]
            reported = {tenant["name"]: tenant["limit"] for tenant in status.get("tenants", ()) if "limit" in tenant}
            assert (enforced := self.limits(shaping)) == reported, (enforced, reported)
            return status

        return eventually(check, seconds, interval=0.05)

    def follows(self, shaping, curve):
        """Waits until the limits in force add up to what a curve published earlier gives this hour."""
        (hour,) = (hour for hour in curve if hour["start"] == f"{hour_start(self.clock()):%FT%TZ}")
        status = self.settled(shaping)
        assert status["phase"] == "Shaping"
        assert math.isclose(sum(self.limits(shaping).values()), hour["flexible"], abs_tol=0.005)
        return status

    def stored(self, shaping, part="state"):
        packed = self.kube.get("ConfigMap", f"cics-{part}-{shaping}", self.namespace)["binaryData"][STATE_KEY]
        return json.loads(gzip.decompress(base64.b64decode(packed)))

    def sampled_hours(self, shaping):
        """The hours of the stored history that have a value."""
        series = (
            TypeAdapter(ControllerState).validate_python(self.stored(shaping)).state.samples.history.flexible_reserved
        )
        return {hour for hour, value in zip(series.hours, series.values, strict=True) if not math.isnan(value)}

    def overwrite_stored(self, shaping, packed, *, part="state", version="1"):
        content = {"data": {"format": version}, "binaryData": {STATE_KEY: base64.b64encode(packed).decode()}}
        self.kube.patch("ConfigMap", f"cics-{part}-{shaping}", content, self.namespace)

    def set_aside(self):
        """The format and content of each copy of damaged state."""
        copies = self.kube.list("ConfigMap", self.namespace, labels="cics.dev/state=damaged")
        return [(copy["data"]["format"], base64.b64decode(copy["binaryData"][STATE_KEY])) for copy in copies]


def _faulty(decide, folder):
    def faulty(settings, *arguments):
        path = folder / f"solver-{settings.capacity or 0:g}"
        sign = path.with_name(f"{path.name}.hangs")
        with suppress(FileNotFoundError):
            while path.read_text() != "fail":
                sign.touch()
                time.sleep(0.05)
            raise ArithmeticError("injected fault")
        sign.unlink(missing_ok=True)
        return decide(settings, *arguments)

    return faulty


if __name__ == "__main__":
    from cics_engine.control.decide import decide
    from cics_operator.cluster.api import Api, Timeouts

    hasty = partial(Api, timeouts=Timeouts(watch_s=3, uptake_s=3, pass_s=12))
    with (
        mock.patch("cics_operator.cli.run.Api", hasty),
        mock.patch("cics_operator.controller.reconcile.decide", _faulty(decide, Path(sys.argv[3]).parent)),
    ):
        del sys.modules["tests.support.operator"]
        runpy.run_module("tests.support.operator", run_name="__main__")
