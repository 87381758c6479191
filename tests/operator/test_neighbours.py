"""Services and stuck tenants beside shaped work, on the real scheduler."""

import pytest

from tests.support.kube import config_map, eventually, job, pod, priority_class, unique
from tests.support.pools import needs_extended_resources_through_claims
from tests.support.workloads import deployment


def controller(kind, namespace):
    service = deployment("web", namespace, replicas=3) | {"kind": kind}
    if kind == "DaemonSet":
        del service["spec"]["replicas"]
    if kind == "ReplicationController":
        service |= {"apiVersion": "v1", "spec": service["spec"] | {"selector": {"app": "web"}}}
    return service


def bound(stage, namespace):
    return [each for each in stage.kube.list("Pod", namespace) if each["spec"].get("nodeName")]


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "ReplicationController"])
def test_a_service_that_comes_to_a_limited_namespace_starts_and_only_that_one_is_left_unshaped(stage, kind):
    team, other = stage.namespace(), stage.namespace()
    stage.shape()
    stage.enforced(team)
    stage.kube.create(controller(kind, team))
    eventually(lambda: len(bound(stage, team)) >= (1 if kind == "DaemonSet" else 3), seconds=30)
    assert (stage.quota(team), stage.limit(other)) == (None, 0)
    message = eventually(lambda: stage.condition("WorkloadsAtRisk")["message"])
    assert f"{kind} {team}/web" in message and "spec.flexible.priorityClasses" in message

    stage.kube.delete(kind, "web", team)
    eventually(lambda: stage.limit(team) == 0)


def test_an_operators_own_pod_that_restarts_for_ever_is_a_service_until_the_scope_is_narrowed(stage):
    team, database = stage.namespace(), pod("database", "")
    database["metadata"]["namespace"], database["spec"]["restartPolicy"] = team, "Always"
    owner = stage.kube.create(config_map("database", team, {}))["metadata"]
    reference = {"apiVersion": "v1", "kind": "ConfigMap", "name": "database", "uid": owner["uid"], "controller": True}
    database["metadata"]["ownerReferences"] = [reference]
    stage.kube.create(database)
    stage.shape()
    assert (stage.quota(team), stage.condition("WorkloadsAtRisk")["reason"]) == (None, "ServiceInScope")
    stage.shape(classes=[stage.add(priority_class(unique("low"), -1))["metadata"]["name"]])
    assert stage.limit(team) == 0


def test_held_work_leaves_the_headroom_free_until_it_is_due(stage):
    team = stage.namespace()
    stage.shape(capacity="20", headroom=0.25, slo={"maxDelay": "12h"})
    batch = stage.kube.create(job("many", team, pods=20))
    stage.jump_to_clean_hour()
    stage.admitted(batch, pods=15)
    eventually(lambda: (stage.limit(team), stage.status()["load"]["held"]) == (15, 5))
    stage.clock.advance(hours=5)
    stage.admitted(batch, pods=20)


@pytest.mark.parametrize("same_namespace", [False, True])
def test_pods_that_no_node_takes_use_no_budget(stage, same_namespace):
    stuck = stage.namespace()
    team, nowhere = stuck if same_namespace else stage.namespace(), job("nowhere", stuck, cpu="4", pods=25)
    nowhere["spec"]["template"]["spec"]["nodeSelector"] = {"matches": "no-node"}
    stage.admitted(stage.kube.create(nowhere), pods=25)
    stage.shape(capacity="72")
    batch = stage.kube.create(job("healthy", team, cpu="8", pods=5))
    stage.refusal(batch)
    stage.jump_to_clean_hour()
    stage.admitted(batch, pods=5)
    eventually(lambda: (stage.status()["load"]["flexible"], stage.status()["load"]["held"]) == (40, 0))
    assert f"Job {stuck}/nowhere is waiting for a node" in stage.condition("WorkloadsAtRisk")["message"]


@pytest.mark.parametrize("obstacle", ["service account", "team's quota of pods", "pod security"])
def test_a_job_that_something_else_refuses_is_named_takes_no_budget_and_leaves_shaping_on(stage, obstacle):
    stuck, team = stage.namespace(), stage.namespace()
    typo = job("typo", stuck, pods=100)
    if obstacle == "service account":
        typo["spec"]["template"]["spec"]["serviceAccountName"] = "absent"
    elif obstacle == "pod security":
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        stage.kube.patch("Namespace", stuck, {"metadata": {"labels": labels}})
    else:
        metadata = {"name": "own", "namespace": stuck}
        stage.kube.create(
            {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": metadata, "spec": {"hard": {"pods": "0"}}}
        )
        eventually(lambda: stage.kube.get("ResourceQuota", "own", stuck)["status"]["used"])
    stage.kube.create(typo)
    stage.shape(capacity="50", slo={"maxDelay": "8h"})
    batch = stage.kube.create(job("healthy", team, pods=40))
    stage.jump_to_clean_hour()
    stage.admitted(batch, pods=40)
    eventually(lambda: f"Job {stuck}/typo is refused by" in stage.condition("WorkloadsAtRisk")["message"])

    stage.clock.advance(hours=3)
    stage.jump_to(stage.clock())
    assert stage.quota(stuck) and stage.reaches("Shaping")["load"]["held"] == 0


def test_a_cordoned_node_leaves_the_others_room_to_batch_work(stage):
    team, web, (full, _) = stage.namespace(), stage.namespace(flexible=False), stage.only_nodes("64", "48")
    stage.kube.create(pod("web", web, cpu="60") | {"spec": pod("web", web, cpu="60")["spec"] | {"nodeName": full}})
    stage.kube.patch("Node", full, {"spec": {"unschedulable": True}})
    stage.shape(capacity=None, headroom=0)
    stage.jump_to_clean_hour()
    eventually(lambda: stage.status()["load"]["budget"] == 48)
    stage.admitted(stage.kube.create(job("work", team, cpu="2", pods=4)), pods=4)


@pytest.mark.parametrize("labels", [{"karpenter.sh/nodepool": "default"}, {}], ids=["known", "out of sight"])
def test_an_autoscaler_gets_pending_pods_in_the_cleanest_hour_and_none_before(stage, labels):
    team, web = stage.namespace(), stage.namespace(flexible=False)
    stage.only_nodes("16", labels=labels)
    stage.kube.create(pod("web", web, cpu="15"))
    eventually(lambda: bound(stage, web))
    stage.shape(capacity=None)
    batch = stage.kube.create(job("work", team, cpu="4", pods=10))
    eventually(lambda: stage.status()["load"]["held"] == 40)
    assert stage.limit(team) == 0
    stage.jump_to_clean_hour()
    stage.admitted(batch, pods=10 if labels else 1)


def test_gpus_that_are_served_through_claims_are_not_limited(stage):
    team, metadata = stage.namespace(), {"name": stage.name}
    device_class = {"apiVersion": "resource.k8s.io/v1", "kind": "DeviceClass", "metadata": metadata}
    stage.shape(resource="example.com/gpu", capacity="8")
    needs_extended_resources_through_claims(stage.kube)
    stage.add(device_class | {"spec": {"extendedResourceName": "example.com/gpu"}})
    eventually(lambda: stage.quota(team) is None and stage.condition("WorkloadsAtRisk")["reason"] == "ClaimedDevices")
