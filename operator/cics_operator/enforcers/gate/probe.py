"""Whether the policy that gates pods really runs.

It can be installed and still do nothing, as while Kyverno is down or where the beta API is served without its feature
gate. We may not create a pod to find out, so the policy also marks one ResourceQuota, which we create as a dry run.
"""

import asyncio
import time
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.fields import SHAPING_LABEL
from cics_operator.cluster.view import ClusterView

NAME, ANSWER = "cics-probe.gate", "gate.cics.dev/answered"
_AFTER_AN_ANSWER_S, _AFTER_AN_ERROR_S, _AFTER_A_SILENCE_S = 300.0, 60.0, 4.0
# A new policy, and a namespace's new label, each take some seconds to reach whatever runs the policy.
_SILENCES_FORGIVEN = 3


class Probe:
    """One cluster's. It asks in the background, since a webhook that hangs must not delay a release."""

    def __init__(self) -> None:
        self._asked = self._silences = 0
        self._next_at = 0.0
        self._asking: asyncio.Task[None] | None = None

    @property
    def is_unanswered(self) -> bool:
        return self._silences > _SILENCES_FORGIVEN

    def ask_if_due(self, api: Api, *, namespaces: Sequence[str], shaping: str) -> None:
        """Asks in the next of the namespaces where that ClusterShaping has new pods gated.

        They take turns, since one of them may be exempt from Kyverno or refuse all quotas.
        """
        if time.monotonic() >= self._next_at and (self._asking is None or self._asking.done()):
            self._asking = asyncio.create_task(self._ask(api, namespaces[self._asked % len(namespaces)], shaping))
            self._asked += 1

    async def _ask(self, api: Api, namespace: str, shaping: str) -> None:
        quota = {"metadata": {"name": NAME, "labels": {SHAPING_LABEL: shaping}}, "spec": {}}
        try:
            reply = await api.dry_run().create(f"/api/v1/namespaces/{namespace}/resourcequotas", quota)
        except ApiError:
            # That says nothing about our policy.
            self._next_at = time.monotonic() + _AFTER_AN_ERROR_S
            return
        is_answered = ANSWER in reply["metadata"].get("annotations", {})
        self._silences = 0 if is_answered else self._silences + 1
        self._next_at = time.monotonic() + (_AFTER_AN_ANSWER_S if is_answered else _AFTER_A_SILENCE_S)


_PROBES = WeakKeyDictionary[ClusterView, Probe]()


def probe_of(view: ClusterView) -> Probe:
    """The probe that all ClusterShapings of this cluster share."""
    return _PROBES.setdefault(view, Probe())
