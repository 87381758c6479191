"""A real Prometheus on loopback, loaded with a made-up cluster's series and with the traps that real ones hold.

    with prometheus(tmp_path, cluster_series(days=21)) as url: ...

The true load is `service_cores(hour)` in namespace `web`, `batch_cores(hour)` in namespace `batch` with priority class
`batch-low`, and 1 core in `batch` with no class. Requests are RESERVED_RATIO times usage. Each node draws IDLE_WATTS
plus WATTS_PER_CORE for each core in use.
"""

import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest

RESERVED_RATIO, IDLE_WATTS, WATTS_PER_CORE = 1.25, 100.0, 5.0
# Two counter samples fit in rate's five minutes, and a gauge's sample is seen for five.
COUNTER_STEP_S, GAUGE_STEP_S = 120, 240


def service_cores(hour):
    return 40 + 8 * np.sin(hour % 24 * np.pi / 12)


def batch_cores(hour):
    return 20.0 + hour // 24 % 3


class Series:
    """Samples in the OpenMetrics form that promtool imports. A value is a number, or a function of the hour."""

    def __init__(self, start_s, end_s, **labels):
        self.start_s, self.end_s, self.labels, self.lines = int(start_s) // 3600 * 3600, int(end_s), labels, []

    def gauge(self, name, value, **labels):
        """A sample stands for the minutes before it, as a rate does."""
        times = np.arange(self.start_s + GAUGE_STEP_S, self.end_s + 1, GAUGE_STEP_S)
        self._add(name, labels, times, self._values(value, times))

    def counter(self, name, rate, **labels):
        times = np.arange(self.start_s, self.end_s + 1, COUNTER_STEP_S)
        self._add(name, labels, times, 1e6 + np.cumsum(self._values(rate, times) * COUNTER_STEP_S))

    def _values(self, value, times):
        return np.broadcast_to(value((times - 1) // 3600) if callable(value) else float(value), times.shape)

    def _add(self, name, labels, times, values):
        head = name + "{" + ",".join(f'{key}="{text}"' for key, text in (self.labels | labels).items()) + "}"
        self.lines += [f"{head} {v:.3f} {t}\n" for v, t in zip(values.tolist(), times.tolist(), strict=True)]

    def pod(self, namespace, pod, cores, *, node="node-a", priority_class="", phase="Running", replicas=("ksm-0",)):
        own = {"namespace": namespace, "pod": pod}
        requested = (lambda hour: cores(hour) * RESERVED_RATIO) if callable(cores) else cores * RESERVED_RATIO
        for replica in replicas:
            state = own | {"instance": replica}
            self.gauge("kube_pod_info", 1, **state, node=node, priority_class=priority_class)
            self.gauge("kube_pod_status_phase", 1, **state, phase=phase)
            request = {"container": "main", "resource": "cpu", "node": node}
            self.gauge("kube_pod_container_resource_requests", requested, **state, **request)
        if phase == "Running":
            self.usage(namespace, pod, cores)

    def usage(self, namespace, pod, cores, container="main", job="kubelet"):
        labels = {"namespace": namespace, "pod": pod, "container": container, "id": f"/{pod}/{container}", "job": job}
        self.counter("container_cpu_usage_seconds_total", cores, **labels)


def cluster_series(days, end_s=None, **labels):
    """Pass a later `end_s` for a test whose clock will run ahead."""
    end_s = end_s or time.time()
    series = Series(end_s - days * 86400, end_s, **labels)
    series.pod("web", "api", service_cores)
    series.pod("batch", "train", batch_cores, node="node-b", priority_class="batch-low", replicas=("ksm-0", "ksm-1"))
    series.pod("batch", "driver", 1)
    series.pod("batch", "done", 16, priority_class="batch-low", phase="Succeeded")
    series.gauge("kube_pod_status_phase", 0, namespace="batch", pod="done", instance="ksm-0", phase="Running")
    series.pod("batch", "unplaced", 32, node="", priority_class="batch-low", phase="Pending")
    series.usage("batch", "train", batch_cores, container="")
    series.usage("batch", "train", 0.5, container="POD")
    series.usage("batch", "train", batch_cores, job="second-kubelet-job")

    def package_watts(cores):
        return lambda hour: IDLE_WATTS - 10 + WATTS_PER_CORE * cores(hour)

    # node-a runs today's Kepler and node-b an old one. The zones psys and core overlap the others.
    for zone, watts in (("package", package_watts(lambda h: service_cores(h) + 1)), ("dram", 10), ("psys", 900)):
        series.counter("kepler_node_cpu_joules_total", watts, node_name="node-a", zone=zone, path=zone)
    old = {"instance": "node-b", "package": "0", "mode": "dynamic"}
    for zone, watts in (("package", package_watts(batch_cores)), ("dram", 10), ("core", 70)):
        series.counter(f"kepler_node_{zone}_joules_total", watts, **old)
    return series


@contextmanager
def prometheus(folder, *all_series, web_config=None, scrape=None):
    """Yields the server's address. `web_config` is the text of its web configuration, for TLS.

    `scrape` is an address to scrape every second.
    """
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("prometheus and promtool are not installed")
    data, samples, config, log = (folder / name for name in ("tsdb", "samples.txt", "config.yml", "prometheus.log"))
    job = {"job_name": "scraped", "scrape_interval": "1s", "static_configs": [{"targets": [scrape]}]}
    config.write_text(json.dumps({"scrape_configs": [job] if scrape else []}))
    if all_series:
        with samples.open("w") as stream:
            stream.writelines(line for series in all_series for line in series.lines)
            stream.write("# EOF\n")
        # promtool reads the whole file once for each block, so the blocks are as long as it allows.
        load = ["promtool", "tsdb", "create-blocks-from", "--max-block-duration=5000h", "openmetrics", samples, data]
        subprocess.run(load, check=True, capture_output=True)
        samples.unlink()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = {"config.file": config, "storage.tsdb.path": data, "storage.tsdb.retention.time": "10y"}
    flags["web.listen-address"] = address
    if web_config:
        flags["web.config.file"] = folder / "web.yml"
        flags["web.config.file"].write_text(web_config)
    with log.open("w") as output:
        server = subprocess.Popen(["prometheus", *(f"--{k}={v}" for k, v in flags.items())], stderr=output)
    try:
        deadline = time.monotonic() + 120
        while "Server is ready" not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield f"{'https' if web_config else 'http'}://{address}"
    finally:
        server.kill()
        server.wait()
