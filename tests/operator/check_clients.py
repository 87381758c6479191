"""The examples for Argo and Airflow, run by the real programs against the control plane. See `make client-test`."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.binaries import ARGO_MANIFESTS, ROOT, binary, unavailable
from tests.support.control_plane import documents
from tests.support.kube import condition, eventually, is_gated
from tests.support.processes import Process

EXAMPLES = ROOT / "examples" / "clients"
MAX_DELAY_HOURS = 4


@pytest.fixture
def team(stage):
    """It is dirty for longer than a run may wait."""
    namespace = stage.namespace()
    carbon = {"typicalDay": [600 if (hour - stage.clock().hour) % 24 < 16 else 80 for hour in range(24)]}
    carbon["typicalDay"][(stage.clock().hour + 2) % 24] = 500
    stage.shape(enforcement="SchedulingGate", slo={"maxDelay": f"{MAX_DELAY_HOURS}h"}, carbon=carbon)
    stage.gating(namespace)
    return namespace


def hours_lost(stage, team, is_done):
    """Lets a quarter of an hour pass whenever the operator holds a step, until the run is done."""
    quarters, steps = 0, set()

    def held_or_done():
        pods = stage.kube.list("Pod", team)
        steps.update(each["metadata"]["name"] for each in pods)
        return is_done() or any(is_gated(each) and condition(each, "cics.dev/Held") for each in pods)

    while eventually(held_or_done, 180) and not is_done():
        quarters += 1
        assert quarters <= 4 * MAX_DELAY_HOURS
        stage.jump_to(stage.later(15)())
    assert len(steps) == 3
    return quarters / 4


def test_a_workflow_of_three_steps_waits_and_succeeds(stage, team, cluster, tmp_path):
    kube, program = stage.kube, binary("workflow-controller")
    kube.add_crds(documents(program.with_name(ARGO_MANIFESTS).read_text()))
    config = {"config": json.dumps({"metricsConfig": {"enabled": False}, "telemetryConfig": {"enabled": False}})}
    metadata = {"name": "workflow-controller-configmap", "namespace": team}
    kube.create({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": config})
    command = [program, "--namespaced", f"--namespace={team}", f"--kubeconfig={cluster.kubeconfig}"]
    environment = {"LEADER_ELECTION_DISABLE": "true", "DEFAULT_REQUEUE_TIME": "1s", "HOME": str(tmp_path)}
    with Process([*command, "--executor-image=argoexec"], tmp_path / "argo.log", env=environment) as argo:
        workflow = yaml.safe_load((EXAMPLES / "argo-workflow.yaml").read_text())
        workflow["metadata"]["namespace"] = team
        name = kube.create(workflow)["metadata"]["name"]

        def phase():
            assert argo.running, argo.output()[-3000:]
            return kube.get("Workflow", name, team).get("status", {}).get("phase")

        lost = hours_lost(stage, team, lambda: phase() in ("Succeeded", "Failed", "Error"))
        assert phase() == "Succeeded", argo.output()[-3000:]
        assert 1 <= lost <= MAX_DELAY_HOURS


def test_a_dag_of_three_tasks_waits_and_succeeds(stage, team, cluster, tmp_path):
    program = Path(os.environ.get("CICS_AIRFLOW") or unavailable("set CICS_AIRFLOW, or run `make client-test`"))
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__DAGS_FOLDER": str(EXAMPLES),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_KUBERNETES_DEFAULT": f"kubernetes://?kube_config_path={cluster.kubeconfig}",
        "BATCH_NAMESPACE": team,
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    subprocess.run([program, "db", "migrate"], env=environment, check=True, capture_output=True)
    with Process([program, "dags", "test", "report"], tmp_path / "airflow.log", env=environment) as airflow:
        lost = hours_lost(stage, team, lambda: not airflow.running)
        assert (airflow.stop(), "state=success" in airflow.output()) == (0, True), airflow.output()[-3000:]
        assert 1 <= lost <= MAX_DELAY_HOURS
