"""Gates, Kueue and pausing under the chart's own accounts and policies, beside other people's admission.

A policy acts on a whole cluster, so these tests have their own.
"""

import json
import os
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.fields import owner_reference
from tests.support.chart import NAMESPACE, install_rights
from tests.support.control_plane import ControlPlane
from tests.support.creators import CASES, made
from tests.support.kube import annotated, condition, eventually, is_gated, job, unique
from tests.support.kueue import (
    QUEUE_LABEL,
    cluster_queue,
    creating_inactive,
    local_queue,
    resource_flavor,
    running_kueue,
)
from tests.support.policies import last_writer_policy, mutating_policy, needs_mutating_policies
from tests.support.rig import PAUSE, Rig
from tests.support.stage import Stage, hour_start
from tests.support.workloads import team_quota

pytestmark = pytest.mark.cluster
GATES, FOR_GOOD = {"enforcement": "SchedulingGate"}, "2999-01-01T00:00:00Z"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ControlPlane() as plane, running_kueue(plane):
        needs_mutating_policies(plane.kube)
        plane.kube.add_node("large", "1000")
        plane.kube.apply(resource_flavor())
        install_rights(plane, {"schedulingGates": {"enabled": True}, "pausing": {"enabled": True}})
        with Rig(plane, tmp_path_factory.mktemp("cics"), NAMESPACE, is_chart_installed=True) as running:
            running.operator.wait_until_leading()
            yield running


@pytest.fixture
def stage(rig):
    rig.next_hour()
    with Stage(rig.kube, rig.operator, rig.plane) as stage:
        yield stage
    assert "Traceback" not in rig.operator.output()


@pytest.fixture
def team(stage):
    namespace = stage.namespace()
    stage.shape(**GATES)
    stage.gating(namespace)
    return namespace


def held(stage, batch):
    """The Job's pod, once it has been told why it waits."""
    stage.kube.create(batch)
    return eventually(lambda: next(filter(lambda p: condition(p, "cics.dev/Held"), stage.kube.pods_of(batch)), None))


def in_force(stage, policy, probe):
    """Adds a policy, and waits until it changes this object."""
    plain = stage.kube.create(probe, dryRun="All")
    for each in policy:
        stage.add(each)

    def gist(item):
        return (
            item["metadata"].get("labels"),
            item["metadata"].get("finalizers"),
            item["spec"]["containers"][0]["image"],
        )

    eventually(lambda: gist(stage.kube.create(probe, dryRun="All")) != gist(plain))


def release_job(rig, **variables):
    environment = os.environ | {"KUBECONFIG": str(rig.release_kubeconfig)} | variables
    return subprocess.run(
        [sys.executable, "-m", "cics_operator", "release"], env=environment, capture_output=True, text=True
    )


def test_the_policy_gates_just_the_pods_that_the_operator_would_hold(stage, team):
    def gates(case):
        resource = case.pod | {"metadata": case.pod["metadata"] | {"namespace": team}}
        return is_gated(stage.kube.create(resource, dryRun="All"))

    assert {name: gates(case) for name, case in CASES.items()} == {
        name: not each.passes for name, each in CASES.items()
    }


def test_work_of_no_integration_runs_and_the_status_and_check_say_how_to_opt_it_in(rig, stage, team):
    stage.kube.create(made("notebook", namespace=team, labels={"app": "jupyterhub"}))
    flow = stage.kube.create(job("flow", team, labels={"prefect.io/flow-run-id": "1"}))
    stage.running(flow)
    passing = eventually(lambda: stage.status()["passing"])
    assert passing["creators"] == [{"name": "jupyterhub", "pods": 1, "amount": 1, "namespaces": [team]}]
    for text in (passing["optIn"] + "jupyterhub", rig.cics("status"), rig.cics("check", check=False)):
        assert "jupyterhub" in text and "cics.dev/may-wait" in text
    assert "pod_watch_timeout_seconds" in eventually(lambda: stage.condition("WorkloadsAtRisk")["message"])
    told = held(stage, annotated(job("later", team, labels={"prefect.io/flow-run-id": "2"}), may_wait="true"))
    assert json.loads(told["metadata"]["annotations"]["gate.cics.dev/hold"])["reason"] == "CleanerHour"


