"""Kueue's Workloads as plain objects, and looks at the one ClusterQueue that they wait in."""

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.pods import parse_pod
from cics_operator.cluster.workloads import parse_job
from cics_operator.enforcers.kueue import objects as kueue
from tests.support.kube import job
from tests.support.kueue import cluster_queue
from tests.support.objects import HOUR, controller, created, look_at, shaping_spec, stored
from tests.support.snapshots import MIDNIGHT

BEGAN = MIDNIGHT - HOUR


def workload(name="w", at=BEGAN, marks=(), status=(), *, owner=None, labels=(), restart="Never", own_labels=()):
    template = job("a", "team")["spec"]["template"] | {"metadata": {"labels": dict(labels)}}
    template["spec"]["restartPolicy"] = restart
    metadata = {"name": name, "namespace": "team", "resourceVersion": "1", "annotations": dict(marks)}
    metadata["labels"] = dict(own_labels)
    if owner:
        metadata["ownerReferences"] = [controller("batch/v1" if owner == "Job" else "x/v1", owner, "a")]
    spec = {"active": kueue.HELD_BY not in marks, "queueName": "main", "podSets": [{"name": "m", "template": template}]}
    item = {"apiVersion": "kueue.x-k8s.io/v1beta2", "metadata": metadata, "spec": spec}
    return kueue.parse_workload(created(item, at, **dict(status)))


def step(name, at, run="monday", admitted=None):
    """The Workload of a DAG's task, created so many hours on. We hold it, unless it has been admitted."""
    marks, status = {kueue.HELD_BY: "batch"}, {}
    if admitted is not None:
        condition = {"type": "Admitted", "status": "True", "lastTransitionTime": rfc3339(BEGAN + admitted * HOUR)}
        admission = {"clusterQueue": "q", "podSetAssignments": [{"name": "m", "resourceUsage": {"cpu": "1"}}]}
        marks, status = {}, {"admission": admission, "conditions": [condition]}
    return workload(name, BEGAN + at * HOUR, marks, status, labels={"dag_id": "etl", "run_id": run})


def look_at_queue(hours, previous, *steps, restart=False, jobs=(), pods=()):
    spec, queue = shaping_spec(kueue={"clusterQueues": ["q"]}), cluster_queue("q", 10)
    queue["metadata"]["generation"] = 1
    records = {
        Inventory.namespaces: {"team": Namespace("", {}, False)},
        Inventory.jobs: {key_of(each): parse_job(each) for each in jobs},
        Inventory.pods: {key_of(each): parse_pod(each) for each in pods},
        kueue.CLUSTER_QUEUES: {"q": kueue.ClusterQueue.parse(queue)},
        kueue.LOCAL_QUEUES: {"team/main": kueue.LocalQueue("team", "main", "q")},
        kueue.WORKLOADS: {f"team/{each.reference.name}": each for each in steps},
    }
    return look_at(records, BEGAN + hours * HOUR, spec, previous=stored(previous) if restart and previous else previous)


def lost_hours(seen):
    return ((seen.memory.delays.at_s - seen.snapshot.waiting.submitted_s) / 3600).tolist()
