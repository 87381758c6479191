"""Scheduling gates, with the real admission policy, Job controller and scheduler."""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta
from functools import partial

import pytest

from cics_operator.cli.main import main
from cics_operator.cluster.pods import HOLD_FACTS
from tests.support.binaries import binary
from tests.support.kube import annotated, condition, eventually, is_gated, job, pod, priority_class, unique
from tests.support.stage import DIRTY_HOURS, hour_start
from tests.support.workloads import deployment, team_quota

GATES = {"enforcement": "SchedulingGate"}
AIRFLOW = {"dag_id": "etl", "run_id": "one", "task_id": "load", "kubernetes_pod_operator": "True"}


@pytest.fixture
def team(stage):
    namespace = stage.namespace()
    stage.shape(slo={"maxDelay": "12h"}, **GATES)
    stage.gating(namespace)
    return namespace


def task(name, team, **options):
    """A bare pod that is opted in."""
    return annotated(pod(name, team, **options), may_wait="true")


def now_of(stage, created):
    return stage.kube.get("Pod", created["metadata"]["name"], created["metadata"]["namespace"])


def told(stage, created):
    """Waits until the operator has decided to hold the pod."""
    eventually(lambda: condition(now_of(stage, created), "cics.dev/Held")["status"] == "True")
    assert is_gated(now_of(stage, created))
    return condition(now_of(stage, created), "cics.dev/Held")


def released(stage, *pods):
    eventually(lambda: not any(is_gated(now_of(stage, each)) for each in pods))


@pytest.mark.portable
def test_a_patient_job_waits_an_urgent_one_behind_it_runs_and_why_explains_both(stage, team):
    patient = stage.kube.create(job("patient", team, "100m"))
    waiting = eventually(lambda: stage.kube.pods_of(patient))[0]
    assert told(stage, waiting)["reason"] == "CleanerHour"
    stage.running(stage.kube.create(annotated(job("urgent", team, "100m"), max_delay="0")))

    viewer, began = stage.viewer(team), hour_start(stage.clock())
    why = stage.why("job/patient", team, viewer)
    assert (why["held"], why["reason"], why["shaping"]) == (True, "CleanerHour", stage.name)
    assert datetime.fromisoformat(why["plannedStart"]) == began + timedelta(hours=DIRTY_HOURS)
    assert timedelta(hours=10.9) < datetime.fromisoformat(why["latestStart"]) - began < timedelta(hours=11.1)
    assert stage.why(f"pod/{waiting['metadata']['name']}", team, viewer)["plannedStart"] == why["plannedStart"]
    assert stage.why("job/urgent", team, viewer)["held"] is False
    eventually(lambda: (stage.quota(team), stage.status()["load"]["held"]) == (None, 0.1))

    stage.jump_to_clean_hour()
    stage.running(patient)
    eventually(lambda: condition(now_of(stage, waiting), "cics.dev/Held")["status"] == "False")


def test_a_pod_that_a_deleted_shaping_let_go_does_not_go_on_saying_that_it_is_held(stage, team):
    created = stage.kube.create(pod("left", team))
    marks = {"annotations": {HOLD_FACTS: json.dumps({"reason": "CleanerHour", "shaping": "deleted"})}}
    patch = {"metadata": marks, "status": {"conditions": [{"type": "cics.dev/Held", "status": "True"}]}}
    stage.kube.patch("Pod", "left", patch, team, subresource="status")
    eventually(lambda: condition(now_of(stage, created), "cics.dev/Held")["status"] == "False")


def test_services_kueues_pods_executors_and_impatient_clients_are_never_gated(stage, team):
    def gated(resource):
        return is_gated(stage.kube.create(resource, dryRun="All"))

    def with_spec(**spec):
        return task("a", team) | {"spec": pod("a", team)["spec"] | spec}

    passing = [
        with_spec(restartPolicy="Always"),
        with_spec(nodeName="large"),
        task("a", team, labels={"spark-role": "executor"}),
        task("a", team, labels={"kueue.x-k8s.io/podset": "main"}),
        pod("a", team, labels=AIRFLOW),
        annotated(pod("a", team), max_delay="0"),
        task("a", stage.namespace(flexible=False)),
    ]
    assert [gated(each) for each in passing] == [False] * len(passing)
    assert gated(task("a", team, cpu=None)) and gated(task("a", team, labels=AIRFLOW))

    stage.kube.create(deployment("web", team, 2))
    stage.kube.create(pod("task", team, labels=AIRFLOW))
    eventually(lambda: stage.kube.get("Deployment", "web", team)["status"]["readyReplicas"] == 2)
    eventually(lambda: "startup_timeout_seconds" in stage.condition("WorkloadsAtRisk")["message"])
    stage.kube.patch("Namespace", team, {"metadata": {"annotations": {"cics.dev/may-wait": "true"}}})
    stage.gating(team, labels=AIRFLOW)