@pytest.mark.parametrize("by", ["the operator", "the release job"])
def test_every_hold_is_lifted_whatever_another_policy_adds(rig, stage, by):
    team, queued, queue, now = stage.namespace(), stage.namespace(flexible=False), unique("queue"), stage.clock()
    stage.add(cluster_queue(queue, 10))
    stage.kube.create(local_queue("main", queued, queue))
    only = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": queued}}}
    day = [900 if 2 <= (hour - now.hour) % 24 < 8 else 80 + (hour - now.hour) % 24 for hour in range(24)]
    names = [stage.name, f"{stage.name}-queue"]
    stage.shape(carbon={"typicalDay": day}, **GATES)
    stage.shape(names[1], carbon={"typicalDay": day}, flexible=only, kueue={"clusterQueues": [queue]})
    paused = stage.kube.create(annotated(job("train", team), pausable="true", expected_duration="20h"))
    stage.running(paused)
    eventually(lambda: stage.status()["load"]["flexible"] == 1)
    for name in names:
        stage.jump_to(hour_start(now) + timedelta(hours=2, minutes=1), name)
    stage.running(paused, pods=0)
    held(stage, gated := job("report", team))
    inactive = stage.kube.create(job("queued", queued, labels={QUEUE_LABEL: "main"}, suspend=True))
    eventually(lambda: stage.kube.list("Workload", queued)[0]["spec"]["active"] is False)

    more = """Object{
        metadata: Object.metadata{finalizers: ['example.com/audit']},
        spec: Object.spec{containers: [Object.spec.containers{name: 'work', image: 'mirror.example.com/work'}]}}"""
    in_force(stage, last_writer_policy(unique("audit")), made(namespace=team))
    mirror = mutating_policy(unique("mirror"), more, {"": ["pods"]}, namespace=team)
    in_force(stage, mirror, made(namespace=team))
    if by == "the operator":
        for name in names:
            stage.annotate(PAUSE, FOR_GOOD, name)
    else:
        rig.operator.stop()
        assert (done := release_job(rig)).returncode == 0, done.stderr
    try:
        for each in (paused, gated, inactive):
            stage.running(each)
        eventually(lambda: not stage.kube.get("ClusterQueue", queue)["spec"].get("admissionChecksStrategy"))
        assert not stage.kube.list("Namespace", labels="cics.dev/gated")
    finally:
        for name in names:
            stage.kube.delete("ClusterShaping", name)
        if not rig.operator.running:
            rig.restart()


def test_a_limit_rises_or_goes_though_another_policy_adds_limits_to_every_quota(rig, stage):
    team = stage.namespace()
    stage.shape()
    stage.enforced(team)
    report = stage.kube.create(job("report", team))
    eventually(lambda: stage.status()["load"]["held"] == 1)
    more = "Object{spec: Object.spec{hard: {'services.loadbalancers': '0'}}}"
    for each in mutating_policy(unique("defaults"), more, {"": ["resourcequotas"]}, namespace=team):
        stage.add(each)
    probe = team_quota(team, "1")
    eventually(lambda: "services.loadbalancers" in stage.kube.create(probe, dryRun="All")["spec"]["hard"])
    stage.jump_to_clean_hour()
    stage.admitted(report)
    eventually(lambda: stage.condition("Ready")["reason"] == "WriteFailed")


