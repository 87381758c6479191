"""PowerLimits on the real control plane, under the chart's own accounts, and with a real Prometheus as the meter."""

import os
import subprocess
import sys
from datetime import timedelta

import pytest

from tests.support.chart import NAMESPACE, install_rights
from tests.support.control_plane import ControlPlane
from tests.support.kube import annotated, condition, eventually, job, unique
from tests.support.kueue import QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue
from tests.support.power import Meter, power_limit
from tests.support.prometheus import prometheus
from tests.support.rig import Rig
from tests.support.stage import Stage
from tests.support.workloads import deployment

pytestmark = [pytest.mark.cluster, pytest.mark.long]
FLAT, MINUTE = {"typicalDay": [300] * 24}, timedelta(minutes=1)
# The default model of 100 cores: 200 W idle, and 20 W for each of these Jobs.
CORES = "4"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ControlPlane() as plane, running_kueue(plane):
        plane.kube.add_node("large", "1000")
        plane.kube.apply(resource_flavor())
        install_rights(plane, {"schedulingGates": {"enabled": True}, "pausing": {"enabled": True}})
        with Rig(plane, tmp_path_factory.mktemp("cics"), NAMESPACE, is_chart_installed=True) as running:
            running.operator.wait_until_leading()
            yield running


@pytest.fixture
def stage(rig):
    rig.next_hour()
    eventually(lambda: not rig.kube.list("Pod", fields="status.phase=Running"))
    with Stage(rig.kube, rig.operator, rig.plane) as stage:
        yield stage
    assert "Traceback" not in rig.operator.output()


def submitted(stage, team, count, *, name="train", notes=None, **options):
    notes = {"pausable": "true", "expected_duration": "20h"} | (notes or {})
    return [stage.kube.create(annotated(job(f"{name}-{n}", team, CORES, **options), **notes)) for n in range(count)]


def running(stage, jobs):
    """How many of these run, after their controller has been woken."""
    for each in jobs:
        stage.kube.wake(each)
    return sum(pod["status"]["phase"] == "Running" for each in jobs for pod in stage.kube.pods_of(each))


def settles_at(stage, jobs, count):
    eventually(lambda: running(stage, jobs) == count, interval=0.5)


def limited(stage, watts, from_minutes=0, until_minutes=50, **spec):
    now = stage.clock()
    target = {} if "campus" in spec else {"shaping": stage.name}
    stage.add(
        power_limit(stage.name, now + from_minutes * MINUTE, now + until_minutes * MINUTE, watts, **target | spec)
    )
    return now


def shows(stage, **wanted):
    """The limit, once its status has these fields."""

    def check():
        resource = stage.kube.get("PowerLimit", stage.name)
        status = resource["status"]
        assert {name: status.get(name) for name in wanted} == wanted, status
        assert status["observedGeneration"] == resource["metadata"]["generation"]
        return resource

    return eventually(check)


def all_complete(stage, jobs):
    settles_at(stage, jobs, len(jobs))
    for each in jobs:
        stage.plane.kubelet.finish(stage.running(each)[0])
    team = jobs[0]["metadata"]["namespace"]
    eventually(lambda: sum(each["status"].get("succeeded", 0) for each in stage.kube.list("Job", team)) == len(jobs))