def test_only_the_named_priority_classes_are_gated_and_other_gates_stay(stage, team):
    low = stage.add(priority_class(unique("low"), -1))["metadata"]["name"]
    stage.shape(classes=[low], **GATES)
    eventually(lambda: not is_gated(stage.kube.create(task("a", team), dryRun="All")))
    stage.gating(team, priority_class=low)
    guarded = pod("guarded", team, priority_class=low)
    guarded["spec"]["schedulingGates"] = [{"name": "example.com/data"}]
    told(stage, stage.kube.create(guarded))
    stage.jump_to_clean_hour()
    released(stage, guarded)
    assert now_of(stage, guarded)["spec"]["schedulingGates"] == [{"name": "example.com/data"}]


def test_each_workload_has_its_own_deadline_from_the_nearest_annotation(stage, team):
    ever_cleaner = [600 - 45 * min((hour - stage.clock().hour) % 24, 12) for hour in range(24)]
    stage.shape(slo={"maxDelay": "12h"}, carbon={"typicalDay": ever_cleaner}, **GATES)
    owner = stage.kube.create(annotated(deployment("workflow", team, 0), max_delay="2h"))["metadata"]
    step = pod("step", team)
    step["metadata"]["ownerReferences"] = [
        {"apiVersion": "apps/v1", "kind": "Deployment", "name": "workflow", "uid": owner["uid"]}
    ]
    finish_by = f"{stage.clock() + timedelta(hours=5):%FT%TZ}"
    nearer = annotated(step | {"metadata": step["metadata"] | {"name": "nearer"}}, max_delay="1000h")
    report = annotated(pod("report", team), finish_by=finish_by, expected_duration="2h")
    for each in (step, nearer, report):
        told(stage, stage.kube.create(each))
    released(stage, stage.kube.create(annotated(pod("typo", team), max_delay="soon")))
    (event,) = eventually(lambda: stage.kube.list("Event", team, fields="reason=UnreadableAnnotation"))
    assert "'soon'" in event["message"]

    began = hour_start(stage.clock())
    latest = {name: stage.why(f"pod/{name}", team)["latestStart"] for name in ("step", "report", "nearer")}
    hours = {name: (datetime.fromisoformat(at) - began) / timedelta(hours=1) for name, at in latest.items()}
    assert hours == pytest.approx({"step": 1.5, "report": 2.83, "nearer": 11}, abs=0.05)
    stage.clock.advance(hours=3)
    released(stage, step, report)
    assert is_gated(now_of(stage, nearer))


def test_the_steps_of_a_run_share_one_delay_across_a_gap_and_a_restart(stage, team):
    stage.shape(slo={"maxDelay": "4h"}, **GATES)

    def step(name, run):
        labels = AIRFLOW | {"run_id": run, "task_id": name}
        return stage.kube.create(annotated(pod(name, team, labels=labels), may_wait="true"))

    told(stage, first := step("extract", "one"))
    stage.clock.advance(hours=3, minutes=1)
    released(stage, first)
    eventually(lambda: stage.status()["load"]["flexible"] == 1)
    stage.kube.delete("Pod", "extract", team, grace_seconds=0)
    stage.operator.stop(grace_seconds=10)
    stage.operator.start()
    stage.operator.wait_until_leading()
    second, other = step("load", "one"), step("other", "two")
    released(stage, second)
    told(stage, other)


def test_a_gang_goes_together_and_its_late_members_and_replacements_are_not_held(stage, team):
    def member(name, **annotations):
        return stage.kube.create(annotated(pod(name, team, labels={"ray.io/cluster": "rays"}), **annotations))

    told(stage, head := member("head"))
    released(stage, head, member("worker", max_delay="0s"))
    released(stage, member("late"))

    batch = stage.kube.create(annotated(job("long", team), max_delay="0"))
    (first,) = stage.running(batch)
    eventually(lambda: stage.status()["load"]["flexible"] == 4)
    stage.kube.patch("Job", "long", {"metadata": {"annotations": None}}, team)
    stage.kube.delete("Pod", first["metadata"]["name"], team)
    eventually(lambda: stage.running(batch)[0]["metadata"]["uid"] != first["metadata"]["uid"])


def test_a_pod_that_is_lost_together_with_the_operator_is_replaced_at_once(stage, team):
    batch = stage.kube.create(annotated(job("long", team), max_delay="0"))
    (first,) = stage.running(batch)
    stage.kube.patch("Job", "long", {"metadata": {"annotations": None}}, team)
    stage.operator.stop(grace_seconds=30)
    stage.kube.delete("Pod", first["metadata"]["name"], team)
    (second,) = eventually(lambda: list(filter(is_gated, stage.kube.pods_of(batch))))
    stage.operator.start()
    released(stage, second)
    assert now_of(stage, second)["metadata"]["annotations"]["gate.cics.dev/released"] == "Replacement"