def test_where_releases_are_refused_work_is_shown_as_held_and_nothing_more_is(rig, stage, team):
    other = stage.namespace()
    stage.gating(other)
    neighbour, stuck = held(stage, job("patient", other)), held(stage, sync := job("sync", team))
    # Kubernetes refuses any update that changes a container's variables.
    variable = "Object{spec: Object.spec{containers: [Object.spec.containers{name: 'work', env: [%s]}]}}"
    policy = mutating_policy(
        unique("env"), variable % "Object.spec.containers.env{name: 'A'}", {"": ["pods"]}, namespace=team
    )
    for each in policy:
        stage.add(each)
    eventually(lambda: "env" in stage.kube.create(made(namespace=team), dryRun="All")["spec"]["containers"][0])
    stage.kube.patch("Job", "sync", {"metadata": {"annotations": {"cics.dev/max-delay": "0"}}}, team)

    eventually(lambda: stage.condition("Ready")["reason"] == "WriteFailed")
    eventually(lambda: not is_gated(stage.kube.create(annotated(made(namespace=team), may_wait="true"), dryRun="All")))
    told = condition(stage.kube.get("Pod", stuck["metadata"]["name"], team), "cics.dev/Held")
    assert (told["status"], told["reason"]) == ("True", "ReleaseRefused") and "422" in told["message"]
    assert stage.why("job/sync", team)["reason"] == "ReleaseRefused"
    eventually(lambda: {each["name"]: each["held"] for each in stage.status()["tenants"]} == {team: 1, other: 1})
    assert is_gated(stage.kube.get("Pod", neighbour["metadata"]["name"], other))

    stage.annotate(PAUSE, FOR_GOOD)
    eventually(lambda: stage.status()["phase"] == "Paused" and stage.status()["load"]["held"] == 1)
    assert f"refuses to let go of work in {team}" in rig.cics("status")
    assert release_job(rig).returncode == 1
    assert release_job(rig, CICS_REFUSED_CODE="3").returncode == 3

    for each in policy:
        stage.kube.delete(each["kind"], each["metadata"]["name"])
    stage.running(sync)
    stage.annotate(PAUSE, None)
    stage.gating(team)


