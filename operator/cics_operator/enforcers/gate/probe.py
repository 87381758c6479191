"""Whether the policy that gates pods really runs.

It can be installed and still do nothing, as while Kyverno is down or where the beta API is served without its feature
gate. We may not create a pod to find out, so the policy also marks one ResourceQuota, which we create as a dry run.
"""

import asyncio
import time
from weakref import WeakKeyDictionary

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.fields import SHAPING_LABEL
from cics_operator.cluster.view import ClusterView

NAME, ANSWER = "cics-probe.gate", "gate.cics.dev/answered"
_AFTER_AN_ANSWER_S, _AFTER_A_SILENCE_S = 300.0, 4.0
# A new policy, and a namespace's new label, each take some seconds to reach whatever runs the policy.
_SILENCES_FORGIVEN = 3


class Probe:
    """One cluster's. It asks in the background, since a webhook that hangs must not delay a release."""

    def __init__(self) -> None:
        self._silences, self._next_at = 0, 0.0
        self._asking: asyncio.Task[None] | None = None

    @property
    def is_unanswered(self) -> bool:
        return self._silences > _SILENCES_FORGIVEN

    def ask_if_due(self, api: Api, *, namespace: str, shaping: str) -> None:
        """`namespace` is one in which that ClusterShaping has new pods gated."""
        if time.monotonic() >= self._next_at and (self._asking is None or self._asking.done()):
            self._asking = asyncio.create_task(self._ask(api, namespace, shaping))

    async def _ask(self, api: Api, namespace: str, shaping: str) -> None:
        quota = {"metadata": {"name": NAME, "labels": {SHAPING_LABEL: shaping}}, "spec": {}}
        try:
            reply = await api.dry_run().create(f"/api/v1/namespaces/{namespace}/resourcequotas", quota)
            is_silence = ANSWER not in reply["metadata"].get("annotations", {})
        except ApiError:
            # Someone else's policy may forbid quotas, which says nothing about ours.
            is_silence = False
        self._silences = self._silences + 1 if is_silence else 0
        self._next_at = time.monotonic() + (_AFTER_A_SILENCE_S if is_silence else _AFTER_AN_ANSWER_S)


_PROBES = WeakKeyDictionary[ClusterView, Probe]()


def probe_of(view: ClusterView) -> Probe:
    """The probe that all ClusterShapings of this cluster share."""
    return _PROBES.setdefault(view, Probe())
