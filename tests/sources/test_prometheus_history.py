import asyncio
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import replace

import numpy as np
import pytest

from cics_engine.model.history import KEPT_HOURS
from tests.support.feeds import NOW, STORED, Bench, reasons
from tests.support.prometheus import (
    IDLE_WATTS,
    RESERVED_RATIO,
    WATTS_PER_CORE,
    Series,
    batch_cores,
    cluster_series,
    prometheus,
    service_cores,
)
from tests.support.providers import PASSWORD, TOKEN, Answer, Loopback

NOW_S, DAY_S = NOW.timestamp(), 86400
CLASSES = {"namespaceSelector": {}, "priorityClasses": ["batch-low"]}
NOTHING = Answer(200, {"status": "success", "data": {"resultType": "matrix", "result": []}})


def small_cluster(name, start_s=NOW_S - DAY_S, end_s=NOW_S):
    series = Series(start_s, end_s, cluster=name)
    series.pod("web", "api", 6)
    series.pod("batch", "train", 2, node="node-b")
    return series


def other_clusters():
    zeros, half, many, gpus = (small_cluster(name) for name in ("zeros", "half", "many", "gpus"))
    for series, watts in ((zeros, (0, 0)), (half, (0, 120)), (many, (50, 50))):
        for node, value in zip(("node-a", "node-b"), watts, strict=True):
            series.counter("kepler_node_cpu_joules_total", value, node_name=node, zone="package")
    for number in range(14):
        many.pod("web", f"api-{number}", 1, node=f"node-{number}")
        many.counter("kepler_node_cpu_joules_total", 50, node_name=f"node-{number}", zone="package")
    many.counter("kepler_node_package_joules_total", 50, instance="node-a", mode="dynamic")
    many.gauge("pdu_watts", 700)
    brief = Series(NOW_S - 3 * 3600, NOW_S - 2 * 3600, cluster="gpus")
    request = {"namespace": "batch", "pod": "train", "container": "main", "node": "node-b"}
    brief.gauge("kube_pod_container_resource_requests", 4, **request, resource="nvidia_com_gpu")
    outage = [small_cluster("outage", end_s=NOW_S - 12 * 3600), small_cluster("outage", start_s=NOW_S - 6 * 3600)]
    return [zeros, half, many, gpus, brief, *outage]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    main = cluster_series(days=18, end_s=NOW_S + 2 * DAY_S, cluster="prod")
    with prometheus(tmp_path_factory.mktemp("prometheus"), main, *other_clusters()) as address:
        yield address


@pytest.fixture
def front(url):
    """Passes requests on to the real server, unless a test makes it fail."""

    def forward(request):
        try:
            with urllib.request.urlopen(url + request.path, urllib.parse.urlencode(request.query).encode()) as reply:
                return Answer(200, reply.read())
        except urllib.error.HTTPError as error:
            return Answer(error.code, error.read())

    with Loopback(forward) as server:
        yield server


def source(url, cluster="prod", **fields):
    return {"prometheus": {"url": url, "matchers": [f'cluster="{cluster}"'], "lookback": "48h"} | fields}


@pytest.fixture(scope="module")
def backfilled(url):
    bench = Bench().start(flexible=CLASSES, history=source(url, lookback="3024h"))
    return bench.after(), np.arange(bench.hour - 15 * 24, bench.hour)


def over(series, hours):
    return series.over(range(hours[0], hours[-1] + 1))


def test_weeks_of_load_are_split_by_class_and_nothing_is_counted_twice(backfilled):
    readings, hours = backfilled
    history = readings.imported
    assert readings.ready and readings.problems == ()
    assert history.hours.stop == hours[-1] + 1
    for usage, reserved, truth in (
        (history.flexible_usage, history.flexible_reserved, batch_cores(hours)),
        (history.inflexible_usage, history.inflexible_reserved, service_cores(hours) + 1),
    ):
        np.testing.assert_allclose(over(usage, hours), truth, rtol=0.01)
        np.testing.assert_allclose(over(reserved, hours), truth * RESERVED_RATIO, rtol=0.01)


def test_old_and_new_kepler_give_each_nodes_power_without_overlapping_zones(backfilled):
    history, hours = backfilled[0].imported, backfilled[1][-7 * 24 :]
    cores = {"node-a": service_cores(hours) + 1, "node-b": batch_cores(hours)}
    assert history.domains.keys() == cores.keys()
    for node, used in cores.items():
        np.testing.assert_allclose(over(history.domains[node].usage, hours), used, rtol=0.01)
        np.testing.assert_allclose(
            over(history.domains[node].watts, hours), IDLE_WATTS + WATTS_PER_CORE * used, rtol=0.01
        )
    whole = 2 * IDLE_WATTS + WATTS_PER_CORE * sum(cores.values())
    np.testing.assert_allclose(over(history.power_watts, hours), whole, rtol=0.01)


