"""`cics statement`, against the real operator."""

import asyncio
import csv
import json
from datetime import UTC, datetime, timedelta

import pytest

from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from tests.support.commands import cics
from tests.support.kube import config_map, eventually, job, pod, unique
from tests.support.statements import store_months

HOUR = timedelta(hours=1)
POWER = {"idleWattsPerUnit": 500, "busyWattsPerUnit": 1500, "pue": 1.2}
PRICED = {"price": {"perKilowattHour": 0.25}, "costs": {"peakPerKilowattMonth": 20, "currency": "EUR"}}


@pytest.fixture(autouse=True)
def _credentials(cluster, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
    monkeypatch.setenv("COLUMNS", "300")


def rows(*arguments):
    result = cics("statement", *arguments, "-o", "json")
    assert result.code == 0, result.err
    return {row["tenant"]: row for row in json.loads(result.out)}


def end_of_next_month(now):
    return (now.replace(day=1) + timedelta(days=63)).replace(day=1, hour=0, minute=0, second=0, microsecond=0)


def running_cores(kube, namespace):
    running = [each for each in kube.list("Pod", namespace) if each["status"]["phase"] == "Running"]
    return sum(float(each["spec"]["containers"][0]["resources"]["requests"]["cpu"]) for each in running)


def test_over_a_months_end_with_a_restart_the_statement_agrees_with_the_pods(stage, tmp_path):
    kube, teams, end = stage.kube, [stage.namespace(), stage.namespace()], end_of_next_month(stage.clock())
    old, new = f"{end - HOUR:%Y-%m}", f"{end:%Y-%m}"
    kube.create(pod("web", stage.namespace(flexible=False), cpu="7"))
    stage.clock.set(end - 4 * HOUR)
    stage.shape(phase="Observing", mode="Observe", carbon={"typicalDay": [400] * 24}, power=POWER, **PRICED)
    eventually(lambda: stage.status()["load"]["inflexible"] == 7)

    def end_first_teams_job():
        kube.request("DELETE", f"/apis/batch/v1/namespaces/{teams[0]}/jobs/long", propagationPolicy="Background")
        eventually(lambda: not kube.list("Pod", teams[0]))

    steps = {
        -4: lambda: stage.running(kube.create(job("long", teams[0], cpu="4", pods=2)), pods=2),
        -3: lambda: stage.running(kube.create(job("short", teams[1], cpu="3"))),
        -1: stage.restart_operator,
        2: end_first_teams_job,
    }
    expected = {(month, team): 0.0 for month in (old, new) for team in teams}
    for hour in range(-4, 3):
        steps.get(hour, lambda: None)()
        cores = {team: running_cores(kube, team) for team in teams}
        eventually(lambda cores=cores: stage.status()["load"]["flexible"] == sum(cores.values()))
        for team in teams:
            expected[old if hour < 0 else new, team] += cores[team]
        stage.jump_to(end + (hour + 1) * HOUR)
    eventually(lambda: rows(stage.name, "--month", new)["(idle)"]["seen_hours"] >= 3)

    for (month, team), unit_hours in expected.items():
        row = rows(stage.name, "--month", month)[team]
        shown = row["unit_hours"], row["kwh"], row["kg"], row["energy_cost"]
        assert shown == pytest.approx([unit_hours * rate for rate in (1, 1.2, 0.48, 0.3)], rel=0.01)
    last_month = rows("--month", old)
    assert sum(row["unit_hours"] for row in last_month.values()) == pytest.approx(400, rel=0.01)
    assert [row["peak_kw"] for row in last_month.values()][2:] == pytest.approx([8.4, 60], rel=0.01)
    hours_of_month = (end - (end - HOUR).replace(day=1, hour=0)) / HOUR
    assert last_month["(idle)"]["missing_hours"] == pytest.approx(hours_of_month - 4, abs=0.05)
    since_restart = stage.operator.metric("cics_tenant_unit_hours_total", shaping=stage.name, tenant=teams[0])
    assert since_restart == pytest.approx(3 * 8, rel=0.01)

    cost = sum(row["cost"] for row in rows("--month", new).values())
    eventually(lambda: stage.status()["bill"]["shaped"]["total"] == pytest.approx(cost, rel=0.01))
    assert f"This month's bill since {new}-01 is {cost:.2f} EUR" in cics("status", stage.name).out
    assert cics("report", stage.name, "--month", old, "--out", tmp_path / "page.html").code == 0
    assert f"<summary>{stage.name}, {old}</summary>" in (tmp_path / "page.html").read_text(encoding="utf-8")
    for command in ("statement", "report"):
        refused = cics(command, stage.name, "--month", "2001-01")
        assert (refused.code, f"the known months are: {old}, {new}" in refused.err) == (2, True)

    stage.jump_to(end + 80 * HOUR)
    eventually(lambda: rows("--month", old)["(idle)"]["state"] == "closed")
    closed = rows("--month", old)
    assert closed[teams[0]]["kg"] == last_month[teams[0]]["kg"]

    # A namesake with other watts adds to the open month, and changes nothing that was counted.
    kwh = rows("--month", new)[teams[1]]["kwh"]
    kube.delete("ClusterShaping", stage.name)
    eventually(lambda: not kube.find("ConfigMap", f"cics-books-{stage.name}", stage.operator.namespace))
    assert rows(stage.name, "--month", old) == closed
    stage.shape(phase="Observing", mode="Observe", power=POWER | {"pue": 2})
    eventually(lambda: stage.status()["load"]["flexible"] == 3)
    stage.jump_to(stage.clock() + HOUR)
    eventually(lambda: rows("--month", new)[teams[1]]["kwh"] == pytest.approx(kwh + 6, rel=0.01))
    assert rows("--month", old) == closed


def test_500_tenants_over_25_months_are_kept_and_printed_and_a_damaged_month_is_named(cluster):
    home, tenants = cluster.kube.add_namespace(unique("cics")), ["=1+1", *(f"team-{n}" for n in range(499))]

    async def store():
        async with Api(own_credentials()) as api:
            await store_months(api, home, "gone", tenants, first=datetime(2024, 1, 1, tzinfo=UTC), count=25)

    asyncio.run(store())
    damaged = config_map("cics-statement202312at1-gone", home, {"format": "1"})
    damaged["metadata"]["labels"] = {"cics.dev/state": "statement"}
    cluster.kube.create(damaged)

    result = cics("statement", "gone", "-n", home, "-o", "csv")
    table = list(csv.DictReader(result.out.splitlines()))
    assert result.out.startswith("month,shaping,tenant,unit_hours,kwh,kg,saved_kg,cost,saved_cost,")
    assert (len(table), table[0]["tenant"], table[-1]["month"]) == (25 * 502, "'=1+1", "2026-01")
    assert "cics-statement202312at1-gone is left out" in result.err
    assert cics("statement", "-n", home).out.count("\nTotal ") == 25
    assert "there are some for: gone" in cics("statement", "other", "-n", home).err
    assert "is not a month like" in cics("statement", "-n", home, "--month", "November").err
    assert "holds no statement" in cics("statement", "-n", "default").err
