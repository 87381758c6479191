"""The operator is killed, stopped, replaced and removed."""

import os
import signal
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.kube import condition, eventually, job
from tests.support.providers import Answer, Providers
from tests.support.rig import EXPIRES, PAUSE, Rig
from tests.support.stage import Stage


def identities(rig, stage):
    return {name: (quota["metadata"]["uid"], quota["spec"]) for name, quota in rig.quotas(stage.name).items()}


def expiries(rig, stage):
    return [datetime.fromisoformat(q["metadata"]["annotations"][EXPIRES]) for q in rig.quotas(stage.name).values()]


def test_only_a_dead_operators_limits_expire_and_are_lifted(rig, stage, teams):
    # The command reads the real clock, so the operator lives in the past.
    long_ago = datetime.now(UTC) - timedelta(minutes=12)
    rig.clock.set(long_ago)
    stage.shape(carbon={"typicalDay": [600 if (hour - long_ago.hour) % 24 < 6 else 80 for hour in range(24)]})
    own = {"metadata": {"name": "cics-own", "namespace": teams[0]}, "spec": {"hard": {"pods": "9"}}}
    rig.kube.create({"apiVersion": "v1", "kind": "ResourceQuota", **own})
    held = rig.kube.create(job("report", teams[0]))
    stage.refusal(held)
    rig.clock.reset()
    eventually(lambda: min(expiries(rig, stage)) > datetime.now(UTC))
    rig.operator.stop()
    # The chart's CronJob comes round within three minutes of this.
    assert max(expiries(rig, stage)) <= datetime.now(UTC) + timedelta(minutes=10)
    assert rig.cics("release", "--expired") == "No limit has expired\n"
    assert rig.quotas(stage.name).keys() == set(teams) and stage.status()["phase"] == "Shaping"

    rig.clock.set(long_ago)
    rig.restart()
    eventually(lambda: max(expiries(rig, stage)) < datetime.now(UTC))
    rig.operator.stop()
    assert rig.cics("release", "--expired").count("Lifted ResourceQuota") == 2
    assert [quota["metadata"]["name"] for quota in rig.kube.list("ResourceQuota", teams[0])] == ["cics-own"]
    stage.admitted(held)
    assert (stage.status()["phase"], stage.condition("Ready")["reason"]) == ("Unshaped", "OperatorStopped")

    rig.clock.reset()
    rig.restart()
    stage.reaches("Shaping")
    assert stage.condition("Ready")["status"] == "True"


@pytest.mark.parametrize("strategy", ["DayAhead", "Adaptive"])
def test_a_restart_keeps_the_quotas_the_plan_and_the_history_and_lets_nothing_in(rig, stage, teams, strategy):
    stage.shape_day_ahead() if strategy == "DayAhead" else stage.shape()
    held = rig.kube.create(job("report", teams[0], pods=5))
    stage.refusal(held)
    eventually(lambda: stage.status()["load"]["held"] == 5)
    rig.next_hour()
    before, quotas = rig.settled(stage.name), identities(rig, stage)
    history, calls = rig.stored(stage.name)["state"]["samples"]["history"], len(rig.proxy.calls)

    assert rig.operator.stop(grace_seconds=20) == 0
    assert rig.kube.get("Lease", "cics", rig.namespace)["spec"]["holderIdentity"] == ""
    rig.restart()
    after = rig.settled(stage.name)
    assert (after["curve"], after["tenants"], identities(rig, stage)) == (before["curve"], before["tenants"], quotas)
    assert rig.stored(stage.name)["state"]["samples"]["history"] == history
    assert rig.proxy.writes("resourcequotas", calls) == []
    assert rig.kube.pods_of(held) == []


def test_a_pause_for_a_breached_slo_outlasts_a_kill(rig, stage, curve):
    services = stage.namespace(flexible=False)
    for day, cores in enumerate((25, 45)):
        stage.admitted(rig.kube.create(job(f"surge-{day}", services, cpu=cores)))
        eventually(lambda: stage.status()["load"]["inflexible"] >= cores)  # noqa: B023
        for hours in [1] * 13 + [10 + day]:
            rig.next_hour(hours)
            rig.settled(stage.name)
    paused = condition({"status": stage.reaches("Paused")}, "Paused")
    assert paused["reason"] == "SloBreached"
    rig.operator.stop()
    rig.next_hour(72)
    rig.restart()
    assert condition({"status": rig.settled(stage.name)}, "Paused") == paused
    assert rig.quotas(stage.name) == {}