@pytest.mark.parametrize(
    ("cluster", "problems"), [("gpus", []), ("zeros", ["PowerNotMeasured"]), ("half", ["PowerNotMeasured"])]
)
def test_absent_zero_or_partial_power_is_left_to_the_default_curve(bench, url, cluster, problems):
    readings = bench.start(history=source(url, cluster)).after()
    assert readings.imported.flexible_usage.at(bench.hour - 1) == pytest.approx(2)
    assert not readings.imported.power_watts and not readings.imported.domains
    assert reasons(readings) == problems


def test_many_domains_are_merged_and_still_add_up(bench, url):
    history = bench.start(history=source(url, "many")).after().imported
    assert len(history.domains) == 10
    assert sum(d.watts.at(bench.hour - 1) for d in history.domains.values()) == pytest.approx(16 * 50)
    assert sum(d.usage.at(bench.hour - 1) for d in history.domains.values()) == pytest.approx(22)
    assert history.power_watts.at(bench.hour - 1) == pytest.approx(16 * 50)


def test_queries_can_be_replaced(bench, url):
    queries = {
        "power": "pdu_watts{$matchers} # one meter",
        "usage": 'label_replace(vector(7), "namespace", "batch", "", "")',
    }
    history = bench.start(history=source(url, "many", queries=queries)).after().imported
    assert [s.at(bench.hour - 1) for s in (history.power_watts, history.flexible_usage, history.inflexible_usage)] == [
        700,
        7,
        0,
    ]


def test_a_broken_power_query_costs_no_load(bench, url):
    readings = bench.start(history=source(url, queries={"power": "sum("})).after()
    assert len(readings.imported.flexible_usage) == 48
    assert reasons(readings) == ["PowerNotMeasured"] and "parse error" in readings.problems[0].message


def test_an_outage_of_monitoring_is_a_gap_and_not_zero_load(bench, url):
    usage = bench.start(history=source(url, "outage")).after().imported.flexible_usage
    assert np.isnan(usage.over(range(bench.hour - 11, bench.hour - 6))).all()
    assert np.nanmin(usage.values) == pytest.approx(2, rel=0.1)


def test_hours_without_gpu_pods_are_zero_and_not_a_gap(bench, url):
    history = bench.start(resource="nvidia.com/gpu", history=source(url, "gpus")).after().imported
    assert history.flexible_reserved.over(range(bench.hour - 5, bench.hour - 2)).tolist() == [0, 0, 4]
    assert not history.flexible_usage


def test_a_server_without_the_series_is_reported(bench, url):
    readings = bench.start(history=source(url, "misspelt")).after()
    assert readings.imported is None and reasons(readings) == ["PrometheusEmpty"]


def test_history_outlives_retention_and_a_restart_and_only_new_hours_are_read(bench, front):
    first = bench.start(history=source(front.url)).after()
    assert bench.after(minutes=20).imported is first.imported
    front.fault = lambda request: NOTHING if float(request.query["end"]) < NOW_S else None
    front.requests.clear()
    assert bench.restart().readings().ready
    later = bench.after(hours=30)
    assert later.imported.hours == range(first.imported.hours.start, bench.hour)
    assert not np.isnan(later.imported.flexible_usage.values).any()
    assert later.imported_revision == first.imported_revision
    assert min(float(request.query["start"]) for request in front.requests) > NOW_S - 2 * 3600


def test_another_source_discards_what_was_kept(bench, url):
    first = bench.start(history=source(url)).after()
    assert bench.restart(history=source(url, lookback="24h")).readings().imported is not None
    changed = bench.restart(history=source(url, "zeros")).readings()
    assert changed.imported is None and not changed.ready and changed.imported_revision != first.imported_revision


def test_selecting_a_namespace_that_had_load_reads_the_past_again(bench, url):
    bench.namespaces = set()
    first = bench.start(history=source(url, "zeros")).after()
    assert first.imported.flexible_usage.at(bench.hour - 5) == 0
    bench.namespaces = {"brand-new"}
    assert bench.after(seconds=5).imported is first.imported
    bench.namespaces = {"batch"}
    second = bench.after(seconds=5)
    assert second.imported.flexible_usage.at(bench.hour - 5) == pytest.approx(2)
    assert second.imported_revision != first.imported_revision
    assert bench.after(seconds=5).imported is second.imported


def test_a_backfill_that_fails_midway_resumes_there(bench, front):
    front.fault = lambda request: Answer(503) if float(request.query["end"]) < NOW_S - DAY_S else None
    partial = bench.start(history=source(front.url)).after()
    assert partial.ready and len(partial.imported.hours) == 24 and reasons(partial) == ["PrometheusFailing"]
    front.fault = None
    whole = bench.after(minutes=1)
    assert len(whole.imported.hours) == 48 and whole.problems == ()
    assert whole.imported_revision != partial.imported_revision


