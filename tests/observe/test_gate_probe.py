"""The question whether the gate policy runs, where namespaces answer differently."""

import asyncio
from types import SimpleNamespace

import pytest

from cics_operator.cluster.api import ApiError
from cics_operator.enforcers.gate import probe


class Admission:
    """Treats a dry run as its namespace's name says."""

    def dry_run(self):
        return self

    async def create(self, path, body):
        if "refusing" in path:
            raise ApiError(403, "no quotas here")
        return {"metadata": {"annotations": {probe.ANSWER: "true"} if "answering" in path else {}}}


@pytest.mark.parametrize(
    ("namespaces", "is_unanswered"),
    [
        (["answering"], False),
        (["silent"], True),
        (["silent", "answering"], False),
        (["refusing"], False),
        (["refusing", "silent"], True),
    ],
)
def test_one_odd_namespace_does_not_decide_for_the_cluster(monkeypatch, namespaces, is_unanswered):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(probe, "time", SimpleNamespace(monotonic=lambda: clock.now))

    async def verdicts():
        asking, found = probe.Probe(), []
        for clock.now in range(0, 900, 5):
            asking.ask_if_due(Admission(), namespaces=namespaces, shaping="batch")
            await asyncio.sleep(0)
            found.append(asking.is_unanswered)
        return found

    found = asyncio.run(verdicts())
    assert found[-1] == any(found) == is_unanswered