def test_an_annotated_pause_needs_no_provider_survives_a_restart_and_ends(rig, stage, teams):
    with Providers(rig.clock) as providers:
        began = rig.clock()
        providers.intensity = lambda moment: 600 if moment < began + timedelta(hours=6) else 80
        stage.shape(carbon=providers.source("neso"))
        providers.fault = Answer(500, {})
        rig.next_hour(2)
        eventually(lambda: stage.condition("Degraded")["reason"] == "CarbonSourceFailing")
        assert rig.limits(stage.name) == dict.fromkeys(teams, 0)

        providers.open.clear()
        stage.annotate(PAUSE, f"{rig.clock() + timedelta(minutes=30):%FT%TZ}")
        # Sooner than the regular look at the resources, so this needs kopf's event.
        eventually(lambda: not rig.quotas(stage.name), seconds=8)
        calls = len(rig.proxy.calls)
        rig.restart()
        assert rig.settled(stage.name)["phase"] == "Paused"
        assert rig.proxy.writes("resourcequotas", calls) == []

        rig.clock.advance(minutes=31)
        eventually(lambda: rig.limits(stage.name) == dict.fromkeys(teams, 0))


@pytest.mark.parametrize("resource", ["resourcequotas", "configmaps", "clustershapings"])
def test_a_kill_after_each_kind_of_write_in_a_pass_loses_nothing(rig, stage, curve, resource):
    quotas, first_hour = identities(rig, stage), int(rig.clock().timestamp() // 3600)
    rig.kill_at_write(resource=resource)
    rig.next_hour()
    eventually(lambda: not rig.operator.running)
    rig.proxy.fault = None
    rig.restart()
    rig.follows(stage.name, curve)
    assert [uid for uid, _ in identities(rig, stage).values()] == [uid for uid, _ in quotas.values()]
    assert rig.sampled_hours(stage.name) == {first_hour}


def test_only_the_leader_writes_and_the_standby_takes_over(rig, stage, curve):
    def leads(replica):
        return replica.operator.metric("cics_leader") == 1

    with Rig(rig.plane, rig.folder, rig.namespace) as second:
        eventually(lambda: second.operator.fetch("/readyz")[0] == 200)
        rig.next_hour()
        rig.follows(stage.name, curve)
        assert second.proxy.writes() == []

        os.kill(rig.operator.pid, signal.SIGSTOP)
        try:
            eventually(lambda: leads(second), seconds=30)
            rig.next_hour()
            second.follows(stage.name, curve)
            calls = len(rig.proxy.calls)
        finally:
            os.kill(rig.operator.pid, signal.SIGCONT)
        rig.next_hour()
        second.follows(stage.name, curve)
        eventually(lambda: rig.operator.metric("cics_last_pass_timestamp_seconds") is None and not leads(rig))
        # A renewal that was under way carries an old version, so the server refuses it.
        assert [call for call in rig.proxy.writes(since=calls) if (call.resource, call.status) != ("leases", 409)] == []

    eventually(lambda: leads(rig), seconds=30)
    rig.next_hour()
    rig.follows(stage.name, curve)
    assert len(rig.sampled_hours(stage.name)) == 4


def test_removing_the_operator_then_the_resource_then_the_namespace_leaves_only_statements(rig, stage, teams, curve):
    rig.operator.stop()
    assert "finalizers" not in stage.resource()["metadata"]
    rig.kube.delete("ClusterShaping", stage.name)
    assert rig.kube.find("ClusterShaping", stage.name) is None
    # The garbage collector looks for new kinds twice a minute.
    eventually(lambda: not rig.quotas(stage.name), seconds=90)
    eventually(lambda: not rig.kube.list("ConfigMap", rig.namespace, labels="cics.dev/state,cics.dev/state!=statement"))
    rig.kube.delete("Namespace", teams[0])
    eventually(lambda: not rig.kube.find("Namespace", teams[0]))


def test_deleting_the_operators_namespace_lifts_the_limits(rig, tmp_path):
    """The job that lifts expired limits goes with that namespace, so nobody else would."""
    rig.operator.stop()
    with Rig(rig.plane, tmp_path) as doomed, Stage(rig.kube, doomed.operator) as stage:
        stage.namespace()
        stage.shape()
        assert doomed.quotas(stage.name)
        rig.kube.delete("Namespace", doomed.namespace)
        eventually(lambda: not doomed.quotas(stage.name), seconds=20)
        assert stage.reaches("Unshaped")["reason"] == "OperatorBeingDeleted"
