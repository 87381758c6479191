"""Workloads behind our AdmissionCheck, under the real Kueue controller."""

import json
from datetime import timedelta

import pytest

from cics_operator.cli.main import main
from tests.support.chart import rendered
from tests.support.kube import annotated, condition, eventually, job, unique
from tests.support.kueue import (
    API,
    QUEUE_LABEL,
    cluster_queue,
    creating_inactive,
    local_queue,
    resource_flavor,
    running_kueue,
)
from tests.support.policies import needs_mutating_policies

HELD_BY = "cics.dev/held-by"
QUOTA = "/spec/resourceGroups/0/flavors/0/resources/0/nominalQuota"


@pytest.fixture(scope="module", autouse=True)
def kueue(control_plane):
    with running_kueue(control_plane):
        control_plane.kube.apply(resource_flavor())
        yield


class Queue:
    """Applied on the server's side by the manager `helm`, which takes no field by force."""

    def __init__(self, stage, quota=50, flexible=True, **spec):
        self.kube, self.name, self.namespace = stage.kube, unique("queue"), stage.namespace(flexible=flexible)
        self.manifest = cluster_queue(self.name, quota, **spec)
        self.original = stage.add(self.manifest, fieldManager="helm")["spec"]
        self.kube.create(local_queue("default-queue", self.namespace, self.name))

    def upgrade(self, quota, **spec):
        manifest = cluster_queue(self.name, quota, **spec)
        self.original = self.kube.apply(manifest, fieldManager="helm", force=None)["spec"]

    def submit(self, name, cpu, **annotations):
        batch = job(name, self.namespace, cpu, labels={QUEUE_LABEL: "default-queue"}, suspend=True)
        return self.kube.create(annotated(batch, **annotations))

    def get(self):
        return self.kube.get("ClusterQueue", self.name)

    def checks(self):
        return [
            each["name"] for each in self.get()["spec"].get("admissionChecksStrategy", {}).get("admissionChecks", ())
        ]

    def started(self):
        jobs = self.kube.list("Job", self.namespace)
        return {each["metadata"]["name"] for each in jobs if not each["spec"]["suspend"]}

    def workloads(self):
        found = self.kube.list("Workload", self.namespace)
        return {each["metadata"]["ownerReferences"][0]["name"]: each for each in found}

    def held(self):
        """Those that we have deactivated, once they have given their quota back."""
        marked = {
            name: each for name, each in self.workloads().items() if HELD_BY in each["metadata"].get("annotations", ())
        }
        return {name for name, each in marked.items() if not each.get("status", {}).get("admission")}

    def is_restored(self):
        queue = self.get()
        return queue["spec"] == self.original and "cics" not in json.dumps(queue["metadata"].get("annotations"))


def shape(stage, *queues, **spec):
    stage.shape(kueue={"clusterQueues": [queue.name for queue in queues]}, **spec)
    eventually(lambda: all(f"cics-{stage.name}" in queue.checks() for queue in queues))


def pause(stage):
    stage.annotate("cics.dev/paused-until", (stage.clock() + timedelta(days=1)).isoformat())


def test_a_patient_job_waits_an_urgent_one_behind_it_runs_and_why_explains_both(stage):
    queue = Queue(stage, 10, queueingStrategy="StrictFIFO")
    shape(stage, queue)
    queue.submit("patient", 8)
    eventually(lambda: queue.held() == {"patient"})
    queue.submit("urgent", 8, max_delay="0")
    eventually(lambda: queue.started() == {"urgent"})
    viewer, workload = stage.viewer(queue.namespace), queue.workloads()["patient"]["metadata"]["name"]
    why = stage.why("job/patient", queue.namespace, viewer)
    assert (why["held"], why["reason"]) == (True, "CleanerHour")
    assert f"{stage.clock():%FT%TZ}" < why["plannedStart"] < why["latestStart"]
    assert stage.why(f"workload/{workload}", queue.namespace, viewer)["latestStart"] == why["latestStart"]
    assert stage.why("job/urgent", queue.namespace, viewer)["held"] is False
    assert queue.get()["spec"]["resourceGroups"] == queue.original["resourceGroups"]

    stage.kube.delete("Job", "urgent", queue.namespace)
    stage.jump_to_clean_hour()
    eventually(lambda: queue.started() == {"patient"} and stage.status()["load"]["flexible"] == 8)


