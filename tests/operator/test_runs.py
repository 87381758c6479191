"""A Job's waves, retries and evictions under the real Job controller."""

from datetime import datetime, timedelta

import pytest

from tests.support.kube import annotated, condition, eventually, job


def let_in_by(stage):
    return datetime.fromisoformat(eventually(lambda: stage.status()["tenants"][0]["letInBy"]))


def running_pod(stage, batch):
    return eventually(lambda: [p for p in stage.kube.pods_of(batch) if p["status"]["phase"] == "Running"])[0]


def test_later_waves_of_a_job_that_has_used_its_delay_follow_at_once_even_across_a_restart(stage):
    team = stage.namespace()
    stage.shape_day_ahead(slo={"maxDelay": "4h"})
    waves = stage.kube.create(job("waves", team, completions=4))
    stage.refusal(waves)
    stage.jump_to(let_in_by(stage) + timedelta(seconds=1))
    stage.admitted(waves)
    for wave in range(4):
        if wave == 2:
            stage.operator.stop(grace_seconds=30)
            stage.operator.start()
            stage.operator.wait_until_leading()
            stage.jump_to(stage.clock() + timedelta(minutes=1))
        stage.plane.kubelet.finish(running_pod(stage, waves))
    eventually(lambda: condition(stage.kube.get("Job", "waves", team), "Complete"))
    eventually(lambda: stage.limit(team) == 0)


def test_a_later_wave_has_only_what_is_left_of_the_delay_even_after_a_crash(stage):
    team, began = stage.namespace(), stage.clock()
    stage.shape()
    waves = stage.kube.create(job("waves", team, completions=2))
    stage.refusal(waves)
    first = let_in_by(stage)
    stage.jump_to_clean_hour()
    stage.admitted(waves)
    running, admitted = running_pod(stage, waves), stage.clock()
    eventually(lambda: stage.status()["load"]["flexible"] == 1)

    stage.jump_to(began + timedelta(hours=24))
    eventually(lambda: stage.limit(team) == 0)
    stage.plane.kubelet.finish(running)
    expected = pytest.approx((first + (stage.clock() - admitted)).timestamp(), abs=30)
    assert let_in_by(stage).timestamp() == expected
    assert stage.status()["tenants"][0]["longestHeld"] == f"Job {team}/waves"

    stage.operator.stop()
    stage.kube.delete("Lease", "cics", stage.operator.namespace)
    stage.operator.start()
    stage.jump_to(stage.clock() + timedelta(hours=1))
    assert let_in_by(stage).timestamp() == expected


def test_a_pod_stuck_terminating_is_replaced_and_leaves_the_load_while_its_neighbour_waits(stage):
    team, node = stage.namespace(), stage.node("4")
    train = job("train", team, cpu="2")
    train["spec"]["template"]["spec"]["nodeSelector"] = {"kubernetes.io/hostname": node}
    first = running_pod(stage, stage.kube.create(train))["metadata"]["name"]
    stage.shape()
    neighbour = stage.kube.create(job("neighbour", team, cpu="8"))
    eventually(lambda: stage.status()["load"]["held"] == 8)

    stage.plane.kubelet.lost_nodes.add(node)
    try:
        stage.kube.delete("Pod", first, team)
        eventually(lambda: len(stage.kube.pods_of(train)) == 2)
        eventually(lambda: stage.status()["load"]["flexible"] == 2 and stage.limit(team) == 0)
    finally:
        stage.plane.kubelet.lost_nodes.discard(node)
    assert stage.kube.pods_of(neighbour) == []


def test_a_job_in_its_back_off_is_named_and_not_held_and_then_retries_in_a_dirty_hour(stage):
    team = stage.namespace()
    flaky = stage.kube.create(job("flaky", team))
    running = running_pod(stage, flaky)
    stage.shape()
    stage.plane.kubelet.finish(running, "Failed")
    assert f"Job {team}/flaky is in its back-off" in eventually(lambda: stage.condition("WorkloadsAtRisk")["message"])
    assert (stage.status()["load"]["held"], stage.limit(team)) == (0, 0)
    eventually(lambda: len(stage.kube.pods_of(flaky)) == 2)


@pytest.mark.parametrize("mark", [{"helm.sh/hook": "pre-install,pre-upgrade"}, {"argocd.argoproj.io/hook": "PreSync"}])
def test_a_deploy_hook_starts_at_once_and_lets_nothing_larger_in(stage, mark):
    team = stage.namespace()
    stage.shape()
    patient, hook = stage.kube.create(job("patient", team, cpu="2")), job("migrate", team, cpu="100m", seconds=1)
    hook["metadata"]["annotations"] = mark
    stage.kube.create(hook)
    eventually(lambda: condition(stage.kube.get("Job", "migrate", team), "Complete"), seconds=30)
    assert stage.kube.pods_of(patient) == []


def test_each_quota_says_when_its_own_namespace_next_gets_room(stage):
    hurried, patient = stage.namespace(), stage.namespace()
    clean = datetime.fromisoformat(stage.shape()["nextIncrease"])
    stage.kube.create(job("a", patient))
    stage.kube.create(job("a", hurried, activeDeadlineSeconds=30 * 3600))

    def rises():
        notes = (stage.quota(team)["metadata"]["annotations"] for team in (hurried, patient))
        return [datetime.fromisoformat(note["cics.dev/next-increase"]) for note in notes]

    eventually(lambda: rises()[0] < clean - timedelta(hours=1) and rises()[1] == clean)


def test_an_urgent_job_opens_its_own_namespace_and_why_explains_the_one_that_waits(stage):
    calm, hurried = stage.namespace(), stage.namespace()
    stage.shape()
    stage.refusal(stage.kube.create(job("patient", calm)))
    stage.admitted(stage.kube.create(annotated(job("urgent", hurried), max_delay="0")))
    soon = stage.kube.create(annotated(job("soon", hurried), max_delay="2h"))
    stage.refusal(soon)
    viewer = stage.viewer(calm)
    why = eventually(lambda: (answer := stage.why("job/patient", calm, viewer))["latestStart"] and answer)
    assert (why["held"], why["reason"]) == (True, "CleanerHour")
    assert f"{stage.clock():%FT%TZ}" < why["plannedStart"] < why["latestStart"]
    assert stage.why("job/urgent", hurried)["held"] is False
    stage.clock.advance(minutes=95)
    stage.admitted(soon)
    assert stage.limit(calm) == 0
