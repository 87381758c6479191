"""The operator with outside data: a real Prometheus, a provider on loopback, ConfigMaps and the metrics API."""

import base64
import gzip
import json
import time
from datetime import timedelta

import numpy as np
import pytest

from tests.support.kube import condition, eventually, job, pod, priority_class
from tests.support.markets import Markets
from tests.support.prometheus import cluster_series, prometheus
from tests.support.providers import TOKEN, Answer, Providers
from tests.support.stage import DIRTY_HOURS, dirty_now, hour_start, table, zone_where_it_is


@pytest.fixture(scope="module")
def prometheus_url(tmp_path_factory):
    with prometheus(tmp_path_factory.mktemp("prometheus"), cluster_series(17, end_s=time.time() + 10 * 3600)) as url:
        yield url


def test_it_shapes_from_prometheus_and_a_provider_with_no_file(stage, prometheus_url):
    kube, now, team = stage.kube, stage.clock(), stage.namespace(name="batch")
    stage.add(priority_class("batch-low", -10))
    secret = {"name": "carbon", "namespace": stage.operator.namespace}
    kube.apply({"apiVersion": "v1", "kind": "Secret", "metadata": secret, "stringData": {"token": TOKEN}})
    kube.create(pod("api", stage.namespace(flexible=False), cpu="62"))
    with Providers(stage.clock) as providers:
        providers.intensity = lambda moment: dirty_now(now)[moment.hour]
        status = stage.shape(
            strategy="DayAhead",
            classes=["batch-low"],
            capacity="200",
            timeZone=zone_where_it_is(1, now),
            carbon=providers.source("electricityMaps"),
            history={"prometheus": {"url": prometheus_url}},
        )
        assert status["day"]["powerModel"] != "default"
        assert status["day"]["expected"] == pytest.approx(24 * 1.25 * (41 + 21), rel=0.05)
        batch = kube.create(job("train", team, cpu="5", priority_class="batch-low"))
        stage.refusal(batch)
        stage.jump_to_clean_hour()
        stage.admitted(batch)
    assert TOKEN not in json.dumps([stage.resource(), stage.events(), stage.operator.output()])


def test_work_goes_to_the_cheap_hour_of_a_live_price_and_is_still_shaped_when_that_fails(stage):
    team, now = stage.namespace(), stage.clock()
    with Markets(stage.clock) as markets:
        markets.price = lambda moment: dirty_now(now)[moment.hour] / 1000
        stage.shape(carbon={"typicalDay": [300] * 24}, price=markets.source("octopus"))
        eventually(lambda: markets.requests and stage.resource()["status"]["curve"][0]["flexible"] == 0)
        batch = stage.kube.create(job("train", team, cpu="5"))
        stage.refusal(batch)
        markets.fault = Answer(500)
        stage.operator.clock.advance(minutes=61)
        eventually(lambda: condition(stage.resource(), "Degraded")["reason"] == "PriceSourceFailing")
        assert stage.resource()["status"]["phase"] == "Shaping"
        stage.jump_to_clean_hour()
        stage.admitted(batch)


@pytest.mark.parametrize(("query", "reason"), [("vector(1)", "GuardFiring"), ("not ( promql", "GuardUnknown")])
def test_a_guard_that_fires_or_cannot_be_evaluated_pauses(stage, prometheus_url, query, reason):
    def guarded(expression):
        return {"guards": [{"name": "latency", "query": expression, "prometheus": {"url": prometheus_url}}]}

    team = stage.namespace()
    stage.shape(slo=guarded("vector(1) > 2"))
    assert stage.quota(team)
    assert stage.shape(slo=guarded(query), phase="Paused")["reason"] == reason
    assert stage.quota(team) is None


def test_a_carbon_file_is_followed_and_shaping_stops_when_it_runs_out(stage):
    def forecast(values):
        return table("time,carbon", hour_start(stage.clock()), zip(values))

    team, carbon = stage.namespace(), stage.file("time,carbon\nnoon,high\n")
    name = carbon["configMap"]["name"]
    assert name in stage.shape(carbon=carbon, phase="Unshaped")["message"]

    dirty = [600] * DIRTY_HOURS + [80] * 20
    stage.kube.patch("ConfigMap", name, {"data": {"data.csv": forecast(dirty)}}, stage.operator.namespace)
    stage.reaches("Shaping")
    batch = stage.kube.create(job("report", team, cpu="5"))
    stage.refusal(batch)
    stage.kube.patch("ConfigMap", name, {"data": {"data.csv": forecast(dirty[::-1])}}, stage.operator.namespace)
    stage.admitted(batch)

    stage.clock.advance(days=3)
    stage.reaches("Unshaped")
    assert stage.quota(team) is None
    assert stage.condition("Ready")["status"] == "False"


def test_usage_comes_from_the_metrics_api_where_it_is_served(stage):
    """metrics-server needs real kubelets, so a custom resource serves its path and its shape."""
    kube, team = stage.kube, stage.namespace()
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    definition = {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": "pods.metrics.k8s.io", "annotations": {"api-approved.kubernetes.io": "unapproved"}},
        "spec": {
            "group": "metrics.k8s.io",
            "scope": "Namespaced",
            "names": {"kind": "PodMetrics", "plural": "pods"},
            "versions": [{"name": "v1beta1", "served": True, "storage": True, "schema": schema}],
        },
    }
    kube.add_crds([stage.add(definition) and definition])
    kube.create(pod("work", team, cpu="8"))
    metadata, containers = {"name": "work", "namespace": team}, [{"name": "work", "usage": {"cpu": "2000000000n"}}]
    kube.create(
        {"apiVersion": "metrics.k8s.io/v1beta1", "kind": "PodMetrics", "metadata": metadata, "containers": containers}
    )
    stage.shape()

    def an_hour_is_stored():
        stage.jump_to(stage.clock() + timedelta(minutes=30))
        stored = kube.get("ConfigMap", f"cics-state-{stage.name}", stage.operator.namespace)["binaryData"]
        history = json.loads(gzip.decompress(base64.b64decode(stored["state.json.gz"])))["state"]["samples"]["history"]
        return np.frombuffer(base64.b64decode(history["flexible_usage"]["values"])).tolist()

    assert eventually(an_hour_is_stored)[-1] == pytest.approx(2)