def test_chunks_shrink_to_what_the_server_allows(bench, front):
    refusal = Answer(422, {"status": "error", "errorType": "execution", "error": "would load too many samples"})
    front.fault = lambda r: refusal if float(r.query["end"]) - float(r.query["start"]) > 7 * 3600 else None
    readings = bench.start(history=source(front.url)).after()
    assert len(readings.imported.hours) == 48 and not np.isnan(readings.imported.flexible_usage.values).any()
    assert readings.problems == ()


def test_history_is_read_through_a_sidecar_that_serves_a_workspace_under_a_path(bench, front):
    def sidecar(request):
        return front.respond(replace(request, path=request.path.removeprefix("/workspaces/ws-1")))

    with Loopback(sidecar) as proxy:
        readings = bench.start(history=source(f"{proxy.url}/workspaces/ws-1")).after()
    assert (len(readings.imported.hours), readings.problems) == (48, ())
    assert {(r.path, "authorization" in r.headers) for r in proxy.requests} == {
        ("/workspaces/ws-1/api/v1/query_range", False)
    }


@pytest.mark.parametrize("mark", [{"warnings": ["a store is down"]}, {"isPartial": True}])
def test_a_partial_answer_is_not_taken_for_low_load(bench, front, mark):
    front.fault = Answer(200, NOTHING.body | mark)
    readings = bench.start(history=source(front.url)).after()
    assert readings.imported is None and reasons(readings) == ["PrometheusFailing"]
    assert front.requests[0].query["partial_response"] == "false"


@pytest.mark.parametrize(
    ("login", "scheme", "secret"),
    [
        ({"bearerTokenSecret": {"name": "carbon", "key": "token"}}, f"Bearer {TOKEN}", TOKEN),
        ({"basicAuthSecret": {"name": "carbon"}}, "Basic YWRhOm1hZGUtdXAtcGFzc3dvcmQ=", PASSWORD),
    ],
)
def test_credentials_and_headers_are_sent_and_never_shown(bench, front, login, scheme, secret):
    front.fault = Answer(400, {"status": "error", "error": f"who is {secret}?"})
    readings = bench.start(history=source(front.url, headers={"X-Scope-OrgID": "team"}, **login)).after()
    assert front.requests[0].headers["authorization"] == scheme
    assert front.requests[0].headers["x-scope-orgid"] == "team"
    assert "who is ***?" in readings.problems[0].message


def test_a_clock_that_jumps_a_year_and_back_loses_nothing(bench, url):
    first = bench.start(history=source(url)).after().imported
    bench.after(days=365)
    assert bench.after(days=-365).imported.hours == first.hours
    assert bench.after(hours=2).imported.hours == range(first.hours.start, bench.hour)


def test_a_hanging_backfill_delays_neither_guards_nor_config_maps(bench, front, url):
    front.open.clear()
    bench.config_maps["carbon"] = {"c": b"time,carbon\n2026-03-04T10:00Z,123\n"}
    guard = {"name": "always", "query": "vector(1) > 0", "prometheus": {"url": url}}
    carbon = {"configMap": {"name": "carbon", "key": "c"}}
    bench.start(history=source(front.url), slo={"guards": [guard]}, carbon=carbon)

    async def run():
        await bench.feeds.refresh(frozenset())
        assert bench.readings().carbon.forecast.at(bench.hour) == 123
        async with asyncio.timeout(30):
            while bench.readings().pause.reason != "GuardFiring":  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        await bench.feeds.close()

    asyncio.run(run())
    assert bench.readings().imported is None


def test_what_is_kept_stays_small_however_large_the_cluster(bench):
    """A stand-in, because 126 days of 2,000 namespaces would take the real server minutes to load."""

    def respond(request):
        points = [[t, "1.5"] for t in range(int(request.query["start"]), int(request.query["end"]) + 1, 3600)]
        recent = points[-1][0] > NOW_S - DAY_S
        label, count = (
            ("node", 12) if "sum by (node)" in request.query["query"] else ("namespace", 4000 if recent else 2)
        )
        rows = [
            {"metric": {label: f"{'n' * 60}{n}"}, "values": points[-1:] if count > 12 else points} for n in range(count)
        ]
        return Answer(200, {"status": "success", "data": {"resultType": "matrix", "result": rows}})

    bench.namespaces = {f"{'n' * 60}{n}" for n in range(0, 4000, 2)}
    with Loopback(respond) as server:
        bench.start(history=source(server.url, lookback="3024h")).after()
        history = bench.after(days=3).imported
    assert len(history.hours) == KEPT_HOURS and len(history.domains) == 10
    assert len(STORED.dump_json(bench.feeds.kept)) < 260_000
