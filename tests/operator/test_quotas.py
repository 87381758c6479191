"""Our ResourceQuotas: their shape, their shares, and every way they go."""

import re
from datetime import timedelta

import pytest

from cics_engine.spec.fields import parse_quantity
from tests.support.kube import KubeError, eventually, job, pod, priority_class, unique
from tests.support.stage import LABEL
from tests.support.workloads import team_quota


def test_the_quota_explains_itself_and_copies_no_label(stage):
    team, low = stage.namespace(), stage.add(priority_class(unique("low")))["metadata"]["name"]
    status = stage.shape_day_ahead(classes=[low], labels={"app.kubernetes.io/instance": "platform"})
    quota = stage.quota(team)
    assert quota["metadata"]["labels"] == {"cics.dev/shaping": stage.name}
    assert quota["spec"]["hard"].keys() == {"requests.cpu"}
    assert quota["spec"]["scopeSelector"]["matchExpressions"][0]["values"] == [low]
    assert "finalizers" not in quota["metadata"] | stage.resource()["metadata"]

    notes = quota["metadata"]["annotations"]
    rise = next(hour["start"] for hour in status["curve"] if hour["flexible"] > status["curve"][0]["flexible"])
    assert notes["cics.dev/next-increase"] == rise
    assert "cleaner" in notes["cics.dev/why"]
    assert f"kubectl annotate clustershaping {stage.name} cics.dev/paused-until" in notes["cics.dev/way-out"]


@pytest.mark.parametrize("way", ["pause", "unreadable pause", "observe", "unselected", "deleted"])
def test_each_way_out_removes_the_quota(stage, way):
    team = stage.namespace()
    stage.shape()
    assert stage.quota(team)
    if way == "pause":
        stage.annotate("cics.dev/paused-until", (stage.clock() + timedelta(hours=2)).isoformat())
    elif way == "unreadable pause":
        stage.annotate("cics.dev/paused-until", "tomorrow")
    elif way == "observe":
        assert stage.shape(mode="Observe", phase="Observing")["curve"]
    elif way == "unselected":
        stage.kube.patch("Namespace", team, {"metadata": {"labels": {LABEL: None}}})
    else:
        stage.kube.delete("ClusterShaping", stage.name)
    eventually(lambda: stage.quota(team) is None, seconds=8)
    # Even a huge quota would refuse this pod.
    stage.kube.create(pod("no-request", team, cpu=None))


def test_an_edited_or_deleted_quota_is_restored(stage):
    team = stage.namespace()
    stage.shape()
    wanted = stage.quota(team)
    name = wanted["metadata"]["name"]
    edit = {"metadata": {"labels": None}, "spec": {"hard": {"requests.cpu": "999", "pods": "0"}}}
    stage.kube.patch("ResourceQuota", name, edit, team)
    eventually(lambda: stage.quota(team)["spec"] == wanted["spec"] and stage.quota(team)["metadata"]["labels"])
    assert stage.quota(team)["metadata"]["uid"] == wanted["metadata"]["uid"]

    stage.kube.delete("ResourceQuota", name, team)
    eventually(lambda: (stage.quota(team) or {})["spec"] == wanted["spec"])


def test_a_teams_own_quota_is_untouched_and_its_room_goes_to_others(stage):
    tight, free = stage.namespace(), stage.namespace()
    own = stage.kube.apply(team_quota(tight, "2"))
    stage.shape_day_ahead()
    stage.jump_to_clean_hour()
    for namespace in (tight, free):
        stage.kube.create(job("many", namespace, pods=60))
    eventually(lambda: stage.limit(tight) <= 2 and stage.limit(free) >= stage.status()["load"]["budget"] - 3)
    after = stage.kube.get("ResourceQuota", "team", tight)
    assert after["spec"] == own["spec"]
    assert "cics" not in {entry["manager"] for entry in after["metadata"]["managedFields"]}
    assert stage.condition("WorkloadsAtRisk")["reason"] == "TighterQuota"


def test_a_teams_quota_of_the_same_name_is_left_alone(stage):
    team = stage.namespace()
    stage.kube.create(team_quota(team, "7", name=f"cics-{stage.name}"))
    stage.shape()
    eventually(lambda: stage.condition("WorkloadsAtRisk")["reason"] == "QuotaNameTaken")
    assert stage.quota(team)["spec"]["hard"] == {"requests.cpu": "7"}


def test_held_work_is_shared_by_weight_within_the_budget(stage):
    heavy, light = stage.namespace(), stage.namespace()
    stage.shape_day_ahead(weights={heavy: 3})
    for namespace in (heavy, light):
        stage.refusal(stage.kube.create(job("many", namespace, cpu="500m", pods=400)))
    eventually(lambda: stage.status()["load"]["held"] == 400)
    stage.jump_to_clean_hour()
    budget = eventually(lambda: stage.reaches("Shaping")["load"]["budget"])
    assert stage.limit(heavy) + stage.limit(light) <= budget + 1e-3
    assert stage.limit(heavy) == pytest.approx(0.75 * budget, abs=1)
    assert stage.limit(light) == pytest.approx(0.25 * budget, abs=1)


