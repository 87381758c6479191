"""What a released version stored opens whole. The files beside this one hold made-up data, and never change."""

import asyncio
import base64
import gzip
import json
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from cics_engine.campus.decide import CampusState
from cics_engine.savings.ledger import Ledger
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from cics_operator.cluster.store import Store
from cics_operator.controller.records import ControllerState
from cics_operator.sources.feeds import Kept
from tests.support.kube import config_map, unique

KINDS = {"state": ControllerState, "ledger": Ledger, "sources": Kept, "campus": CampusState}


def leaves(value, path=()):
    if isinstance(value, dict | list):
        children = value.items() if isinstance(value, dict) else enumerate(value)
        return {leaf for key, child in children for leaf in leaves(child, (*path, key))}
    return {(path, value)}


@pytest.mark.parametrize("name", ["state-adaptive", "state-day-ahead", "ledger", "sources", "campus"])
def test_format_1_opens_with_every_value(control_plane, monkeypatch, name):
    packed, part = (Path(__file__).parent / f"format-1/{name}.json.gz").read_bytes(), name.split("-")[0]
    metadata = {"name": unique("batch"), "uid": "restored"}
    owner = {"apiVersion": "cics.dev/v1alpha1", "kind": "ClusterShaping", "metadata": metadata}
    stored = config_map(f"cics-{part}-{metadata['name']}", "default", {"format": "1"})
    control_plane.kube.create(stored | {"binaryData": {"state.json.gz": base64.b64encode(packed).decode()}})
    monkeypatch.setenv("KUBECONFIG", str(control_plane.kubeconfig))

    async def read():
        async with Api(own_credentials()) as api:
            return await Store(api, "default", owner, part, KINDS[part]).peek()

    reopened = json.loads(TypeAdapter(KINDS[part]).dump_json(asyncio.run(read())))
    assert leaves(json.loads(gzip.decompress(packed))) <= leaves(reopened)