def test_a_metered_limit_at_ten_minutes_notice_is_met_by_pausing_across_a_restart(rig, stage, tmp_path):
    team = stage.namespace()
    with (
        Meter(stage.kube, team, idle_watts=260, watts_per_core=6) as meter,
        prometheus(tmp_path, scrape=meter.address) as url,
    ):
        history = {"prometheus": {"url": url, "lookback": "1h", "queries": {"power": "site_watts"}}}
        stage.shape(carbon=FLAT, enforcement="SchedulingGate", history=history)
        stage.kube.create(deployment("web", team, cpu="2"))
        jobs = submitted(stage, team, 6, backoffLimit=0)
        settles_at(stage, jobs, 6)
        eventually(lambda: stage.status()["power"]["sheddable"] == {"tenMinutes": 120, "twoHours": 120})
        (service,) = stage.kube.list("Pod", team, labels="app=web")
        eventually(lambda: meter.readings[-2:] == [416, 416], 30)

        # The model says 330 W, and would pause nothing.
        began = limited(stage, 360, 10, 14)
        shows(stage, phase="Upcoming", met=True, basis="Measured")
        assert running(stage, jobs) == 6 and "PowerLimit" in rig.cics("status")
        stage.clock.set(began + 8 * MINUTE)
        settles_at(stage, jobs, 3)
        eventually(lambda: meter.readings[-2:] == [344, 344])
        stage.clock.set(began + 10 * MINUTE)
        first = len(meter.readings)
        shows(stage, phase="Active", peakWatts=344)
        waiting = next(each for each in jobs if not stage.kube.pods_of(each))
        assert stage.why(f"job/{waiting['metadata']['name']}", team)["reason"] == "PowerLimit"

        rig.restart()
        stage.jump_to(began + 12 * MINUTE)
        eventually(lambda: len(shows(stage)["status"]["samples"]) > 1)
        assert max(meter.readings[first:]) == 344
        stage.clock.set(began + 14 * MINUTE)
        shows(stage, phase="Ended", met=True, peakWatts=344, basis="Measured")
        all_complete(stage, jobs)
    assert stage.kube.get("Pod", service["metadata"]["name"], team)["status"]["phase"] == "Running"
    rig.cics("report", "--out", tmp_path / "report.html")
    assert "1 of 1 were met" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("enforcer", ["Quota", "Kueue"])
def test_a_firm_limit_pauses_and_holds_due_work_while_the_carbon_source_is_down(stage, enforcer):
    team, spec, options = stage.namespace(), {}, {}
    if enforcer == "Kueue":
        stage.kube.create(cluster_queue(queue := unique("queue"), 50))
        stage.kube.create(local_queue("main", team, queue))
        spec, options = {"kueue": {"clusterQueues": [queue]}}, {"labels": {QUEUE_LABEL: "main"}}
    jobs = submitted(stage, team, 3, **options)
    settles_at(stage, jobs, 3)
    stage.plane.kubelet.slow_to_stop |= {stage.kube.pods_of(each)[0]["metadata"]["name"] for each in jobs}
    stage.shape(phase="Unshaped", carbon={"configMap": {"name": "missing", "key": "data.csv"}}, **spec)

    limited(stage, 245, firm=True)
    eventually(lambda: stage.status()["load"]["held"] == 4 and stage.status()["power"]["holdsWork"])
    stage.jump_to(stage.clock() + MINUTE / 6)
    stage.plane.kubelet.slow_to_stop.clear()
    settles_at(stage, jobs, 2)
    assert sum(each["spec"]["suspend"] for each in stage.kube.list("Job", team)) == 1

    urgent = submitted(stage, team, 1, name="urgent", notes={"max_delay": "0", "pausable": "false"}, pods=3, **options)
    shows(stage, phase="Active", late=12, basis="Modelled", met=False, peakWatts=260)
    assert running(stage, urgent) == 0
    eventually(lambda: stage.why("job/urgent-0", team)["reason"] == "PowerLimit")

    stage.kube.patch("PowerLimit", stage.name, {"spec": {"watts": 262}})
    settles_at(stage, jobs + urgent, 3)
    stage.kube.delete("PowerLimit", stage.name)
    settles_at(stage, jobs + urgent, 6)
    eventually(lambda: "holdsWork" not in stage.status()["power"] and not stage.quota(team))


