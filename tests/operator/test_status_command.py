"""`cics status` and `cics report`, against the real operator."""

import json
from datetime import timedelta
from subprocess import CompletedProcess

import pytest
from rich.console import Console

from cics_operator.cli.main import main
from cics_operator.cli.status_view import status_view
from cics_operator.cluster.resources import Shaping
from tests.support.kube import condition, eventually, job
from tests.support.snapshots import MIDNIGHT
from tests.support.stage import DIRTY_HOURS, LONG_ENOUGH_TO_SEE_S, hour_start


@pytest.fixture
def cics(cluster, monkeypatch, capsys):
    monkeypatch.setenv("KUBECONFIG", str(cluster.kubeconfig))
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_:
            main(list(map(str, arguments)))
        return CompletedProcess(arguments, exit_.value.code, *capsys.readouterr())

    return run


def test_status_says_who_waits_and_the_report_shows_the_work_once_it_has_run(stage, cics, tmp_path):
    kube, team, began = stage.kube, stage.namespace(), hour_start(stage.clock())
    stage.shape()
    batch = kube.create(job("nightly", team, cpu="500m", seconds=LONG_ENOUGH_TO_SEE_S))
    eventually(lambda: stage.status()["load"]["held"] == 0.5)

    shown, (listed,) = cics("status", stage.name).stdout, json.loads(cics("status", "-o", "json").stdout)
    tenant = listed["tenants"][0]
    row = next(line.split() for line in shown.splitlines() if line.startswith(team))
    assert shown.startswith(f"{stage.name}: Shaping")
    assert (listed["name"], tenant["name"]) == (stage.name, team)
    assert row[1:4] + row[5::2] == ["0.5", "0", "0", tenant["heldSince"][11:16], tenant["letInBy"][11:16]]
    assert f"next rises at {began + timedelta(hours=DIRTY_HOURS):%a %H:%M}" in shown
    assert "80 g/kWh against 600 now" in shown
    assert "Nothing is saved yet" in shown

    stage.jump_to_clean_hour()
    stage.admitted(batch)
    eventually(lambda: condition(kube.get("Job", "nightly", team), "Complete"))
    eventually(lambda: stage.status()["savings"]["finishedUnitHours"] > 0)
    # What the operator has seen is stored when the hour turns.
    stage.jump_to(hour_start(stage.clock()) + timedelta(hours=1))

    assert "Saved since" in cics("status").stdout
    assert stage.status()["savings"]["heldPct"] == 100
    assert stage.operator.metric("cics_held_runs_ratio", shaping=stage.name, basis="observed") == 1
    assert cics("report", "--out", tmp_path / "live.html").returncode == 0
    page = (tmp_path / "live.html").read_text(encoding="utf-8")
    assert all(text in page for text in (f"<h1>{stage.name}</h1>", team, "rests on the forecast alone"))


def test_a_wrong_name_or_namespace_is_one_line_and_writes_nothing(stage, cics, tmp_path):
    stage.shape()
    for arguments, cause in [
        (("status", "other"), f"not found; there is: {stage.name}"),
        (("report", "--namespace", "default", "--out", tmp_path / "page"), "nothing is stored for it"),
    ]:
        result = cics(*arguments)
        assert (result.returncode, len(result.stderr.splitlines()), cause in result.stderr) == (2, 1, True)
    assert not list(tmp_path.iterdir())


def shown(status, hours_later=0):
    spec = {"flexible": {"namespaceSelector": {}}, "carbon": {"typicalDay": [100] * 24}, "timeZone": "Asia/Tokyo"}
    base = {"phase": "Observing", "reason": "ObserveMode", "message": "No limit", "observedGeneration": 2}
    item = {"metadata": {"name": "batch", "generation": 2}, "spec": spec, "status": status and base | status}
    console = Console(width=300)
    with console.capture() as capture:
        console.print(status_view(Shaping(item), MIDNIGHT + timedelta(hours=hours_later)))
    return capture.get()


CURVE = [{"start": "2026-03-02T00:00:00Z", "vcc": 60, "flexible": 20, "carbon": 300}]
NOTHING = {"savedKg": 0, "savedPct": 0, "clusterSavedPct": 0, "meanWaitH": 0, "latePct": 0}
SAVINGS = NOTHING | {"since": "2026-03-01T00:00:00Z", "finishedUnitHours": 9, "carbonBasis": "Measured"}
INTERVAL = {"shapedDays": 4, "controlDays": 5, "dirtiestHours": {"mean": -3000, "low": -5000, "high": 150}}
FAILING = {
    "type": "Degraded",
    "status": "True",
    "reason": "CarbonFailing",
    "message": "[red]\x1b[2J500",
    "observedGeneration": 2,
    "lastTransitionTime": "2026-03-02T00:00:00Z",
}


@pytest.mark.parametrize(
    ("status", "wanted"),
    [
        ({}, "no status yet"),
        ({"curve": CURVE, "fromANewerOperator": 1}, "Mon 09:00 now"),
        ({"phase": "Dreaming"}, "cannot read its status"),
        ({"observedGeneration": 1}, "has not yet taken up the latest change"),
        ({"conditions": [FAILING]}, "! CarbonFailing: [red]?[2J500"),
        ({"savings": SAVINGS | {"savedKg": -8, "savedPct": -4}}, "since 2026-03-01: -8.0 kg CO2e, -4.0% of batch"),
        ({"savings": SAVINGS | {"estimate": NOTHING | {"days": 2, "savedKg": 96}}}, "would have saved 96.0 kg"),
        ({"savings": SAVINGS | {"experiment": INTERVAL}}, "by -3.0 kW (95% interval -5.0 kW to 150 W)"),
    ],
)
def test_the_view_explains_each_kind_of_status(status, wanted):
    assert wanted in shown(status)


def test_a_curve_that_has_stopped_moving_is_called_stale():
    assert ["Is the operator running?" in shown({"curve": CURVE}, hours) for hours in (0.9, 2)] == [False, True]


def test_the_status_is_called_stale_once_no_operator_runs(stage, cics):
    stage.shape()
    assert not json.loads(cics("status", "-o", "json").stdout)[0]["stale"]
    stage.operator.stop()
    try:
        shown = cics("status").stdout
        assert shown.startswith(f"{stage.name}: Stale") and "Shaping" not in shown
    finally:
        stage.restart_operator()