def test_a_trivial_job_runs_beside_a_held_one_and_why_says_that_it_is_small(stage):
    queue = Queue(stage)
    shape(stage, queue)
    queue.submit("patient", 8)
    queue.submit("trivial", "10m")
    eventually(lambda: (queue.held(), queue.started()) == ({"patient"}, {"trivial"}))
    assert stage.why("job/trivial", queue.namespace, stage.viewer(queue.namespace))["reason"] == "Small"
    eventually(lambda: stage.status()["small"]["runs"] == 1)


def test_day_ahead_admits_what_its_curve_has_room_for(stage):
    queue = Queue(stage)
    stage.shape_day_ahead(kueue={"clusterQueues": [queue.name]})
    for number in range(4):
        queue.submit(f"job-{number}", 12)
    eventually(lambda: len(queue.held()) == 4 and stage.status()["load"]["held"] == 48)
    stage.jump_to_clean_hour()
    eventually(lambda: len(queue.started()) == 2 and stage.status()["load"]["flexible"] == 24)
    stage.kube.delete("Job", min(queue.started()), queue.namespace)
    eventually(lambda: len(queue.held()) == 1 and len(queue.started()) == 2)


def test_a_neighbour_borrows_and_reclaims_as_if_we_were_not_there(stage):
    cohort = {"cohortName": unique("cohort")}
    batch = Queue(stage, 20, **cohort)
    prod = Queue(stage, 20, flexible=False, preemption={"reclaimWithinCohort": "Any"}, **cohort)
    shape(stage, batch)
    batch.submit("held", 20)
    eventually(lambda: batch.held() == {"held"})
    prod.submit("borrows", 40)
    eventually(lambda: prod.started() == {"borrows"})

    stage.kube.delete("Job", "borrows", prod.namespace)
    batch.submit("borrower", 30, max_delay="0")
    eventually(lambda: batch.started() == {"borrower"})
    prod.submit("reclaims", 20)
    eventually(lambda: prod.started() == {"reclaims"} and not batch.started())


def test_with_the_charts_policy_nothing_is_evicted_for_a_workload_that_is_then_held(stage):
    needs_mutating_policies(stage.kube)
    cohort = {"cohortName": unique("cohort")}
    batch = Queue(stage, 20, preemption={"reclaimWithinCohort": "Any"}, **cohort)
    prod = Queue(stage, 20, flexible=False, **cohort)
    shape(stage, batch)
    eventually(lambda: f"ClusterQueue {batch.name} preempts" in stage.condition("WorkloadsAtRisk")["message"])
    for each in (each for each in rendered(kube=stage.kube) if each["kind"].startswith("Mutating")):
        stage.add(each)
    eventually(lambda: "preempts" not in stage.condition("WorkloadsAtRisk")["message"])
    creating_inactive(stage.kube, batch.namespace, "default-queue")

    prod.submit("borrows", 40)
    eventually(prod.started)
    batch.submit("held", 20)
    eventually(lambda: stage.why("job/held", batch.namespace)["reason"] == "CleanerHour")
    assert not condition(prod.workloads()["borrows"], "Evicted")
    pause(stage)
    eventually(lambda: batch.started() == {"held"})