def test_what_a_dead_operator_paused_is_resumed_and_the_status_claims_nothing(rig, stage):
    team = stage.namespace()
    stage.shape(carbon=FLAT)
    jobs = submitted(stage, team, 2)
    settles_at(stage, jobs, 2)
    began = limited(stage, 205, 1, 30, firm=True)
    settles_at(stage, jobs, 0)
    stage.clock.set(began + MINUTE)
    shows(stage, phase="Active", met=True)

    stage.operator.stop()
    environment = os.environ | {"KUBECONFIG": str(rig.release_kubeconfig)}
    subprocess.run([sys.executable, "-m", "cics_operator", "release", "--expired"], env=environment, check=True)
    all_complete(stage, jobs)
    stage.clock.set(began + 31 * MINUTE)
    rig.restart()
    assert condition(shows(stage, phase="Ended", met=None), "Met")["reason"] == "NotObserved"


def test_a_limit_says_beforehand_what_can_be_met_and_whether_it_has_a_target(stage):
    team = stage.namespace()
    limited(stage, 210, 30)
    assert condition(shows(stage, phase="Upcoming"), "Ready")["reason"] == "UnknownTarget"
    jobs = submitted(stage, team, 2, notes={"pausable": "false"})
    settles_at(stage, jobs, 2)
    stage.shape(carbon=FLAT)
    resource = shows(stage, met=False, expectedWatts=240)
    assert "240 W" in condition(resource, "Met")["message"] and condition(resource, "Ready")["status"] == "True"
    assert stage.operator.metric("cics_power_limit_expected_watts", power_limit=stage.name) == 240

    stage.annotate("cics.dev/paused-until", "2999-01-01T00:00:00Z")
    eventually(lambda: condition(shows(stage), "Ready")["reason"] == "NotEnforced")


def test_a_cap_pauses_what_it_can_and_has_a_condition_while_it_is_passed(stage):
    team = stage.namespace()
    pausable, fixed = submitted(stage, team, 2), submitted(stage, team, 2, name="fixed", notes={"pausable": "false"})
    settles_at(stage, pausable + fixed, 4)
    stage.shape(carbon=FLAT, power={"capWatts": 225})
    settles_at(stage, pausable, 0)
    eventually(lambda: "240 W" in stage.condition("OverPowerCap")["message"])
    assert running(stage, fixed) == 2 and stage.operator.metric("cics_over_power_cap", shaping=stage.name) == 1
    for each in fixed:
        stage.plane.kubelet.finish(stage.running(each)[0])
    settles_at(stage, pausable, 1)
    eventually(lambda: not stage.condition("OverPowerCap"))


def test_a_campus_shares_a_limit_by_what_each_member_can_stop(stage):
    jobs = {}
    for pool, pausable in (("one", "true"), ("two", "false")):
        team = stage.namespace(flexible=False)
        stage.kube.patch("Namespace", team, {"metadata": {"labels": {"pool": f"{stage.name}-{pool}"}}})
        stage.node("100", {"pool": pool})
        batch = [annotated(job(f"j{n}", team, CORES), pausable=pausable, expected_duration="20h") for n in range(3)]
        for each in batch:
            each["spec"]["template"]["spec"]["nodeSelector"] = {"pool": pool}
        jobs[pool] = list(map(stage.kube.create, batch))
        settles_at(stage, jobs[pool], 3)
        stage.shape(
            f"{stage.name}-{pool}",
            carbon=FLAT,
            labels={"campus": stage.name},
            enforcement="SchedulingGate",
            nodeSelector={"matchLabels": {"pool": pool}},
            flexible={"namespaceSelector": {"matchLabels": {"pool": f"{stage.name}-{pool}"}}},
        )
    spec = {"selector": {"matchLabels": {"campus": stage.name}}, "contractWatts": 1e4, "rollout": {"soak": "0s"}}
    stage.add({"apiVersion": "cics.dev/v1alpha1", "kind": "Campus", "metadata": {"name": stage.name}, "spec": spec})

    began = limited(stage, 490, 1, campus=stage.name)
    settles_at(stage, jobs["one"], 1)
    stage.clock.set(began + MINUTE)
    status = shows(stage, phase="Active", met=True, peakWatts=480)["status"]
    assert sum(each["watts"] for each in status["shares"]) == pytest.approx(490, abs=0.01)
    assert (running(stage, jobs["one"]), running(stage, jobs["two"])) == (1, 3)
