"""The operator as a process of its own, on a clock that the test sets, and builders for what it acts on.

Run as a module, this is that process: `cics run` with the clock read from a file.
"""

import asyncio
import os
import sys
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.binaries import ROOT
from tests.support.kube import unique
from tests.support.processes import Process, free_port


class ShiftedClock:
    """The real time plus an offset that is shared through a file."""

    def __init__(self, path):
        self.path = Path(path)

    def __call__(self):
        try:
            offset_s = float(self.path.read_text())
        except FileNotFoundError:
            offset_s = 0.0
        return datetime.now(UTC) + timedelta(seconds=offset_s)

    def set(self, moment):
        draft = self.path.with_suffix(".draft")
        draft.write_text(str((moment - datetime.now(UTC)).total_seconds()))
        draft.replace(self.path)

    def advance(self, **duration):
        self.set(self() + timedelta(**duration))

    def reset(self):
        self.path.unlink(missing_ok=True)


class Operator(Process):
    """A context manager. Replicas that share a folder share a clock."""

    def __init__(self, kubeconfig, namespace, folder):
        self.namespace, self.clock = namespace, ShiftedClock(Path(folder) / "clock")
        self.address = f"127.0.0.1:{free_port()}"
        command = [sys.executable, "-m", __spec__.name, namespace, self.address, self.clock.path]
        environment = os.environ | {"KUBECONFIG": str(kubeconfig)}
        super().__init__(command, Path(folder) / f"{unique('operator')}.log", env=environment, cwd=ROOT)

    def fetch(self, path):
        """The status and text of an endpoint. Status 0 where nothing listens."""
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://{self.address}{path}", timeout=10) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.fetch("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if s.name == name and labels.items() <= s.labels.items()), None)

    def wait_until_leading(self):
        self.wait_until(lambda: self.fetch("/readyz")[0] == 200 and self.metric("cics_leader") == 1)


if __name__ == "__main__":
    from cics_operator.cli.run import LogFormat, LogLevel, configure_logs, operate

    configure_logs(LogFormat.TEXT, LogLevel.INFO)
    asyncio.run(operate(sys.argv[1], sys.argv[2], ShiftedClock(sys.argv[3])))
