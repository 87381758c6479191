"""Leader election on a Lease. kopf has none, and the client library's has no timeouts and never lets go."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, ApiError, Json

logger = logging.getLogger(__name__)

_NAME = "cics"
DURATION_S = 15
# The leader stops writing well before a standby may start.
_TRUSTED_S = 11.0
_RENEW_S = 3.0
_POLL_S = 1.0


class Lease:
    """Expiry is judged by how long the record stays unchanged here, so replicas' wall clocks need not agree."""

    def __init__(self, api: Api, namespace: str, identity: str, clock: Clock) -> None:
        self._api, self._identity, self._clock = api, identity, clock
        self._collection = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self._record: Json | None = None
        self._unchanged_since = 0.0
        self._renewed_at = -math.inf

    def is_held(self) -> bool:
        return time.monotonic() - self._renewed_at < _TRUSTED_S

    async def run(self, changed: Callable[[], None]) -> None:
        """Takes and renews the Lease for as long as it runs, calling `changed` when leadership comes or goes."""
        leading, complaint = False, ""
        while True:
            try:
                # A lapse is announced before the next claim: another replica may have led, and stored, meanwhile.
                if self.is_held() or not leading:
                    async with asyncio.timeout(_RENEW_S + _POLL_S):
                        await self._claim()
                complaint, pause_s = "", _RENEW_S if self.is_held() else _POLL_S
            except OSError as error:
                if (cause := str(error) or "no answer in time") != complaint:
                    logger.warning("Cannot take or renew the Lease: %s", complaint := cause)
                pause_s = _POLL_S
            if leading != self.is_held():
                leading = not leading
                logger.info("Leading as %s" if leading else "No longer leading as %s", self._identity)
                changed()
            await asyncio.sleep(pause_s)

    async def is_free(self) -> bool:
        """Reads it once. A dead holder's Lease turns free after it has been seen unchanged for its duration."""
        record = await self._api.get(f"{self._collection}/{_NAME}")
        if record != self._record:
            self._record, self._unchanged_since = record, time.monotonic()
        holder = (record or {}).get("spec", {}).get("holderIdentity")
        return holder in (None, "", self._identity) or time.monotonic() - self._unchanged_since > DURATION_S

    async def give_up(self) -> None:
        """Lets a standby take over at once."""
        was_held, self._renewed_at = self.is_held(), -math.inf
        if was_held:
            with suppress(ApiError):
                test = {"op": "test", "path": "/spec/holderIdentity", "value": self._identity}
                await self._api.patch(f"{self._collection}/{_NAME}", [test, test | {"op": "replace", "value": ""}])

    async def _claim(self) -> None:
        began = time.monotonic()
        if not await self.is_free():
            self._renewed_at = -math.inf
            return
        stamp = self._clock().strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        record = self._record or {"metadata": {"name": _NAME}}
        spec = record.get("spec", {}) | {"renewTime": stamp, "leaseDurationSeconds": DURATION_S}
        if spec.get("holderIdentity") != self._identity:
            transitions = spec.get("leaseTransitions", -1) + 1
            spec |= {"holderIdentity": self._identity, "acquireTime": stamp, "leaseTransitions": transitions}
        if self._record:
            await self._api.replace(f"{self._collection}/{_NAME}", record | {"spec": spec})
        else:
            await self._api.create(self._collection, record | {"spec": spec})
        self._renewed_at = began