@pytest.mark.parametrize("way", ["paused", "observing", "deleted", "killed"])
def test_every_way_out_takes_our_check_off_and_wakes_only_our_workloads(stage, cluster, monkeypatch, way):
    queue = Queue(stage)
    shape(stage, queue)
    for name in ("ours", "stopped"):
        queue.submit(name, 1)
    eventually(lambda: len(queue.held()) == 2)
    stopped = queue.workloads()["stopped"]["metadata"]["name"]
    stage.kube.patch("Workload", stopped, {"metadata": {"annotations": {HELD_BY: None}}}, queue.namespace)
    if way == "paused":
        pause(stage)
    elif way == "observing":
        stage.kube.patch("ClusterShaping", stage.name, {"spec": {"mode": "Observe"}})
    elif way == "deleted":
        stage.kube.delete("ClusterShaping", stage.name)
    else:
        stage.operator.stop()
    queue.submit("later", 1)
    if way == "killed":
        eventually(lambda: condition(queue.workloads()["later"], "QuotaReserved")["status"] == "True")
        monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
        monkeypatch.setattr("cics_operator.cli.release.system_clock", stage.later(11))
        with pytest.raises(SystemExit, match="0"):
            main(["release", "--expired"])
    eventually(lambda: queue.started() == {"ours", "later"} and queue.is_restored())
    eventually(lambda: stage.kube.find("AdmissionCheck", f"cics-{stage.name}") is None)
    if way == "killed":
        stage.kube.delete("ClusterShaping", stage.name)
        stage.restart_operator()


def test_the_queues_owner_can_upgrade_it_and_is_told_what_to_add_to_a_list_of_its_own(stage):
    queue, ours, theirs = Queue(stage), f"cics-{stage.name}", unique("capacity")
    shape(stage, queue)
    queue.upgrade(60)
    assert queue.checks() == [ours]

    stage.add(
        {"apiVersion": API, "kind": "AdmissionCheck", "metadata": {"name": theirs}, "spec": {"controllerName": "x"}}
    )
    listing = Queue(stage, admissionChecksStrategy={"admissionChecks": [{"name": theirs}]})
    stage.shape(kueue={"clusterQueues": [queue.name, listing.name]})
    eventually(lambda: f"add {{name: {ours}}}" in stage.condition("WorkloadsAtRisk")["message"])
    assert listing.checks() == [theirs]
    both = {"admissionChecks": [{"name": theirs}, {"name": ours}]}
    listing.upgrade(50, admissionChecksStrategy=both)
    eventually(lambda: stage.status()["tenantCount"] == 2)
    pause(stage)
    eventually(lambda: listing.checks() == [theirs])
    stage.annotate("cics.dev/paused-until", None)
    eventually(lambda: listing.checks() == [theirs, ours])
    listing.upgrade(70, admissionChecksStrategy=both)


@pytest.mark.parametrize("still_shaped", [True, False])
def test_an_upgrade_gives_back_the_quotas_and_their_ownership(stage, still_shaped):
    queue = Queue(stage, 40)
    stage.operator.stop(grace_seconds=10)
    edits = {"default:cpu:nominalQuota": {"original": "40", "written": "0"}}
    note = {f"limits.cics.dev/{stage.name}": json.dumps({"format": 1, "edits": edits})}
    patch = [{"op": "add", "path": at, "value": v} for at, v in ((QUOTA, "0"), ("/metadata/annotations", note))]
    path = f"/apis/{API}/clusterqueues/{queue.name}"
    stage.kube.request("PATCH", path, patch, content_type="application/json-patch+json", fieldManager="cics")
    queue.submit("waiting", 10)
    if still_shaped:
        stage.add(stage.manifest(kueue={"clusterQueues": [queue.name]}))
    stage.restart_operator()

    def owners():
        entries = queue.get()["metadata"]["managedFields"]
        return [each["manager"] for each in entries if "f:resourceGroups" in each["fieldsV1"].get("f:spec", ())]

    eventually(lambda: owners() == ["helm"])
    assert queue.get()["spec"]["resourceGroups"] == queue.original["resourceGroups"]
    eventually(lambda: (queue.held() if still_shaped else queue.started()) == {"waiting"})
    queue.upgrade(80)


