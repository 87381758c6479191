"""The past of one pool and of its GPUs, from a real Prometheus."""

import csv
import json

import numpy as np
import pytest

from cics_engine.model.hours import rfc3339
from tests.support.commands import cics
from tests.support.feeds import NOW, Bench, reasons
from tests.support.pod_series import PodSeries
from tests.support.pools import GPU, MIG, POOL, on_pool
from tests.support.prometheus import Series, prometheus

NOW_S, HOUR_S = NOW.timestamp(), 3600
START_S = NOW_S - 8 * HOUR_S
EXPORTED_POOL = "label_karpenter_sh_nodepool"


def gpu_cluster(name):
    """Two GPUs and seven slices are busy in pool `a`, and four GPUs in pool `b`."""
    series = Series(START_S, NOW_S, cluster=name)
    for pod, node, resource, count in (("x", "a", "gpu", 2), ("y", "a", "mig_1g_10gb", 7), ("z", "b", "gpu", 4)):
        series.pod("batch", pod, 1, node=node)
        own = {"namespace": "batch", "pod": pod, "container": "main", "node": node}
        series.gauge("kube_pod_container_resource_requests", count, **own, resource=f"nvidia_com_{resource}")
    for node in "ab":
        series.gauge("kube_node_labels", 1, node=node, **({} if name == "unlabelled" else {EXPORTED_POOL: node}))
    return series


def metered_clusters():
    dcgm, newer, kepler, old = (gpu_cluster(name) for name in ("dcgm", "newer-dcgm", "kepler", "old-kepler"))
    for node, gpu, watts in (("a", "0", 300), ("a", "1", 200), ("b", "0", 70)):
        for instance in ("1", "2"):
            dcgm.gauge("DCGM_FI_DEV_POWER_USAGE", watts, Hostname=node, gpu=gpu, GPU_I_ID=instance)
        newer.gauge("DCGM_FI_DEV_POWER_USAGE", watts, hostname=node, gpu=gpu)
        for series in (kepler, dcgm):
            series.gauge("kepler_node_gpu_watts", watts, node_name=node, gpu=gpu)
        old.counter("kepler_node_gpu_joules_total", watts, instance=node, package=gpu, mode="dynamic")
    return dcgm, newer, kepler, old


def finished_pods():
    series = PodSeries(START_S, NOW_S, cluster="export")
    series.add("kube_node_labels", 1, node="node-a", **{EXPORTED_POOL: "a"})
    series.add("kube_node_labels", 1, node="node-b", **{EXPORTED_POOL: "b"})
    for node, resource, count in (("node-a", "gpu", 2), ("node-a", "mig_1g_10gb", 7), ("node-b", "gpu", 8)):
        series.add("kube_node_status_allocatable", count, node=node, resource=f"nvidia_com_{resource}")
    times_s = START_S + HOUR_S, START_S + HOUR_S, START_S + 3 * HOUR_S
    own = series.pod("batch", "sliced", [1], times_s, ("Job", "sliced"))
    request = {"container": "c0", "resource": "nvidia_com_mig_1g_10gb", "node": "node-a"}
    series.add("kube_pod_container_resource_requests", 3, *times_s[1:], **own, **request)
    return series


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    all_series = *metered_clusters(), gpu_cluster("unlabelled"), finished_pods()
    with prometheus(tmp_path_factory.mktemp("prometheus"), *all_series) as address:
        yield address


def read(url, cluster, **spec):
    source = {"url": url, "matchers": [f'cluster="{cluster}"'], "lookback": "5h"}
    return Bench().start(history={"prometheus": source}, **spec).after()


@pytest.mark.parametrize("exporter", ["dcgm", "newer-dcgm", "kepler", "old-kepler"])
@pytest.mark.parametrize(("pool", "reserved", "watts"), [({}, 7, 570), (on_pool("a"), 3, 500)])
def test_gpus_and_their_power_are_counted_once_and_only_in_the_pool(url, exporter, pool, reserved, watts):
    readings = read(url, exporter, resource=GPU, equivalents={MIG: 1 / 7}, **pool)
    assert readings.problems == ()
    np.testing.assert_allclose(readings.imported.flexible_reserved.values, reserved, rtol=0.01)
    np.testing.assert_allclose(readings.imported.power_watts.values, watts, rtol=0.01)


def test_cores_are_kept_to_the_pool_and_labels_that_are_not_exported_are_reported(url):
    others = {"nodeSelector": {"matchExpressions": [{"key": POOL, "operator": "NotIn", "values": ["b", "c.d"]}]}}
    np.testing.assert_allclose(read(url, "dcgm", **others).imported.flexible_usage.values, 2, rtol=0.01)
    for resource in ("cpu", GPU):
        readings = read(url, "unlabelled", resource=resource, **others)
        assert reasons(readings) == ["PrometheusEmpty"] and "allowlist" in readings.problems[0].message


def test_the_export_counts_slices_on_the_pool(url, tmp_path):
    def export(pool):
        spec = {"resource": GPU, "equivalents": {MIG: 0.143}, **on_pool(pool)}
        (tmp_path / "shaping.yaml").write_text(json.dumps(spec))
        flags = ["--prometheus", url, "--until", rfc3339(NOW_S), "--since", "8h", "--matcher", 'cluster="export"']
        return cics("export", "-f", tmp_path / "shaping.yaml", "--out", tmp_path / "out", *flags)

    assert "--capacity 3.001" in export("a").out
    assert [row["gpu"] for row in csv.DictReader((tmp_path / "out/jobs.csv").read_text().splitlines())] == ["0.429"]
    assert "0 pods were seen" in export("b").err
    assert "allowlist" in export("c").err
