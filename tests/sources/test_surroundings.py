"""Proxies, allowed hosts and corrected keys."""

import os

import pytest

from cics_operator.proxies import proxy_for
from cics_operator.sources.hosts import forbidden_host
from tests.support.objects import shaping_spec
from tests.support.providers import TOKEN

PROXY = "http://127.0.0.1:1"


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch


@pytest.mark.parametrize(
    ("url", "no_proxy", "direct"),
    [
        ("https://10.96.0.1", "example.test, 10.96.0.0/12", True),
        ("https://10.200.0.1", "10.96.0.0/12", False),
        ("https://[fd00::1]:6443", "fd00::/8", True),
        ("https://[fd00::1]:6443", "[fd00::1]:6443", True),
        ("https://[fd00::1]", "fd00::1", True),
        ("https://prometheus.monitoring.svc:9090", ".svc", True),
        ("https://prometheus.monitoring.svc.cluster.local.", "*.Cluster.Local", True),
        ("https://api.example.test", "example.test", True),
        ("https://badexample.test", "example.test", False),
        ("https://example.test:8443", "example.test:443", False),
        ("https://example.test", "example.test:443", True),
        ("https://example.test", "*", True),
        ("https://example.test", "", False),
        ("https://127.0.0.2", "", True),
    ],
)
def test_no_proxy_is_read_as_kubectl_reads_it(environment, url, no_proxy, direct):
    environment.setenv("HTTPS_PROXY", PROXY)
    environment.setenv("NO_PROXY", no_proxy)
    assert proxy_for(url) == (None if direct else PROXY)


def test_a_provider_is_reached_through_the_proxy(environment, bench, providers):
    environment.setenv("HTTP_PROXY", providers.url)
    readings = bench.start(carbon={"neso": {"url": "http://provider.test"}}).after()
    assert (readings.blocked, providers.requests[0].headers["host"]) == (None, "provider.test")


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://prometheus.monitoring.svc:9090/prefix", True),
        ("https://PROMETHEUS.monitoring.svc.:9090", True),
        ("https://prometheus.monitoring.svc:8080", False),
        ("https://carbon.test.elsewhere.test", False),
        ("https://elsewhere.test/carbon.test", False),
    ],
)
def test_every_address_of_a_spec_must_be_on_the_list(url, allowed):
    good = {"neso": {"url": "https://carbon.test"}}
    specs = (
        shaping_spec(carbon={"neso": {"url": url}}),
        shaping_spec(carbon=good, history={"prometheus": {"url": url}}),
        shaping_spec(carbon=good, slo={"guards": [{"name": "slo", "query": "up", "prometheus": {"url": url}}]}),
    )
    assert [forbidden_host(spec, ["carbon.test", "*.monitoring.svc:9090"]) is None for spec in specs] == [allowed] * 3
    assert [forbidden_host(spec, []) for spec in specs] == [None] * 3


def test_a_corrected_key_is_tried_within_seconds_and_the_next_try_is_known_until_then(bench, providers):
    bench.secrets["carbon"] = {"token": b"mistyped"}
    bench.start(carbon=providers.source("electricityMaps")).after()
    for _ in range(3):
        readings = bench.after(minutes=15)
    assert readings.carbon_retry_s == bench.now.timestamp() + 240
    assert bench.after(seconds=11).blocked and len(providers.requests) == 4

    bench.secrets["carbon"] = {"token": TOKEN.encode()}
    readings = bench.after(seconds=11)
    assert (readings.blocked, readings.carbon_retry_s) == (None, None)


def test_a_forecast_that_its_provider_overwrites_keeps_its_error(bench, providers):
    providers.intensity = lambda moment: 350 if moment < bench.now else 300
    bench.now = bench.now.replace(minute=0)
    bench.start(carbon=providers.source("energyCharts")).after()
    for _ in range(4):
        carbon = bench.after(hours=1).carbon
    past = range(bench.hour - 4, bench.hour)
    assert (carbon.actual.over(past) - carbon.forecast.over(past)).tolist() == [50] * 4
