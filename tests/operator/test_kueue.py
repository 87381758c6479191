"""ClusterQueues as the target, under the real Kueue controller."""

import json
from datetime import timedelta

import pytest

from cics_engine.spec.fields import parse_quantity
from cics_operator.cli.main import main
from tests.support.kube import condition, eventually, job, unique
from tests.support.kueue import QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue


@pytest.fixture(scope="module", autouse=True)
def kueue(control_plane):
    with running_kueue(control_plane):
        control_plane.kube.apply(resource_flavor())
        yield


class Queue:
    def __init__(self, stage, quota=50, flexible=True, **spec):
        self.kube, self.name, self.namespace = stage.kube, unique("queue"), stage.namespace(flexible=flexible)
        self.original = stage.add(cluster_queue(self.name, quota, **spec))["spec"]
        self.kube.create(local_queue("default-queue", self.namespace, self.name))

    def submit(self, name, cpu):
        return self.kube.create(job(name, self.namespace, cpu, labels={QUEUE_LABEL: "default-queue"}, suspend=True))

    def get(self):
        return self.kube.get("ClusterQueue", self.name)

    def quota(self, field="nominalQuota"):
        return parse_quantity(self.get()["spec"]["resourceGroups"][0]["flavors"][0]["resources"][0][field])

    def set_quota(self, value):
        path = "/spec/resourceGroups/0/flavors/0/resources/0/nominalQuota"
        self.kube.patch("ClusterQueue", self.name, [{"op": "replace", "path": path, "value": value}])

    def started(self):
        return {
            each["metadata"]["name"] for each in self.kube.list("Job", self.namespace) if not each["spec"]["suspend"]
        }

    def evicted(self):
        return [each for each in self.kube.list("Workload", self.namespace) if condition(each, "Evicted")]

    def is_restored(self):
        queue = self.get()
        return queue["spec"] == self.original and "cics" not in json.dumps(queue["metadata"].get("annotations"))


def shape(stage, *queues, **spec):
    stage.shape_day_ahead(kueue={"clusterQueues": [queue.name for queue in queues]}, **spec)
    eventually(lambda: stage.status()["tenantCount"] == len(queues))


def pause(stage):
    stage.annotate("cics.dev/paused-until", (stage.clock() + timedelta(days=1)).isoformat())


def test_kueue_holds_jobs_and_then_admits_them_in_order(stage):
    queue = Queue(stage, queueingStrategy="StrictFIFO")
    shape(stage, queue)
    eventually(lambda: queue.quota() == 0)
    for number in range(4):
        submitted = queue.submit(f"job-{number}", 12)["metadata"]
        # Kueue orders by creation time, which is in whole seconds.
        probe = job("probe", queue.namespace)
        eventually(
            lambda probe=probe, at=submitted["creationTimestamp"]: (
                stage.kube.create(probe, dryRun="All")["metadata"]["creationTimestamp"] > at
            )
        )
    eventually(lambda: stage.status()["load"]["held"] == 48)
    assert queue.started() == set()
    assert stage.quota(queue.namespace) is None

    stage.jump_to_clean_hour()
    eventually(lambda: queue.started() == {"job-0", "job-1"} and stage.status()["load"]["flexible"] == 24)
    stage.kube.delete("Job", "job-0", queue.namespace)
    eventually(lambda: queue.started() == {"job-1", "job-2"})


def test_adaptive_holds_and_admits_through_a_queue(stage):
    queue = Queue(stage)
    stage.shape(kueue={"clusterQueues": [queue.name]})
    eventually(lambda: queue.quota() < 10)
    queue.submit("train", 10)
    eventually(lambda: stage.status()["load"]["held"] == 10)
    assert queue.started() == set()
    stage.jump_to_clean_hour()
    eventually(lambda: queue.started() == {"train"})


def test_in_a_cohort_nothing_is_borrowed_and_nothing_is_evicted(stage):
    cohort = {"cohortName": unique("cohort"), "preemption": {"reclaimWithinCohort": "Any"}}
    shaped, neighbour = Queue(stage, 10, **cohort), Queue(stage, 10, flexible=False, **cohort)
    shaped.submit("running", 8)
    eventually(lambda: shaped.started())
    shape(stage, shaped)
    eventually(lambda: (shaped.quota(), shaped.quota("borrowingLimit")) == (8, 0))
    shaped.submit("held", 4)
    neighbour.submit("whole", 10)
    eventually(lambda: neighbour.started() and stage.status()["load"]["held"] == 4)
    assert (shaped.started(), shaped.evicted()) == ({"running"}, [])

    pause(stage)
    eventually(shaped.is_restored)


@pytest.mark.parametrize("way", ["deleted", "released"])
def test_the_original_values_return(stage, cluster, monkeypatch, way):
    queue = Queue(stage, preemption={"withinClusterQueue": "LowerPriority"})
    shape(stage, queue)
    eventually(lambda: queue.quota() == 0)
    if way == "deleted":
        stage.kube.delete("ClusterShaping", stage.name)
        eventually(queue.is_restored)
        return
    stage.operator.stop(grace_seconds=10)
    try:
        note = f"limits.cics.dev/{stage.name}"
        expired = json.loads(queue.get()["metadata"]["annotations"][note]) | {
            "cics.dev/expires": "2020-01-01T00:00:00Z"
        }
        stage.kube.patch("ClusterQueue", queue.name, {"metadata": {"annotations": {note: json.dumps(expired)}}})
        monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
        with pytest.raises(SystemExit, match="0"):
            main(["release", "--expired"])
        assert queue.is_restored()
    finally:
        stage.operator.start()
        stage.operator.wait_until_leading()


def test_an_administrators_edit_becomes_the_value_that_returns(stage):
    queue = Queue(stage)
    shape(stage, queue)
    eventually(lambda: queue.quota() == 0)
    queue.set_quota("7")
    eventually(lambda: queue.quota() == 0)
    stage.jump_to_clean_hour()
    eventually(lambda: queue.quota() == 7)
    pause(stage)
    stage.reaches("Paused")
    assert queue.quota() == 7


def test_a_namespace_with_a_local_queue_gets_no_quota(stage):
    queue, plain = Queue(stage), stage.namespace()
    stage.shape()
    eventually(lambda: stage.condition("WorkloadsAtRisk")["reason"] == "QueuedByKueue")
    eventually(lambda: stage.quota(plain) and not stage.quota(queue.namespace))
    assert queue.is_restored()
