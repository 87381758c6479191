import shutil
import subprocess
import time

import pytest

from cics_operator.sources.guards import witness_of
from tests.support.prometheus import Series, prometheus
from tests.support.providers import Answer, Loopback


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    series = Series(time.time() - 3600, time.time() + 3600)
    series.gauge("latency_seconds", 0.2, service="a>b")
    series.gauge("queue_age_seconds", 7200)
    series.gauge("up", 0)
    with prometheus(tmp_path_factory.mktemp("prometheus"), series) as address:
        yield address


def guarded(bench, server, query, **fields):
    return bench.start(slo={"guards": [{"name": "slo", "query": query, "prometheus": server} | fields]})


def value(number, **extra):
    return Answer(200, {"status": "success", "data": {"resultType": "scalar", "result": [0, str(number)]}} | extra)


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("queue_age_seconds > 3600", "GuardFiring"),
        ("up == 0", "GuardFiring"),
        ("absent(misspelt)", "GuardFiring"),
        ("queue_age_seconds > bool 3600", "GuardFiring"),
        ("latency_seconds > 0.5", None),
        ('latency_seconds{service=~"a>b",job!="x"} >= 0.5 # was > 1', None),
        ("latency_seconds > 0.5 and on () queue_age_seconds > 1", None),
        ("latency_seconds > bool 0.5", None),
        ("scalar(up)", None),
        ("misspelt > 0.5", "GuardUnknown"),
        ("latency_seconds > on () misspelt", "GuardUnknown"),
        ("up / up > 0.5", "GuardUnknown"),
        ("scalar(misspelt)", "GuardUnknown"),
        ('ALERTS{alertstate="firing"}', "GuardUnknown"),
        ("latency_seconds >", "GuardUnknown"),
        ("latency_seconds[5m]", "GuardUnknown"),
    ],
)
def test_a_guard_is_healthy_only_if_its_series_exist_and_do_not_fire(bench, url, query, reason):
    pause = guarded(bench, {"url": url}, query).after().pause
    assert (pause and pause.reason) == reason


@pytest.mark.parametrize(("witness", "paused"), [("up", False), ("misspelt", True)])
def test_a_witness_vouches_for_an_empty_result(bench, url, witness, paused):
    assert bool(guarded(bench, {"url": url}, "ALERTS", witness=witness).after().pause) == paused


def test_only_comparisons_between_values_become_sums():
    assert witness_of('a{b!="}>"} != 1 or c <= bool 2') == 'a{b!="}>"} + 1 or c <= bool 2'
    assert witness_of('a{b!="c"}') is None


def test_a_guard_uses_the_history_server_by_default(bench, url):
    slo = {"guards": [{"name": "slo", "query": "latency_seconds > 0.5"}]}
    assert bench.start(slo=slo, history={"prometheus": {"url": url, "lookback": "1h"}}).after().pause is None


def test_a_guard_is_not_healthy_before_it_is_evaluated(bench, url):
    readings = guarded(bench, {"url": url}, "latency_seconds > 0.5").readings()
    assert not readings.ready and readings.pause.reason == "GuardUnknown"


def test_a_pause_outlasts_the_firing_and_then_ends(bench):
    with Loopback(lambda _: value(1)) as server:
        firing = guarded(bench, {"url": server.url}, "alarm").after().pause
        server.fault = value(0)
        assert bench.after(seconds=10).pause == firing and len(server.requests) == 1
        assert bench.after(minutes=4).pause == firing
        assert bench.after(minutes=1).pause is None


@pytest.mark.parametrize("remark", ["PromQL info: metric might not be a counter", "PromQL warning: bad bucket label"])
def test_a_remark_on_the_query_is_no_missing_data(bench, remark):
    with Loopback(lambda _: value(0, warnings=[remark], infos=[remark], isPartial=False)) as server:
        assert guarded(bench, {"url": server.url}, "alarm").after().pause is None


@pytest.mark.parametrize(
    "fault",
    [Answer(500), Answer(200, b"<html>"), value(0, warnings=["PromQL info: x", "partial"]), value(0, isPartial=True)],
)
def test_a_failing_server_pauses_until_it_recovers(bench, fault):
    with Loopback(lambda _: value(0)) as server:
        assert guarded(bench, {"url": server.url}, "alarm").after().pause is None
        server.fault = fault
        assert bench.after(seconds=30).pause.reason == "GuardUnknown"
        server.fault = None
        assert bench.after(seconds=30).pause is None


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_a_private_certificate_is_trusted_only_with_its_bundle(bench, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=prometheus -addext"
    arguments = [*request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(arguments, check=True, capture_output=True)
    bench.secrets["ca"] = {"ca.crt": certificate.read_bytes(), "junk": b"junk"}
    with prometheus(tmp_path, web_config=f"tls_server_config: {{cert_file: {certificate}, key_file: {key}}}") as url:

        def pause(**fields):
            return guarded(bench, {"url": url} | fields, "vector(0)").after().pause

        assert pause(caSecret={"name": "ca", "key": "ca.crt"}) is None
        assert "not trusted" in pause().message
        assert "no PEM certificate" in pause(caSecret={"name": "ca", "key": "junk"}).message
