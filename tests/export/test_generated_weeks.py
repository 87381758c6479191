"""`cics export` on a real Prometheus that holds generated series."""

import asyncio
import base64
import csv
import json
import shlex
from datetime import UTC, datetime

import numpy as np
import pytest
import urllib3

from cics_engine.model.hours import rfc3339
from cics_engine.spec.sources import CarbonSource
from cics_operator.export.carbon import past_carbon
from cics_operator.sources.objects import SourceError
from tests.support.commands import cics
from tests.support.markets import MARKETS, Markets
from tests.support.pod_series import PodSeries
from tests.support.prometheus import prometheus
from tests.support.providers import PASSWORD, TOKEN, USERNAME, Answer, Loopback, Providers

pytestmark = pytest.mark.long
HOUR, DAY, STEP = 3600, 86400, 120
END = int(datetime(2026, 1, 19, tzinfo=UTC).timestamp())
START = END - 14 * DAY
FOR_EVER = (START - DAY, START - DAY, END + DAY)


def nightly(series):
    """A Job a night, by the same name, and a service."""
    series.node("node-a", 64)
    series.pod("web", "api-5d4f8-x2x4z", [10], FOR_EVER, ("ReplicaSet", "api-5d4f8"))
    for day in range(14):
        at = START + day * DAY + 3 * HOUR
        series.job("data", "etl", at, at + 3 * HOUR)
        series.pod("data", "etl-0", [4, 0.5], (at, at + 300, at + 2 * HOUR), ("Job", "etl"), priority_class="low")


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    main = PodSeries(START, END, STEP, replicas=("ksm-0", "ksm-1"), cluster="prod")
    nightly(main)
    at = START + 5 * DAY + 23 * HOUR
    main.add("kube_namespace_labels", 1, END - HOUR, namespace="data", label_example_com_batch="yes")
    main.job("ml", "train-29000000", at, at + DAY, ("CronJob", "train"))
    main.job("ml", "blink", at, at + 600)
    for wave in range(2):
        times = at + 4 * HOUR * wave, at + 4 * HOUR * wave, at + 4 * HOUR * (wave + 1)
        main.pod("ml", f"train-29000000-w{wave}", [8], times, ("Job", "train-29000000"))
    task = {"label_dag_id": "daily", "label_run_id": "monday", "label_task_id": "load"}
    main.pod("air", "load-abc12345", [2], (at, at + 60, at + 5000), kept_s=0, labels=task)
    main.pod("ml", "flash", [1], (at + 10, at + 12, at + 20), ("Workflow", "flash-x7k2p"))
    outlived = main.pod("ml", "outlived", [1], (at, at, at + 6 * HOUR), ("Workflow", "w"), kept_s=0)
    main.add("kube_pod_completion_time", at + 600, at + 600, at + 6 * HOUR, **outlived)
    main.pod("ml", "unfinished", [1], (END - HOUR, END - HOUR, END + HOUR), ("Job", "unfinished"))
    main.pod("kube-system", "defrag", [1], (at, at, at + HOUR), ("Job", "defrag"))
    lite = PodSeries(
        START + 11 * DAY, END, STEP, without=("kube_pod_created", "kube_pod_completion_time"), cluster="lite"
    )
    nightly(lite)
    with prometheus(tmp_path_factory.mktemp("prometheus"), main, lite) as address:
        yield address


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "none"))
    return tmp_path


def export(url, *more, cluster="prod", since="30d"):
    flags = ["--until", rfc3339(END), "--since", since, "--matcher", f'cluster="{cluster}"']
    return cics("export", "--prometheus", url, "--out", "out", *flags, *more)


def rows(folder, name):
    return list(csv.DictReader((folder / "out" / name).read_text().splitlines()))


def manifest(folder, **spec):
    (folder / "shaping.yaml").write_text(json.dumps(spec))
    return "-f", "shaping.yaml"