def test_a_workload_of_plain_pods_passes_with_a_finding(stage):
    queue = Queue(stage)
    shape(stage, queue)
    template = job("a", queue.namespace)["spec"]["template"]
    plain = stage.kube.create(
        {
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": "a", "namespace": queue.namespace},
            "spec": template["spec"],
        }
    )
    owners = [{"apiVersion": "v1", "kind": "Pod", "name": "a", "uid": plain["metadata"]["uid"]}]
    metadata = {"name": "pod-a", "namespace": queue.namespace, "ownerReferences": owners}
    spec = {"queueName": "default-queue", "podSets": [{"name": "main", "count": 1, "template": template}]}
    stage.kube.patch("ClusterQueue", queue.name, {"spec": {"stopPolicy": "Hold"}})
    stage.kube.create({"apiVersion": API, "kind": "Workload", "metadata": metadata, "spec": spec})
    eventually(lambda: "is of plain pods" in stage.condition("WorkloadsAtRisk")["message"])
    stage.kube.patch("ClusterQueue", queue.name, {"spec": {"stopPolicy": "None"}})
    eventually(lambda: condition(queue.workloads()["a"], "Admitted")["status"] == "True")


def test_nothing_is_held_where_the_release_job_is_too_old_to_lift_it(stage):
    queue = Queue(stage)
    stage.release_job(queue.namespace, lifts="")
    stage.shape(kueue={"clusterQueues": [queue.name]})
    eventually(lambda: stage.condition("WorkloadsAtRisk")["reason"] == "CannotBeLifted")
    queue.submit("free", 1)
    eventually(lambda: queue.started() == {"free"} and queue.is_restored())


def test_a_namespace_with_a_local_queue_gets_no_quota(stage):
    queue, plain = Queue(stage), stage.namespace()
    stage.shape()
    eventually(lambda: stage.condition("WorkloadsAtRisk")["reason"] == "QueuedByKueue")
    eventually(lambda: stage.quota(plain) and not stage.quota(queue.namespace))
    assert queue.is_restored()


def test_a_held_job_that_is_moved_to_another_queue_runs_there(stage):
    night, day = Queue(stage), unique("day")
    stage.add(cluster_queue(day, 10))
    stage.kube.create(local_queue("day", night.namespace, day))
    shape(stage, night)
    night.submit("rush", 1)
    eventually(lambda: night.held() == {"rush"})
    stage.kube.patch("Job", "rush", {"metadata": {"labels": {QUEUE_LABEL: "day"}}}, night.namespace)
    eventually(lambda: night.started() == {"rush"})
    assert night.workloads()["rush"]["status"]["admission"]["clusterQueue"] == day


@pytest.mark.parametrize(
    "marks",
    [
        {"annotations": {"kueue.x-k8s.io/workload-slice-replacement-for": "team/first"}},
        {"labels": {"kueue.x-k8s.io/multikueue-origin": "multikueue"}},
    ],
)
def test_a_workload_that_replaces_a_running_one_or_is_a_managers_copy_is_admitted_untouched(stage, marks):
    queue = Queue(stage)
    shape(stage, queue)
    pods = [{"name": "main", "template": job("a", queue.namespace)["spec"]["template"]}]
    metadata = {"name": "w", "namespace": queue.namespace} | marks
    spec = {"queueName": "default-queue", "podSets": pods}
    stage.kube.create({"apiVersion": API, "kind": "Workload", "metadata": metadata, "spec": spec})
    eventually(lambda: condition(stage.kube.get("Workload", "w", queue.namespace), "Admitted")["status"] == "True")
    assert stage.kube.get("Workload", "w", queue.namespace)["metadata"]["generation"] == 1


def test_held_workloads_keep_their_hours_when_the_spec_leaves_kueue(stage):
    queue = Queue(stage)
    shape(stage, queue)
    queue.submit("patient", 8)
    eventually(lambda: queue.held() == {"patient"})
    stage.shape(enforcement="SchedulingGate")
    eventually(queue.is_restored)
    stage.jump_to(stage.later(61)())
    assert (queue.held(), stage.status()["load"]["held"]) == ({"patient"}, 8)
    stage.jump_to_clean_hour()
    eventually(lambda: queue.started() == {"patient"} and not stage.kube.find("AdmissionCheck", f"cics-{stage.name}"))
