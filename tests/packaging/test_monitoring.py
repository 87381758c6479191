"""The alert rules under promtool, and the dashboard on a real Prometheus that scrapes the real operator."""

import json
import re
import subprocess
import time
from datetime import timedelta

import pytest
import urllib3
import yaml

from cics_operator.reporting.metrics import CAMPUS_METRICS, POWER_LIMIT_METRICS, SHAPING_METRICS
from tests.support.binaries import ROOT, installed
from tests.support.chart import answers, rendered
from tests.support.kube import eventually, job, unique
from tests.support.operator import Operator
from tests.support.processes import Process, free_port
from tests.support.smoke import carbon_file
from tests.support.stage import Stage
from tools.manifests import CHART

ALERTS, DASHBOARD = CHART / "files/alerts.yaml", CHART / "files/dashboard.json"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
QUERIES = [target["expr"] for panel in json.loads(DASHBOARD.read_text())["panels"] for target in panel["targets"]]
EXPORTED = {"cics_leader", "cics_failed_passes_total", *SHAPING_METRICS, *CAMPUS_METRICS, *POWER_LIMIT_METRICS}

LAST_SUCCESS = 'kube_cronjob_status_last_successful_time{cronjob="cics-release"}'
# Two hours of samples, one a minute.
HEALTHY = {
    'cics_leader{pod="a"}': "1x120",
    'cics_leader{pod="b"}': "0x120",
    'cics_failed_passes_total{pod="a"}': "0x100 1x20",
    'kube_cronjob_created{cronjob="cics-release"}': "0x120",
    'kube_cronjob_created{cronjob="weekly-release"}': "0x120",
    LAST_SUCCESS: "0+60x120",
    "cics_last_pass_timestamp_seconds": "0+60x120",
    "cics_ready": "1x110 0x10",
    "cics_limits_pending": "0x117 2x3",
    'cics_phase{phase="Shaping"}': "1x120",
    "cics_oldest_wait_seconds": "0+60x120",
    "cics_max_delay_seconds": "86400x120",
    "cics_lost_runs_total": "3x120",
    'cics_paused{reason="GuardFiring"}': "1x120",
    "cics_degraded": "0x100 1x20",
    "cics_carbon_age_seconds": "3500x120",
    "cics_campus_shortfall_watts": "0x120",
    "cics_campus_rollout_halted": "0x120",
    "cics_over_power_cap": "0x118 1x2",
    "cics_late_for_power_limit_units": "0x120",
    "cics_power_limit_watts": "500x120",
    "cics_power_limit_expected_watts": "500x120",
    "cics_power_limit_drawn_watts": "480x120",
    "cics_power_limit_ready": "1x120",
}
FAULTS = [
    (None, {}),
    ("CicsHasNoLeader", {'cics_leader{pod="a"}': "1x100 stale"}),
    (None, {'cics_leader{pod="a"}': "1x100 stale", 'cics_leader{pod="b"}': "0x101 1x19"}),
    ("CicsReleaseNotRunning", {LAST_SUCCESS: "0+60x60 3600x60"}),
    ("CicsReleaseNotRunning", {LAST_SUCCESS: "_x120"}),
    ("CicsDecisionsStalled", {"cics_last_pass_timestamp_seconds": "0+60x90 5400x30"}),
    ("CicsPassesFailing", {'cics_failed_passes_total{pod="a"}': "0+1x120"}),
    ("CicsNotReady", {"cics_ready": "_x120", 'cics_ready{pod="a"}': "0x110 stale", 'cics_ready{pod="b"}': "_x111 0x9"}),
    ("CicsLimitsNotInForce", {"cics_limits_pending": "2x120"}),
    ("CicsWorkIsLate", {"cics_max_delay_seconds": "3600x120"}),
    (None, {"cics_max_delay_seconds": "3600x120", 'cics_phase{phase="Shaping"}': "0x120"}),
    ("CicsCronRunsLost", {"cics_lost_runs_total": "3x100 4x20"}),
    ("CicsPausedBySlo", {'cics_paused{reason="SloBreached"}': "1x120"}),
    ("CicsDegraded", {"cics_degraded": "1x120"}),
    ("CicsCarbonDataOld", {"cics_carbon_age_seconds": "18000+60x120"}),
    ("CicsCampusOverContract", {"cics_campus_shortfall_watts": "1200x120"}),
    ("CicsCampusRolloutHalted", {"cics_campus_rollout_halted": "1x120"}),
    (None, {"cics_max_delay_seconds": "3600x120", "cics_late_for_power_limit_units": "8x120"}),
    ("CicsOverPowerCap", {"cics_over_power_cap": "1x120"}),
    ("CicsPowerLimitAtRisk", {"cics_power_limit_expected_watts": "700x120"}),
    ("CicsPowerLimitAtRisk", {"cics_power_limit_ready": "0x120"}),
    ("CicsPowerLimitExceeded", {"cics_power_limit_drawn_watts": "520x120"}),
]