def test_an_idle_namespace_can_start_work_and_a_large_pod_is_not_starved(stage):
    idle, large, *_ = (stage.namespace() for _ in range(4))
    stage.shape_day_ahead()
    stage.jump_to_clean_hour()
    budget = eventually(lambda: stage.reaches("Shaping")["load"]["budget"])
    stage.kube.create(pod("small", idle, cpu="1"))
    stage.admitted(stage.kube.create(job("large", large, cpu=int(0.8 * budget))))


def test_running_work_is_never_evicted_and_its_excess_is_reported(stage):
    team = stage.namespace()
    running = stage.kube.create(pod("long", team, cpu="80"))
    stage.shape_day_ahead()
    eventually(lambda: stage.status()["load"]["flexible"])
    load = stage.reaches("Shaping")["load"]
    assert (load["flexible"], load["overBudget"]) == (80, 80 - load["budget"])
    assert stage.limit(team) < 30
    assert "deletionTimestamp" not in stage.kube.get("Pod", "long", team)["metadata"]
    assert stage.kube.get("Pod", "long", team)["metadata"]["uid"] == running["metadata"]["uid"]


def test_requests_are_counted_as_the_quota_counts_them(stage):
    def container(name, cpu, **more):
        return {"name": name, "image": "none", "resources": {"requests": {"cpu": cpu}}} | more

    team = stage.namespace()
    stage.shape_day_ahead()
    sidecar = container("sidecar", "300m", restartPolicy="Always")
    shapes = [
        {"containers": [container("a", "1"), container("b", "250m")], "initContainers": [container("i", "1100m")]},
        {"containers": [container("a", "1")], "initContainers": [sidecar, container("i", "2")]},
        {"containers": [container("a", "1")], "initContainers": [container("i", "1200m"), sidecar]},
        {"containers": [{"name": "a", "image": "none", "resources": {"limits": {"cpu": "700m"}}}]},
    ]
    # Before 1.34 the API server drops a pod's own resources.
    if stage.kube.minor_version() >= 34:
        containers = [container("a", "1"), {"name": "b", "image": "none"}]
        shapes.append({"containers": containers, "resources": {"requests": {"cpu": "3"}}})
    counted = 0.0
    for number, shape in enumerate(shapes):
        bare, batch = pod(f"bare-{number}", team), job(f"job-{number}", team)
        bare["spec"] |= shape
        batch["spec"]["template"]["spec"] |= shape
        with pytest.raises(KubeError) as refusal:
            stage.kube.create(bare)
        counted += parse_quantity(re.search(r"requested: requests.cpu=(\w+)", refusal.value.message)[1])
        stage.kube.create(batch)
    eventually(lambda: stage.status()["load"]["held"] == pytest.approx(counted))


def test_system_namespaces_and_our_own_are_never_shaped(stage):
    team = stage.namespace()
    stage.add(stage.manifest() | {"spec": stage.manifest()["spec"] | {"flexible": {"namespaceSelector": {}}}})
    eventually(lambda: stage.quota(team))
    stage.reaches("Shaping")
    shaped = {q["metadata"]["namespace"] for q in stage.kube.list("ResourceQuota", labels="cics.dev/shaping")}
    assert team in shaped
    assert not shaped & {"kube-system", "kube-public", "kube-node-lease", stage.operator.namespace}


def test_the_older_of_two_that_select_the_same_pods_wins(stage):
    team, newer = stage.namespace(), f"{stage.name}-2"
    stage.shape()
    stage.shape(newer, phase="Unshaped")
    assert stage.quota(team) and not stage.quota(team, newer)
    assert stage.name in stage.condition("Overlapping", newer)["message"]
    assert newer in eventually(lambda: stage.condition("Overlapping")["message"])

    stage.kube.delete("ClusterShaping", stage.name)
    stage.reaches("Shaping", newer)
    eventually(lambda: stage.quota(team, newer) and not stage.quota(team))


def test_gpus_are_shaped_in_whole_units_beside_cpu(stage):
    teams, gpus = [stage.namespace() for _ in range(3)], f"{stage.name}-gpu"
    stage.shape()
    stage.shape(gpus, resource="nvidia.com/gpu", capacity="7")
    training = stage.kube.create(job("train", teams[0], cpu="0", extended={"nvidia.com/gpu": "3"}))
    assert "requests.nvidia.com/gpu=3" in stage.refusal(training)
    eventually(lambda: stage.status(gpus)["load"]["held"] == 3)
    assert not stage.condition("Overlapping", gpus)

    stage.jump_to_clean_hour()
    stage.admitted(training)
    limits = [stage.limit(team, gpus) for team in teams]
    assert all(limit.is_integer() for limit in limits) and sum(limits) <= 7
