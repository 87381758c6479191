"""`cics export` on the control plane: by itself, and through a real kube-state-metrics and Prometheus."""

import csv
import json
import shlex
import time

import pytest

from tests.support.binaries import binary
from tests.support.commands import cics
from tests.support.kube import eventually, job, unique
from tests.support.processes import Process, free_port
from tests.support.prometheus import prometheus
from tests.support.workloads import deployment

pytestmark = pytest.mark.long


@pytest.fixture
def team(control_plane, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBECONFIG", str(control_plane.kubeconfig))
    kube, node = control_plane.kube, unique("node")
    name = kube.add_namespace(unique("team"), {"test.cics.dev/export": node})
    spec = {"flexible": {"namespaceSelector": {"matchLabels": {"test.cics.dev/export": node}}}}
    (tmp_path / "shaping.yaml").write_text(json.dumps(spec | {"carbon": {"typicalDay": list(range(100, 340, 10))}}))
    kube.add_node(node, "64")
    kube.create(deployment("web", name, cpu="3"))
    yield name
    kube.delete("Namespace", name)
    kube.delete("Node", node)


def run_waves(kube, team):
    kube.create(job("waves", team, "2", seconds=5, completions=2))
    eventually(lambda: kube.get("Job", "waves", team)["status"].get("completionTime"))


def exported(tmp_path, *flags):
    result = cics("export", "-f", "shaping.yaml", "--out", "out", *flags)
    assert result.code == 0, result.err
    return result, list(csv.DictReader((tmp_path / "out/jobs.csv").read_text().splitlines()))


def assert_two_waves(jobs, team):
    assert [(row["cpu"], row["namespace"], row["owner"]) for row in jobs] == [("2.0", team, "waves")] * 2
    assert jobs[0]["run"] == jobs[1]["run"] and all(4 <= int(row["seconds"]) <= 30 for row in jobs)


def test_it_reads_what_the_cluster_still_holds(kube, team, tmp_path):
    run_waves(kube, team)
    result, jobs = exported(tmp_path)
    assert_two_waves(jobs, team)
    assert "have been deleted" in result.err
    assert cics(*shlex.split(result.out.splitlines()[-1])[1:]).code == 0

    (tmp_path / "pods.json").write_text(json.dumps(kube.request("GET", f"/api/v1/namespaces/{team}/pods")))
    saved = cics("backtest", "--jobs", "pods.json", "--carbon", "out/carbon.csv", "--capacity", 64, "--out", "saved")
    assert saved.code == 0 and "2 of 2 rows used" in saved.err

    for pod in kube.list("Pod", team, labels="batch.kubernetes.io/job-name"):
        kube.delete("Pod", pod["metadata"]["name"], team, grace_seconds=0)
    ((whole,),) = exported(tmp_path)[1:]
    assert (whole["job"], whole["cpu"]) == ("waves", "2.0") and int(whole["seconds"]) >= 9


def test_it_reads_a_prometheus_that_scrapes_kube_state_metrics(control_plane, kube, team, tmp_path):
    port = free_port()
    command = [binary("kube-state-metrics"), f"--kubeconfig={control_plane.kubeconfig}", "--host=127.0.0.1"]
    command += [f"--port={port}", "--telemetry-host=127.0.0.1", f"--telemetry-port={free_port()}"]
    command += ["--metric-labels-allowlist=namespaces=[*]"]
    with Process(command, tmp_path / "ksm.log"), prometheus(tmp_path, scrape=f"127.0.0.1:{port}") as url:
        time.sleep(6)  # Prometheus takes five seconds to find its targets.
        run_waves(kube, team)

        def settled():
            result, jobs = exported(tmp_path, "--prometheus", url, "--since", "1h")
            assert_two_waves(jobs, team)
            return result

        result = eventually(settled, interval=1)
    assert "two scrapes, 1 s apart" in result.err and "the cluster's of today" not in result.err
    assert cics(*shlex.split(result.out.splitlines()[-1])[1:]).code == 0
