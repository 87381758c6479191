"""The dispatcher on three real control planes, each with real Kueue."""

import base64
import contextlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.support.chart import NAMESPACE, helm
from tests.support.control_plane import ControlPlane, minor_version
from tests.support.kube import annotated, condition, eventually, job
from tests.support.kueue import API, QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue
from tests.support.operator import Operator
from tests.support.stage import LABEL, Stage, dirty_now, hour_start
from tools.manifests import CHART

TEAM, OTHER, OURS = "team", "other", NAMESPACE
GRIDS = {"clean": 100, "dirty": 500}
pytestmark = [pytest.mark.cluster, pytest.mark.long]


def secret(name, namespace, plane):
    data = {"kubeconfig": base64.b64encode(plane.kubeconfig.read_bytes()).decode()}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name, "namespace": namespace}, "data": data}


def kueue(kind, name, spec):
    return {"apiVersion": API, "kind": kind, "metadata": {"name": name}, "spec": spec}


def add_queue(kube, **spec):
    kube.apply(resource_flavor())
    kube.apply(cluster_queue("batch", 12, **spec))
    for namespace in (TEAM, OTHER):
        kube.apply(local_queue("main", kube.add_namespace(namespace), "batch"))


@pytest.fixture(scope="module")
def planes():
    if minor_version() < 32:
        pytest.skip("this Kubernetes has no managedBy in a Job, which MultiKueue needs")
    with contextlib.ExitStack() as stack:

        def started(name):
            plane = stack.enter_context(ControlPlane(crds=False))
            settings = {"multiKueue": {"dispatcherName": "cics.dev/dispatcher"}} if name == "manager" else {}
            stack.enter_context(running_kueue(plane, **settings))
            if name != "manager":
                plane.kube.add_node("node", "8")
                add_queue(plane.kube)
            return name, plane

        planes = dict(ThreadPoolExecutor().map(started, ("manager", *GRIDS)))
        kube = planes["manager"].kube
        for name in GRIDS:
            kube.apply(secret(name, "kueue-system", planes[name]))
            source = {"kubeConfig": {"locationType": "Secret", "location": name}}
            kube.apply(kueue("MultiKueueCluster", name, {"clusterSource": source}))
        kube.apply(kueue("MultiKueueConfig", "workers", {"clusters": list(GRIDS)}))
        parameters = {"apiGroup": "kueue.x-k8s.io", "kind": "MultiKueueConfig", "name": "workers"}
        kube.apply(
            kueue(
                "AdmissionCheck", "workers", {"controllerName": "kueue.x-k8s.io/multikueue", "parameters": parameters}
            )
        )
        add_queue(kube, admissionChecksStrategy={"admissionChecks": [{"name": "workers"}]})
        eventually(lambda: condition(kube.get("ClusterQueue", "batch"), "Active")["status"] == "True")
        helm(
            "install",
            "cics",
            CHART,
            "--create-namespace",
            cluster=planes["manager"],
            values={"multiKueue": {"enabled": True}},
        )
        for name in GRIDS:
            kube.apply(secret(name, OURS, planes[name]))
        yield planes


@pytest.fixture(scope="module")
def operator(planes, tmp_path_factory):
    """With the chart's own rights, under its admission policy."""
    with Operator(
        planes["manager"].kubeconfig_for("cics-operator", OURS), OURS, tmp_path_factory.mktemp("cics")
    ) as running:
        running.wait_until_leading()
        yield running


@pytest.fixture
def stage(planes, operator):
    kube = planes["manager"].kube
    operator.clock.set(hour_start(operator.clock()) + timedelta(hours=1))
    with Stage(kube, operator, planes["manager"]) as stage:
        kube.patch("Namespace", TEAM, {"metadata": {"labels": {LABEL: stage.name}}})
        yield stage
    for namespace in (TEAM, OTHER):
        kube.request("DELETE", f"/apis/batch/v1/namespaces/{namespace}/jobs", propagationPolicy="Background")
    eventually(
        lambda: not any(plane.kube.list("Pod") + plane.kube.list("Workload", TEAM) for plane in map(planes.get, GRIDS))
    )
    assert "Traceback" not in operator.output()


def describe_workers(stage, days=None):
    for name, level in GRIDS.items():
        day = days[name] if days else [level] * 24
        remote = {"kubeconfigSecret": {"name": name, "key": "kubeconfig"}}
        spec = {"carbon": {"typicalDay": day}, "capacity": None, "headroom": 0, "cluster": remote}
        stage.add(stage.manifest(name, multiKueue={"cluster": name}, **spec))
    for name in GRIDS:
        stage.reaches("Shaping", name)