def test_held_pods_stay_out_of_the_headroom_and_a_stuck_neighbour_takes_no_budget(stage, team):
    stage.shape(capacity="20", headroom=0.25, **GATES)
    nowhere = job("nowhere", team, cpu="4", pods=3)
    nowhere["spec"]["template"]["spec"]["nodeSelector"] = {"matches": "no-node"}
    stage.kube.create(nowhere)
    eventually(lambda: stage.status()["load"]["held"] == 12)
    many = stage.kube.create(job("many", team, pods=20))
    stage.jump_to_clean_hour()
    stage.running(many, pods=15)
    # One of the stuck pods is enough to show the scheduler's answer.
    eventually(lambda: (stage.status()["load"]["flexible"], stage.status()["load"]["held"]) == (15, 5 + 2 * 4))


def test_nothing_is_held_where_that_would_crowd_services_out_of_their_teams_quota(stage, team):
    stage.kube.create(team_quota(team, "10"))
    stage.enforced(team, quota="team")
    stage.kube.create(deployment("web", team, 2))
    eventually(lambda: stage.kube.get("Deployment", "web", team)["status"]["readyReplicas"] == 2)
    told(stage, first := stage.kube.create(task("first", team, cpu="2")))
    released(stage, first, stage.kube.create(task("second", team, cpu="5")))
    eventually(lambda: stage.condition("WorkloadsAtRisk")["reason"] == "CrowdsOutServices")
    eventually(lambda: not is_gated(stage.kube.create(task("third", team), dryRun="All")))


@pytest.mark.parametrize("way", ["paused", "observing", "deleted", "suspended release job", "killed"])
def test_every_way_out_stops_new_holds_and_lifts_the_old_ones(stage, team, cluster, monkeypatch, way):
    told(stage, held := stage.kube.create(task("held", team)))
    if way == "paused":
        stage.annotate("cics.dev/paused-until", "2999-01-01T00:00:00Z")
    elif way == "deleted":
        stage.kube.delete("ClusterShaping", stage.name)
    elif way == "suspended release job":
        stage.release_job(team, suspend=True)
    elif way == "killed":
        monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
        stage.operator.stop()
        for minutes, still_held in ((4, True), (11, False)):
            monkeypatch.setattr("cics_operator.cli.release.system_clock", stage.later(minutes))
            with pytest.raises(SystemExit, match="0"):
                main(["release", "--expired"])
            assert is_gated(now_of(stage, held)) is still_held
    else:
        stage.kube.patch("ClusterShaping", stage.name, {"spec": {"mode": "Observe"}})
    eventually(lambda: now_of(stage, held)["status"]["phase"] == "Running")
    eventually(lambda: "cics.dev" not in str(stage.kube.get("Namespace", team)["metadata"].get("annotations")))
    assert "cics.dev/gated" not in stage.kube.get("Namespace", team)["metadata"]["labels"]
    if way == "killed":
        stage.restart_operator()


def test_a_gate_from_a_template_is_honoured_where_it_is_selected_and_lifted_where_it_is_not(stage, team):
    def gated_by_hand(name, namespace, **spec):
        resource = task(name, namespace)
        resource["spec"] |= {"schedulingGates": [{"name": "cics.dev/carbon"}]} | spec
        return stage.kube.create(resource)

    told(stage, gated_by_hand("selected", team))
    released(stage, gated_by_hand("service", team, restartPolicy="Always"))
    released(stage, gated_by_hand("elsewhere", stage.namespace(flexible=False)))


def test_a_change_of_enforcer_releases_nothing_and_the_work_keeps_its_hours(stage, team):
    gated = [stage.kube.create(job(f"gated-{number}", team)) for number in range(5)]
    eventually(lambda: stage.status()["load"]["held"] == 5)
    latest = eventually(lambda: stage.why("job/gated-0", team)["latestStart"])
    stage.shape(slo={"maxDelay": "12h"}, enforcement="Quota")
    stage.refusal(refused := stage.kube.create(job("refused", team)))
    stage.jump_to(stage.later(61)())
    assert [is_gated(each) for each in stage.kube.list("Pod", team)] == [True] * 5
    assert (stage.why("job/gated-0", team)["latestStart"], stage.status()["load"]["held"]) == (latest, 6)

    stage.shape(slo={"maxDelay": "12h"}, **GATES)
    assert is_gated(stage.admitted(refused)[0])
    stage.shape(slo={"maxDelay": "12h"}, enforcement="Quota")
    stage.jump_to_clean_hour()
    for each in (*gated, refused):
        stage.running(each)
    eventually(lambda: "cics.dev" not in str(stage.kube.get("Namespace", team)["metadata"].get("annotations")))


def test_the_command_that_why_advises_starts_a_job_whose_template_has_a_delay(stage, team, cluster):
    batch = job("slow", team)
    batch["spec"]["template"]["metadata"]["annotations"] = {"cics.dev/max-delay": "9h"}
    told(stage, eventually(partial(stage.kube.pods_of, stage.kube.create(batch)))[0])
    environment = os.environ | {"KUBECONFIG": str(cluster.kubeconfig)}
    answer = subprocess.check_output(
        [sys.executable, "-m", "cics_operator", "why", "job/slow", "-n", team], env=environment
    )
    subprocess.run([binary("kubectl"), *answer.decode().partition(" kubectl ")[2].split()], env=environment, check=True)
    stage.running(batch)