def test_each_pod_is_one_row_with_its_true_size_length_owner_and_run(url, folder):
    result = export(url)
    assert result.code == 0, result.err
    assert (folder / "out/jobs.csv").read_text().startswith("job,submit,seconds,cpu,namespace,owner,run,pods\n")
    jobs = rows(folder, "jobs.csv")
    etl, named = [job for job in jobs if job["job"] == "etl-0"], {job["job"]: job for job in jobs}
    assert [(job["seconds"], job["cpu"]) for job in etl] == [("6900", "4.5")] * 14
    assert (etl[0]["submit"], len({job["run"] for job in etl})) == (rfc3339(START + 3 * HOUR), 14)
    assert named.keys() == {"etl-0", "train-29000000-w0", "train-29000000-w1", "load-abc12345", "flash", "outlived"}
    first, second = named["train-29000000-w0"], named["train-29000000-w1"]
    assert (first["owner"], first["run"]) == ("train", second["run"])
    assert (named["load-abc12345"]["owner"], named["load-abc12345"]["run"]) == ("daily/load", "DAG run daily/monday")
    for name, seconds in {"load-abc12345": 4940, "flash": 8, "outlived": 6 * HOUR}.items():
        assert int(named[name]["seconds"]) == pytest.approx(seconds, abs=0 if name == "flash" else STEP)
    service = [float(row["cpu"]) for row in rows(folder, "service.csv")]
    assert (len(service), np.median(service), max(service)) == (14 * 24, 10, 11)
    for said in ("100%", "two scrapes, 120 s", "No pod of 1 Jobs", "1 batch pods that still run", "Electricity Maps"):
        assert said in result.err
    assert "--capacity 64 " in result.out


def test_a_server_without_creations_and_completions_or_much_retention_is_read_and_says_so(url, folder):
    result = export(url, cluster="lite")
    assert [int(job["seconds"]) for job in rows(folder, "jobs.csv")] == pytest.approx([6900] * 3, abs=STEP)
    for said in ("this is 3.0 days", "3 pods have no time of completion", "no time of creation"):
        assert said in result.err


@pytest.mark.parametrize("kind", ["neso", "energyCharts", "electricityMaps", "wattTime", "carbonAwareSdk"])
def test_two_commands_lead_to_the_report(url, folder, monkeypatch, kind):
    for name, value in {"TOKEN": TOKEN, "USERNAME": USERNAME, "PASSWORD": PASSWORD}.items():
        monkeypatch.setenv(f"CICS_CARBON_{name}", value)
    flexible = {"namespaceSelector": {"matchLabels": {"example.com/batch": "yes"}}, "priorityClasses": ["low"]}
    with Providers() as providers:
        result = export(url, *manifest(folder, flexible=flexible, carbon=providers.source(kind)), since="9d")
    assert {job["job"] for job in rows(folder, "jobs.csv")} == {"etl-0"}
    assert len(rows(folder, "carbon.csv")) == 9 * 24
    if kind == "neso":
        assert cics(*shlex.split(result.out.splitlines()[-1])[1:]).code == 0
        assert json.loads((folder / "out/backtest/summary.json").read_text())["saved_pct"] > 20
        assert (folder / "out/backtest/report.html").exists()


def test_the_eias_past_is_cut_to_what_is_measured_and_replayed_with_our_forecast(url, folder, monkeypatch):
    monkeypatch.setenv("CICS_CARBON_TOKEN", TOKEN)
    with Providers(lambda: datetime.fromtimestamp(END, UTC)) as providers:
        providers.late_hours = 50
        result = export(url, *manifest(folder, carbon=providers.source("eia")), since="8d")
    carbon = rows(folder, "carbon.csv")
    assert (list(carbon[0]), len(carbon)) == (["time", "actual"], (42 + 8) * 24 - 50)
    assert "Left out: 2 batch pods from after" in result.err and "--carbon-lag 48h" in result.out
    assert cics(*shlex.split(result.out.splitlines()[-1])[1:]).code == 0
    assert json.loads((folder / "out/backtest/summary.json").read_text())["saved_pct"] > 20