def submit(stage, name, cpu="4", namespace=TEAM, **annotations):
    resource = job(name, namespace, cpu, labels={QUEUE_LABEL: "main"}, managedBy="kueue.x-k8s.io/multikueue")
    return stage.kube.create(annotated(resource, **annotations))


def lands(planes, own):
    """The worker on which its pod runs."""
    running = lambda name: [pod for pod in planes[name].kube.pods_of(own) if pod["status"]["phase"] == "Running"]  # noqa: E731
    return eventually(lambda: next(filter(running, GRIDS), None))


def workload(stage, own):
    metadata = own["metadata"]
    return stage.kube.list("Workload", metadata["namespace"], labels=f"kueue.x-k8s.io/job-uid={metadata['uid']}")[0]


def test_jobs_land_on_the_cleaner_worker_and_spill_over_when_it_is_full(stage, planes):
    describe_workers(stage)
    assert [lands(planes, submit(stage, name, home="dirty")) for name in ("first", "second")] == ["clean"] * 2
    assert lands(planes, submit(stage, "third", "2", max_delay="0")) == "dirty"
    told = eventually(lambda: stage.why("job/first", TEAM, stage.viewer(TEAM)))
    assert (told["held"], told["cluster"]) == (False, "clean") and "By place that saves 400 g/kWh" in told["message"]

    eventually(lambda: stage.status("clean")["load"]["flexible"] == 8)
    stage.jump_to(stage.later(30)(), "clean")
    savings = eventually(lambda: stage.status("clean")["savings"]["byPlaceKg"] and stage.status("clean")["savings"])
    assert savings["savedPct"] == pytest.approx(80, abs=1) and savings["byTimeKg"] == 0
    assert [origin["home"] for origin in stage.status("clean")["multiKueue"]["origins"]] == ["dirty"]


def test_a_trivial_job_goes_at_once_to_the_cleaner_worker_in_a_dirty_hour(stage, planes):
    day = dirty_now(stage.clock())
    describe_workers(stage, {"clean": day, "dirty": [2 * level for level in day]})
    assert lands(planes, submit(stage, "trivial", "10m")) == "clean"
    assert "too small" in stage.why("job/trivial", TEAM, stage.viewer(TEAM))["message"]
    eventually(lambda: stage.status("clean")["small"]["runs"] == 1)


def test_work_stays_where_its_data_is_and_unshaped_work_goes_to_all_at_once(stage, planes):
    describe_workers(stage, {"clean": [490] * 24, "dirty": [500] * 24})
    assert lands(planes, submit(stage, "bound", "1", clusters="dirty")) == "dirty"
    assert lands(planes, submit(stage, "homebody", "1", home="dirty")) == "dirty"
    assert lands(planes, submit(stage, "free", "1")) == "clean"
    unshaped = submit(stage, "unshaped", "1", OTHER)
    assert lands(planes, unshaped) and "annotations" not in workload(stage, unshaped)["metadata"]


def test_held_work_takes_no_quota_and_runs_after_a_pause_or_the_operators_death(stage, planes):
    describe_workers(stage, dict.fromkeys(GRIDS, dirty_now(stage.clock())))
    patient = submit(stage, "patient", "8")
    eventually(lambda: workload(stage, patient)["spec"]["active"] is False)
    told = stage.why("job/patient", TEAM)
    assert (told["held"], told["reason"]) == (True, "CleanerHour") and told["cluster"] in GRIDS
    urgent = submit(stage, "urgent", "8", max_delay="0")
    assert lands(planes, urgent)
    stage.kube.delete("Job", "urgent", TEAM)
    stage.annotate("cics.dev/paused-until", "2099-01-01T00:00:00Z", "clean")
    assert lands(planes, patient)
    stage.kube.delete("Job", "patient", TEAM)

    stage.annotate("cics.dev/paused-until", None, "clean")
    stage.reaches("Shaping", "clean")
    held = submit(stage, "held", "1", clusters="dirty")
    eventually(lambda: workload(stage, held)["spec"]["active"] is False)
    stage.operator.stop()
    new = submit(stage, "new", "1")
    eventually(lambda: workload(stage, new)["status"]["admission"])
    environment = os.environ | {"KUBECONFIG": str(stage.plane.kubeconfig_for("cics-release", OURS))}
    subprocess.run([sys.executable, "-m", "cics_operator", "release", "--expired"], env=environment, check=True)
    assert lands(planes, held) == "dirty" and lands(planes, new)