def promtool(*arguments):
    done = subprocess.run([installed("promtool", "prometheus"), *arguments], text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def metrics_named_in(text):
    return set(re.findall(r"\bcics_[a-z_]+", text))


def test_each_fault_fires_its_alert_and_no_other(tmp_path):
    def case(alert, fault):
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        check = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "2h", "exp_samples": firing}
        series = [{"series": name, "values": values} for name, values in (HEALTHY | fault).items()]
        return {"name": str(fault), "interval": "1m", "input_series": series, "promql_expr_test": [check]}

    cases = tmp_path / "cases.yaml"
    cases.write_text(
        yaml.safe_dump(
            {"rule_files": [str(ALERTS)], "evaluation_interval": "5m", "tests": [case(*each) for each in FAULTS]}
        )
    )

    assert f"{len(RULES)} rules found" in promtool("check", "rules", "--lint-fatal", ALERTS)
    assert "SUCCESS" in promtool("test", "rules", cases)
    assert {alert for alert, _ in FAULTS if alert} == {rule["alert"] for rule in RULES}


def test_the_chart_ships_the_rules_and_the_dashboard_unchanged():
    enabled = {"monitoring": {"prometheusRule": {"enabled": True}, "dashboard": {"enabled": True}}}
    objects = {each["kind"]: each for each in rendered(enabled)}

    assert objects["PrometheusRule"]["spec"]["groups"][0]["rules"] == RULES
    assert json.loads(objects["ConfigMap"]["data"]["cics.json"]) == json.loads(DASHBOARD.read_text())


def test_rules_dashboard_and_manual_name_the_metrics_that_exist():
    manual = (ROOT / "docs/metrics.md").read_text()

    assert metrics_named_in(ALERTS.read_text() + DASHBOARD.read_text()) <= EXPORTED
    assert metrics_named_in(manual) == EXPORTED
    assert set(re.findall(r"\bCics[A-Z]\w+", manual)) == {rule["alert"] for rule in RULES}


@pytest.fixture
def stage(control_plane, kube, tmp_path):
    with Operator(control_plane.kubeconfig, kube.add_namespace(unique("cics")), tmp_path) as operator:
        operator.wait_until_leading()
        with Stage(kube, operator) as stage:
            yield stage


@pytest.fixture
def prometheus(stage, tmp_path):
    """Asks a Prometheus that scrapes the operator and evaluates the alert rules."""
    address = f"127.0.0.1:{free_port()}"
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [{"job_name": "cics", "static_configs": [{"targets": [stage.operator.address]}]}],
    }
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    def ask(path, **fields):
        answer = urllib3.request("GET", f"http://{address}/api/v1/{path}", fields=fields).json()
        if answer["status"] != "success":
            pytest.fail(f"{fields}: {answer}")
        return answer["data"]

    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", f"--web.listen-address={address}"]
    with Process([installed("prometheus", "prometheus"), *flags], tmp_path / "prometheus.log", cwd=tmp_path) as server:
        server.wait_until(lambda: answers(f"http://{address}/-/ready"))
        yield ask


def test_every_query_of_the_dashboard_draws_something(stage, prometheus):
    began, team = time.time(), stage.namespace()

    def series(query):
        query = query.replace("$shaping", stage.name).replace("$__rate_interval", "1m")
        return prometheus("query_range", query=query, start=began, end=time.time(), step=1)["result"]

    def all_drawn(queries):
        assert [query for query in queries if not series(query)] == []
        return True

    stage.shape_day_ahead(carbon=stage.file(carbon_file()), price={"perKilowattHour": 0.2})
    stage.refusal(stage.kube.create(job("too-big-for-now", team, cpu="60")))
    stage.kube.create(job("a-finding", stage.namespace(), cpu=None))
    eventually(lambda: all_drawn([query for query in QUERIES if "cics_paused" not in query]))
    held = next(query for query in QUERIES if "cics_held_units" in query)
    eventually(lambda: "60" in dict(series(held)[0]["values"]).values())

    stage.annotate("cics.dev/paused-until", f"{stage.clock() + timedelta(hours=1):%FT%TZ}")
    eventually(lambda: all_drawn(QUERIES))

    rules = prometheus("rules")["groups"][0]["rules"]
    assert {(rule["health"], rule["state"]) for rule in rules} - {("ok", "pending")} == {("ok", "inactive")}
