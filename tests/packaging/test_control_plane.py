"""The harness itself: what other tests take for granted."""

import subprocess
import sys

import psutil
import pytest
import yaml

from tests.support import binaries
from tests.support.control_plane import existing_cluster
from tests.support.kube import Kube, KubeError, condition, eventually, job, pod, unique


@pytest.fixture
def node(kube):
    name = kube.add_node(unique("node"))["metadata"]["name"]
    yield name
    kube.delete("Node", name)


def test_a_job_runs_for_its_seconds_and_completes(kube, node):
    namespace = kube.add_namespace(unique("harness"))
    short = kube.create(job("short", namespace, pods=2, seconds=0.2))

    eventually(lambda: condition(kube.get("Job", "short", namespace), "Complete"))

    assert [each["status"]["phase"] for each in kube.pods_of(short)] == ["Succeeded", "Succeeded"]


def test_a_running_pod_can_be_finished_or_deleted(control_plane, kube, node):
    namespace = kube.add_namespace(unique("harness"))
    finished, _ = (kube.create(pod(name, namespace)) for name in ("finished", "deleted"))
    eventually(lambda: len(kube.list("Pod", namespace, fields="status.phase=Running")) == 2)

    control_plane.kubelet.finish(finished)
    kube.delete("Pod", "deleted", namespace)

    eventually(lambda: not kube.find("Pod", "deleted", namespace))
    assert kube.get("Pod", "finished", namespace)["status"]["phase"] == "Succeeded"


def test_a_service_account_has_only_its_own_rights(control_plane):
    with pytest.raises(KubeError, match="system:serviceaccount:default:default") as refusal:
        Kube(control_plane.kubeconfig_for("default", "default")).list("Node")
    assert refusal.value.status == 403


def test_servers_die_with_a_killed_test_process(tmp_path):
    script = (
        "import sys, time; from tests.support.processes import Process\n"
        "server = Process(['sleep', '60'], sys.argv[1]); server.start(); print(server.pid, flush=True); time.sleep(60)"
    )
    command = [sys.executable, "-c", script, tmp_path / "log"]
    with subprocess.Popen(command, cwd=binaries.ROOT, stdout=subprocess.PIPE) as tests:
        server = psutil.Process(int(tests.stdout.readline()))
        tests.kill()

    def dead():
        try:
            return server.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert eventually(dead, seconds=10)


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
def test_a_missing_program_skips_except_in_ci(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("CICS_BINARIES", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    with pytest.raises(outcome, match="etcd is missing"):
        binaries.binary("etcd")


@pytest.mark.parametrize("context", ["production", "kind-kind", "kind-cicsx"])
def test_only_our_own_kind_clusters_are_tested_on(tmp_path, context):
    with pytest.raises(ValueError, match="refusing"):
        existing_cluster(context, tmp_path)


@pytest.mark.parametrize(("context", "outcome"), [("", "1 skipped"), ("kind-cics", "1 failed")])
def test_on_real_nodes_a_skip_is_a_failure(monkeypatch, tmp_path, context, outcome):
    (tmp_path / "test_it.py").write_text("import pytest\ndef test_it(): pytest.skip('too old')")
    monkeypatch.setenv("CICS_TEST_CONTEXT", context)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", tmp_path]
    assert outcome in subprocess.run(command, cwd=binaries.ROOT, text=True, capture_output=True).stdout


def test_an_existing_cluster_is_picked_out_of_a_larger_kubeconfig(control_plane, monkeypatch, tmp_path):
    config = yaml.safe_load(control_plane.kubeconfig.read_text().replace("cics-test", "kind-cics"))
    config["clusters"].insert(0, {"name": "production", "cluster": {"server": "https://127.0.0.1:1"}})
    (tmp_path / "all").write_text(yaml.safe_dump(config | {"current-context": "production"}))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "all"))

    cluster = existing_cluster("kind-cics", tmp_path)

    assert cluster.kube.get("Namespace", "default")
    assert "production" not in cluster.kubeconfig.read_text()