def test_a_release_job_that_keeps_failing_stops_shaping_unless_it_is_only_refused(stage, team):
    kube, cron_job = stage.kube, stage.kube.get("CronJob", "cics-release", NAMESPACE)
    template = cron_job["spec"]["jobTemplate"]
    (variable,) = template["spec"]["template"]["spec"]["containers"][0]["env"]

    def scheduled(at):
        path = f"/apis/batch/v1/namespaces/{NAMESPACE}/cronjobs/cics-release/status"
        kube.request("PATCH", path, {"status": at}, content_type="application/merge-patch+json")

    now = datetime.now(UTC)
    scheduled({"lastScheduleTime": rfc3339(now), "lastSuccessfulTime": rfc3339(now - timedelta(hours=1))})
    try:
        eventually(lambda: "keeps failing" in stage.condition("WorkloadsAtRisk")["message"])
        made_by = owner_reference(cron_job) | {"controller": True}
        metadata = template["metadata"] | {"name": "run", "namespace": NAMESPACE, "ownerReferences": [made_by]}
        run = kube.create({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": template["spec"]})
        (pod,) = stage.running(run)
        stage.plane.kubelet.finish(pod, "Failed", exit_code=int(variable["value"]))
        stage.gating(team)
    finally:
        scheduled({"lastScheduleTime": None, "lastSuccessfulTime": None})


def test_a_resume_that_another_policy_undoes_is_a_failure_and_is_tried_again(rig, stage):
    team = stage.namespace()
    marks = {"pause.cics.dev/by": stage.name, "pause.cics.dev/ran": "60s at 0"}
    own = job("train", team, suspend=True)
    own["metadata"]["annotations"] = marks
    policy = mutating_policy(
        unique("freeze"), "Object{spec: Object.spec{suspend: true}}", {"batch": ["jobs"]}, namespace=team
    )
    for each in policy:
        stage.add(each)
    eventually(lambda: stage.kube.create(job("probe", team), dryRun="All")["spec"]["suspend"])
    stage.kube.create(own)
    stage.add(stage.manifest())
    eventually(lambda: stage.condition("Ready")["reason"] == "WriteFailed")
    eventually(lambda: stage.why("job/train", team)["reason"] == "ReleaseRefused")
    assert release_job(rig).returncode == 1
    for each in policy:
        stage.kube.delete(each["kind"], each["metadata"]["name"])
    stage.annotate(PAUSE, FOR_GOOD)
    stage.admitted(own)


def test_a_wake_that_another_policy_undoes_is_a_failure_and_is_tried_again(rig, stage):
    team, queue = stage.namespace(), unique("queue")
    stage.add(cluster_queue(queue, 10))
    stage.kube.create(local_queue("main", team, queue))
    stage.shape(kueue={"clusterQueues": [queue]})
    own = stage.kube.create(job("queued", team, labels={QUEUE_LABEL: "main"}, suspend=True))
    inactive = eventually(lambda: next((w for w in stage.kube.list("Workload", team) if not w["spec"]["active"]), None))
    freeze, workloads = "Object{spec: Object.spec{active: false}}", {"kueue.x-k8s.io": ["workloads"]}
    policy = mutating_policy(unique("freeze"), freeze, workloads, namespace=team)
    for each in policy:
        stage.add(each)
    probe = inactive | {"metadata": {"name": "probe", "namespace": team}, "spec": inactive["spec"] | {"active": True}}
    eventually(lambda: not stage.kube.create(probe, dryRun="All")["spec"]["active"])
    stage.annotate(PAUSE, FOR_GOOD)
    eventually(lambda: stage.why("job/queued", team)["reason"] == "ReleaseRefused")
    assert release_job(rig).returncode == 1
    for each in policy:
        stage.kube.delete(each["kind"], each["metadata"]["name"])
    stage.running(own)


@pytest.fixture
def preempting(stage):
    """A namespace and its shaped ClusterQueue, whose Workloads the chart's policy creates inactive."""
    team, queue = stage.namespace(), unique("queue")
    stage.add(cluster_queue(queue, 10, preemption={"withinClusterQueue": "LowerPriority"}))
    stage.kube.create(local_queue("main", team, queue))
    stage.shape(kueue={"clusterQueues": [queue]}, capacity="17")
    creating_inactive(stage.kube, team, "main")
    return team, queue


def test_a_workload_that_is_created_inactive_during_a_pass_is_left_for_the_next(rig, stage, preempting):
    team, _ = preempting
    patient = job("patient", team, labels={QUEUE_LABEL: "main"}, suspend=True)
    urgent = annotated(job("urgent", team, labels={QUEUE_LABEL: "main"}, suspend=True), max_delay="0")
    rig.solver(17, "hang")
    try:
        eventually(lambda: rig.solver_hangs(17))
        patient, urgent = stage.kube.create(patient), stage.kube.create(urgent)
        eventually(lambda: len(stage.kube.list("Workload", team)) == 2)
        # The operator's watch must have told it of them before the pass goes on.
        time.sleep(1)
    finally:
        rig.solver(17)

    stage.running(urgent)
    eventually(lambda: stage.why("job/patient", team)["reason"] == "CleanerHour")
    own = f"kueue.x-k8s.io/job-uid={patient['metadata']['uid']}"
    (workload,) = stage.kube.list("Workload", team, labels=own)
    assert (workload["spec"]["active"], workload["metadata"]["generation"]) == (False, 1)


def test_a_preempting_queue_is_named_once_two_cluster_shapings_share_it(stage, preempting):
    _, queue = preempting
    assert "preempts" not in stage.condition("WorkloadsAtRisk").get("message", "")
    groups = stage.kube.get("ClusterQueue", queue)["spec"]["resourceGroups"]
    groups[0]["coveredResources"].append("nvidia.com/gpu")
    groups[0]["flavors"][0]["resources"].append({"name": "nvidia.com/gpu", "nominalQuota": 4})
    stage.kube.patch("ClusterQueue", queue, {"spec": {"resourceGroups": groups}})
    stage.shape(f"{stage.name}-gpus", kueue={"clusterQueues": [queue]}, resource="nvidia.com/gpu", capacity="4")
    eventually(lambda: "a ClusterQueue of its own" in stage.condition("WorkloadsAtRisk")["message"])
