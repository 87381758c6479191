"""A cluster that the released version is shaping gets this version's operator."""

import base64
import gzip
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

from pydantic import TypeAdapter

from cics_operator.controller.records import ControllerState
from tests.support.kube import config_map, eventually, job
from tests.support.rig import EXPIRES, STATE_KEY, Rig
from tests.support.stage import Stage

FILES = {"state": "state-adaptive", "ledger": "ledger", "sources": "sources"}


def released(part):
    return json.loads(gzip.decompress((Path(__file__).parent / f"format-1/{FILES[part]}.json.gz").read_bytes()))


def test_limits_history_savings_and_waits_carry_over(control_plane, tmp_path):
    kube, rig, state = control_plane.kube, Rig(control_plane, tmp_path), released("state")
    stopped = datetime.fromtimestamp(state["state"]["samples"]["read_s"], UTC)
    rig.clock.set(stopped + timedelta(seconds=30))
    with Stage(kube, rig.operator) as stage:
        stage.node(100)
        team, shaping = stage.namespace(), stage.add(stage.manifest())
        owner = {key: shaping[key] for key in ("apiVersion", "kind")}
        owners = {"ownerReferences": [owner | {key: shaping["metadata"][key] for key in ("name", "uid")}]}
        marks = {"labels": {"cics.dev/shaping": stage.name}, "annotations": {EXPIRES: f"{stopped:%FT%T}Z"}}
        metadata = {"name": f"cics-{stage.name}", "namespace": team} | marks | owners
        spec = {"hard": {"requests.cpu": "0"}}
        quota = kube.create({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": metadata, "spec": spec})
        stage.enforced(team)
        held = kube.create(job("report", team))
        state["short_since"] = {held["metadata"]["uid"]: stopped.timestamp() - 7200}
        for part in FILES:
            packed = base64.b64encode(gzip.compress(json.dumps(state if part == "state" else released(part)).encode()))
            stored = config_map(f"cics-{part}-{stage.name}", rig.namespace, {"format": "1"})
            stored["metadata"] |= owners
            kube.create(stored | {"binaryData": {STATE_KEY: packed.decode()}})

        with rig:
            status = eventually(lambda: rig.settled(stage.name))
            assert (status["phase"], status["lostRuns"], rig.set_aside()) == ("Shaping", state["lost_runs"], [])
            assert status["tenants"][0]["heldSince"] == f"{stopped - timedelta(hours=2):%FT%T}Z"
            assert stage.quota(team)["metadata"]["uid"] == quota["metadata"]["uid"]
            assert kube.pods_of(held) == []

            stage.jump_to_clean_hour()
            stage.admitted(held)
            known = TypeAdapter(ControllerState).validate_python(state).state.samples.history.flexible_reserved
            assert set(known.hours) <= rig.sampled_hours(stage.name)
            ledger = rig.stored(stage.name, "ledger")
            assert [ledger[key] for key in ("since_s", "finished_count")] == [
                released("ledger")[key] for key in ("since_s", "finished_count")
            ]