@pytest.mark.parametrize("kind", MARKETS)
def test_prices_are_written_with_their_fees_and_a_failure_costs_only_them(url, folder, kind):
    with Markets() as markets:
        flags = manifest(
            folder, price=markets.source(kind) | {"addPerKilowattHour": 0.1}, carbon={"typicalDay": [9] * 24}
        )
        markets.fault = Answer(404)
        failed = export(url, *flags, since="3d")
        assert (failed.code, "No price.csv" in failed.err, "--price" in failed.out) == (0, True, False)
        markets.fault = None
        result = export(url, *flags, since="3d")
    assert rows(folder, "price.csv")[3] == {"time": rfc3339(END - 3 * DAY + 3 * HOUR), "price": "0.085"}
    if kind == "octopus":
        assert cics(*shlex.split(result.out.splitlines()[-1])[1:]).code == 0
        assert json.loads((folder / "out/backtest/summary.json").read_text())["bill"] > 0


def past_from(providers, kind, hours, **fields):
    source = CarbonSource.model_validate(providers.source(kind, **fields))
    return asyncio.run(past_carbon(source, UTC, hours, None, "default")).carbon.forecast


def test_energy_charts_is_asked_once_for_months_and_again_after_the_pause_that_it_asks_for():
    hours = range(END // HOUR - 90 * 24, END // HOUR)
    with Providers() as providers:
        providers.fault = lambda _: Answer(429, b"", {"Retry-After": 1}) if len(providers.requests) == 1 else None
        assert np.isfinite(past_from(providers, "energyCharts", hours).over(hours)).all()
        assert len(providers.requests) == 2
        providers.fault = Answer(429, b"", {"Retry-After": 3600})
        with pytest.raises(SourceError, match="HTTP 429"):
            past_from(providers, "energyCharts", hours)


def test_no_hour_of_a_region_of_nesos_is_lost_at_new_year():
    hours = range(END // HOUR - 20 * 24, END // HOUR)
    with Providers() as providers:
        assert np.isfinite(past_from(providers, "neso", hours, regionId=13).over(hours)).all()


def test_a_provider_that_fails_costs_only_the_carbon_file(url, folder):
    with Providers() as providers:
        result = export(url, *manifest(folder, carbon=providers.source("electricityMaps")), since="2d")
    assert result.code == 0 and "set CICS_CARBON_TOKEN" in result.err
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["jobs.csv", "service.csv"]


def test_a_selector_that_cannot_be_judged_is_refused_with_advice_that_works(url, folder):
    def selecting(labels):
        return export(url, *manifest(folder, flexible={"namespaceSelector": {"matchLabels": labels}}), since="2d")

    refused = selecting({"tier": "batch"})
    assert refused.code == 2 and "kubernetes.io/metadata.name" in refused.err and not (folder / "out").exists()
    assert selecting({"kubernetes.io/metadata.name": "data"}).code == 0


def test_credentials_come_from_files_or_the_environment_and_large_queries_are_split(url, folder, monkeypatch):
    logins = {"Bearer key", f"Basic {base64.b64encode(b'ada:secret').decode()}"}

    def guarded(request):
        if request.headers.get("authorization") not in logins or request.headers.get("x-scope-orgid") != "a":
            return Answer(401)
        assert request.query["max_source_resolution"] == "0s"
        if "[172800s]" in request.query["query"]:
            return Answer(422, {"status": "error", "error": "query processing would load too many samples"})
        return Answer(200, urllib3.request("GET", url + request.path, fields=request.query).data)

    (folder / "token").write_text("key\r\n")
    with Loopback(guarded) as front:
        refused = export(front.url, since="2d")
        assert (refused.code, refused.err.count("\n")) == (2, 1) and "--bearer-token-file" in refused.err
        assert export(front.url, "--header", "X-Scope-OrgID: a", "--bearer-token-file", "token", since="2d").code == 0
        monkeypatch.setenv("CICS_PROMETHEUS_PASSWORD", "secret")
        assert export(front.url, "--header", "X-Scope-OrgID=a", "--username", "ada", since="2d").code == 0
    assert [job["seconds"] for job in rows(folder, "jobs.csv")] == ["6900", "6900"]


def test_a_server_without_the_series_is_named(url):
    result = export(url, cluster="other", since="2d")
    assert result.code == 2 and "kube-state-metrics" in result.err
