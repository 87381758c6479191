"""The product's main job, from `kubectl apply` to a finished Job and on to a breach."""

import csv
import os
from collections import namedtuple
from datetime import timedelta

import pytest

from cics_operator.cluster.pods import parse_pod
from cics_operator.cluster.pods import request as pod_request
from tests.support.kube import condition, eventually, job, pod, priority_class, unique
from tests.support.stage import LONG_ENOUGH_TO_SEE_S, dirty_now, generated_history, hour_start, table, zone_where_it_is

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
LOCAL_HOUR = 1
KIND_SYSTEM_CORES = 0.95
Day = namedtuple("Day", "history carbon capacity services surges")


def generated_day(request, stage):
    """Small enough for kind on a two-core runner, whose own pods take about half of it."""
    if not os.environ.get("CICS_TEST_CONTEXT"):
        stand_in = stage.kube.create(pod("system", stage.namespace(flexible=False), cpu=KIND_SYSTEM_CORES))["metadata"]
        eventually(lambda: stage.kube.get("Pod", "system", stand_in["namespace"])["status"]["phase"] == "Running")
    pods = map(parse_pod, stage.kube.list("Pod", fields="status.phase=Running"))
    system, now, surges = sum(pod_request(each.shape, "cpu") for each in pods), stage.clock(), (0.2, 0.7)
    assert KIND_SYSTEM_CORES + sum(surges) < 2
    carbon = zip(dirty_now(now.replace(hour=LOCAL_HOUR)) * 12)
    return Day(generated_history(now, system, 0.1), carbon, system + 2, services=0, surges=surges)


def recorded_day(request, stage):
    """A Borg cell in May 2019 on California's grid from 10 June 2024, both beginning at local midnight."""
    data = request.getfixturevalue("shared_data") / "data"
    with (data / "load/google-2019-cell-d.csv").open() as file:
        load = [(row["inflexible_usage"], row["flexible_usage"]) for row in csv.DictReader(file)][: LOCAL_HOUR - 24]
    with (data / "carbon/electricitymaps-US-CAL-CISO-2024.csv").open(encoding="utf-8") as file:
        carbon = [(row[5],) for row in csv.reader(file)][1 + 161 * 24 + 7 :][: 12 * 24]
    history = table("time,inflexible_usage,flexible_usage", hour_start(stage.clock()) - len(load) * HOUR, load)
    return Day(history, carbon, 6449, services=round(1.2 * float(load[-24][0])), surges=(1500, 3500))


@pytest.mark.parametrize("day", [pytest.param(generated_day, marks=pytest.mark.portable), recorded_day])
def test_a_job_waits_out_a_dirty_hour_and_a_breach_lifts_the_limits(request, stage, day):
    day, kube, began = day(request, stage), stage.kube, hour_start(stage.clock())
    low, high = (stage.add(priority_class(unique("class"), value))["metadata"]["name"] for value in (-10, 10))
    team, services = stage.namespace(), stage.namespace(flexible=False)
    kube.create(pod("services", services, cpu=day.services))
    curve = stage.shape(
        strategy="DayAhead",
        classes=[low],
        capacity=f"{day.capacity:.3f}",
        timeZone=zone_where_it_is(LOCAL_HOUR, began),
        history=stage.file(day.history),
        carbon=stage.file(table("time,carbon", began - LOCAL_HOUR * HOUR, day.carbon)),
    )["curve"]
    assert [hour["start"] for hour in curve] == [f"{began + n * HOUR:%FT%TZ}" for n in range(24 - LOCAL_HOUR)]
    cleanest = min(range(len(curve)), key=lambda n: curve[n]["carbon"])
    assert curve[0]["flexible"] < 0.08 < curve[cleanest]["flexible"]

    batch = kube.create(job("report", team, cpu="80m", priority_class=low, seconds=1))
    assert "exceeded quota" in stage.refusal(batch)
    kube.create(pod("urgent", team, cpu="150m", priority_class=high, seconds=1))
    eventually(lambda: stage.status()["load"]["held"] == 0.08)
    assert kube.pods_of(batch) == []

    stage.jump_to(began + cleanest * HOUR)
    stage.admitted(batch)
    eventually(lambda: condition(kube.get("Job", "report", team), "Complete"))

    # One step up is learnt overnight, so demand has to outrun the forecast twice. Half a day's samples stand for it.
    midnight = began + (24 - LOCAL_HOUR) * HOUR
    for days, cores in enumerate(day.surges):
        kube.create(pod(f"surge-{days}", services, cpu=cores))
        eventually(lambda: all(each["spec"].get("nodeName") for each in kube.list("Pod", services)))
        for hour in range(14):
            stage.jump_to(midnight + days * DAY + hour * HOUR)
        stage.reaches("Shaping")
    stage.jump_to(midnight + 2 * DAY)
    status = stage.reaches("Paused")
    assert stage.quota(team) is None
    assert condition({"status": status}, "Paused")["reason"] == "SloBreached"
    events = eventually(lambda: [e for e in stage.events() if e["reason"] == "Paused"])
    assert [(e["type"], "SloBreached" in e["message"]) for e in events] == [("Warning", True)]
    assert [event["reason"] for event in stage.events()].count("Shaping") == 1

    # Were the operator still to see these pods, the next test's small cluster would begin full.
    kube.request("DELETE", f"/api/v1/namespaces/{services}/pods", gracePeriodSeconds=0)
    eventually(lambda: stage.status()["load"]["inflexible"] < 50)


@pytest.mark.portable
def test_adaptive_shapes_from_its_first_hour_and_accounts_for_the_saving(stage):
    team = stage.namespace()
    assert len(stage.shape()["curve"]) >= 24
    batch = stage.kube.create(job("report", team, cpu="200m", seconds=LONG_ENOUGH_TO_SEE_S))
    stage.refusal(batch)
    eventually(lambda: stage.status()["tenants"][0]["held"] == 0.2)
    assert stage.kube.pods_of(batch) == []

    stage.jump_to_clean_hour()
    stage.admitted(batch)
    eventually(lambda: condition(stage.kube.get("Job", "report", team), "Complete"))
    # From 600 g/kWh to 80.
    eventually(lambda: stage.status()["savings"]["savedPct"] == pytest.approx(100 * 520 / 600, abs=1))
    assert stage.operator.metric("cics_saved_ratio", shaping=stage.name, basis="observed") > 0.8
