"""What the operator relies on within itself goes wrong."""

import gzip
import json
from datetime import datetime, timedelta

import pytest

from tests.support.control_plane import project_crds
from tests.support.fault_month import Month
from tests.support.fault_proxy import Refuse
from tests.support.faults import FAULTS
from tests.support.kube import eventually, unique
from tests.support.month_work import WORK
from tests.support.neighbours import NEIGHBOURS
from tests.support.providers import Providers
from tests.support.rig import EXPIRES, PAUSE
from tests.support.stage import LABEL


@pytest.mark.parametrize("hours", [-3, -24 * 400, 24 * 3, 24 * 400])
def test_limits_follow_a_clock_that_jumps_and_the_history_returns_with_it(rig, stage, curve, hours):
    for _ in range(2):
        rig.next_hour()
        rig.settled(stage.name)
    known = rig.sampled_hours(stage.name)
    for step in (hours, 1):
        rig.next_hour(step)
        rig.settled(stage.name)
        for quota in rig.quotas(stage.name).values():
            left = datetime.fromisoformat(quota["metadata"]["annotations"][EXPIRES]) - rig.clock()
            assert timedelta(0) < left <= timedelta(minutes=10)
    for step in (-hours, 1):
        rig.next_hour(step)
        status = rig.settled(stage.name)
    assert (status["phase"], status["load"]["budget"]) == ("Shaping", 0)
    assert len(known) == 2
    assert known <= rig.sampled_hours(stage.name)


def test_state_that_cannot_be_used_is_set_aside_and_shaping_resumes(rig, stage, teams):
    names = {kind: unique(kind) for kind in ("garbage", "newer", "misshapen")}
    for name in names.values():
        rig.kube.add_namespace(name, {LABEL: name})
        stage.shape(name, flexible={"namespaceSelector": {"matchLabels": {LABEL: name}}})
    rig.operator.stop()
    misshapen = rig.stored(names["misshapen"])
    misshapen["state"]["samples"]["reading"] = ""
    damage = {
        "garbage": ("1", b"\x1f\x8b not gzip"),
        "newer": ("2", gzip.compress(b'{"from": "a later version"}')),
        "misshapen": ("1", gzip.compress(json.dumps(misshapen).encode())),
    }
    for kind, (version, packed) in damage.items():
        rig.overwrite_stored(names[kind], packed, version=version)
    rig.restart()
    for name in names.values():
        assert rig.settled(name, seconds=20)["phase"] == "Shaping"
        assert stage.condition("Degraded", name)["reason"] == "StateSetAside"
        assert rig.limits(name) == {name: 0}
    assert set(damage.values()) <= set(rig.set_aside())


def test_nothing_is_held_for_as_long_as_delays_cannot_be_stored(rig, stage, teams):
    stage.shape()
    assert rig.settled(stage.name)["phase"] == "Shaping"
    rig.proxy.fault = lambda call: call.is_write and call.resource == "configmaps" and Refuse(403)
    rig.next_hour()
    eventually(lambda: stage.condition("Degraded")["reason"] == "StateNotSaved")
    assert rig.limits(stage.name) == dict.fromkeys(teams, 0)

    rig.clock.set(rig.clock() + timedelta(minutes=11))
    eventually(lambda: stage.status()["reason"] == "StateNotSaved" and not rig.quotas(stage.name))
    rig.proxy.fault = None
    eventually(lambda: rig.limits(stage.name) == dict.fromkeys(teams, 0))


def test_state_damaged_or_deleted_under_a_running_operator_is_restored_from_memory(rig, stage, curve):
    rig.next_hour()
    rig.settled(stage.name)
    known, sources = rig.sampled_hours(stage.name), rig.stored(stage.name, "sources")
    for part in ("state", "sources"):
        rig.overwrite_stored(stage.name, part.encode(), part=part)
    rig.kube.delete("ConfigMap", f"cics-ledger-{stage.name}", rig.namespace)
    rig.next_hour()
    rig.follows(stage.name, curve)
    assert {("1", b"state"), ("1", b"sources")} <= set(rig.set_aside())
    assert known < rig.sampled_hours(stage.name)
    assert rig.stored(stage.name, "sources") == sources
    assert rig.stored(stage.name, "ledger")["since_s"]


def test_a_broken_resource_loses_its_limits_and_disturbs_no_other(rig, stage, curve):
    broken = unique("broken")
    rig.kube.add_namespace(broken, {LABEL: broken})
    stage.shape(broken, capacity="13", flexible={"namespaceSelector": {"matchLabels": {LABEL: broken}}})
    try:
        rig.solver(13, "fail")
        rig.next_hour()
        assert stage.reaches("Unshaped", broken)["reason"] == "InternalError"
        assert rig.quotas(broken) == {}
        rig.follows(stage.name, curve)
    finally:
        rig.solver(13)
    rig.next_hour()
    assert stage.reaches("Shaping", broken)["tenantCount"] == 1
    assert stage.condition("Degraded", broken) == {}


def test_a_spec_that_turns_unusable_while_the_operator_is_away_loses_its_limits(rig, stage, curve):
    rig.operator.stop()
    # An older CRD checks less than the operator does.
    rule = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/timeZone/x-kubernetes-validations"
    rig.kube.patch("CustomResourceDefinition", "clustershapings.cics.dev", [{"op": "remove", "path": rule}])
    try:
        eventually(lambda: rig.kube.patch("ClusterShaping", stage.name, {"spec": {"timeZone": "Mars/Tharsis"}}))
        rig.restart()
        assert stage.reaches("Unshaped")["reason"] == "InvalidSpec"
    finally:
        rig.kube.add_crds(project_crds())
    assert rig.quotas(stage.name) == {}


def test_a_solver_that_hangs_fails_the_liveness_probe_and_blocks_nothing_else(rig, stage, curve):
    stuck = unique("stuck")
    rig.kube.add_namespace(stuck, {LABEL: stuck})
    stage.shape(stuck, capacity="17", flexible={"namespaceSelector": {"matchLabels": {LABEL: stuck}}})
    try:
        rig.solver(17, "hang")
        rig.next_hour()
        rig.follows(stage.name, curve)
        assert rig.operator.fetch("/healthz")[0] == 200
        stage.annotate(PAUSE, "2999-01-01T00:00:00Z", stuck)
        eventually(lambda: not rig.quotas(stuck), seconds=15)
        eventually(lambda: rig.operator.fetch("/healthz") == (503, f"no progress for 12 s: {stuck}\n"))
        assert rig.operator.metric("cics_leader") == 1
        calls = len(rig.proxy.calls)
    finally:
        rig.solver(17)
    stage.reaches("Paused", stuck)
    assert rig.operator.fetch("/healthz")[0] == 200
    assert [call for call in rig.proxy.writes("resourcequotas", calls) if stuck in call.path] == []


@pytest.mark.long
def test_a_day_of_seeded_faults_strands_nothing(rig, stage):
    """The month of benchmarks/fault_month.py in short, without the faults that take many real seconds."""
    quick = {fault: weight for fault, weight in FAULTS.items() if weight > 2} | NEIGHBOURS
    stage.only_nodes("64", "64", "64")
    with Providers(rig.clock) as providers:
        tally = Month(rig, stage, providers, seed=6).run(hours=24, faults=len(quick), kinds=quick)
    assert not tally.failures, "\n".join(tally.failures)
    assert len(tally.recoveries_s) == len(quick)
    assert len(tally.work) == len(WORK) and len(tally.promises) >= 6
