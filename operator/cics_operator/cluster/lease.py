"""Leader election on a Lease. kopf has none, and the client library's has no timeouts and never lets go."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import seconds

logger = logging.getLogger(__name__)

_NAME = "cics"
DURATION_S = 15
# The leader stops writing well before a standby may start.
_TRUSTED_S = 11.0
_RENEW_S = 3.0
_POLL_S = 1.0
# Two renewals that each take this long still follow each other within `_TRUSTED_S`.
_REQUEST_S = 5.0
# A replica whose main loop has not run for this long is hung and not busy, and lets a standby take over.
_HUNG_S = 60.0


class Lease:
    """Expiry is judged by how long the record stays unchanged here, so replicas' wall clocks need not agree."""

    def __init__(self, api: Api, namespace: str, identity: str, clock: Clock) -> None:
        self._api, self._identity, self._clock = api, identity, clock
        self._collection = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self._record: Json | None = None
        self._unchanged_since = self._main_ran_at = 0.0
        self._renewed_at = -math.inf
        self._is_as_written = False
        """Whether `_record` is the reply to our own last renewal, so that the next need not read it first."""

    def is_held(self) -> bool:
        return time.monotonic() - self._renewed_at < _TRUSTED_S

    async def run(self, changed: Callable[[], None]) -> None:
        """Takes and renews the Lease for as long as it runs, calling `changed` when leadership comes or goes.

        That happens in a thread with its own loop and connection, so a renewal queues behind none of our other work.
        """
        main, own = asyncio.get_running_loop(), asyncio.new_event_loop()
        self._main_ran_at = time.monotonic()
        keeping = own.create_task(self._keep_apart(partial(main.call_soon_threadsafe, changed)))
        with closing(own), ThreadPoolExecutor(1, "lease") as thread:
            running = main.run_in_executor(thread, own.run_until_complete, asyncio.wait([keeping]))
            try:
                while not (await asyncio.wait([running], timeout=_POLL_S))[0]:
                    self._main_ran_at = time.monotonic()
                keeping.result()
            finally:
                own.call_soon_threadsafe(keeping.cancel)
                await asyncio.wait([running])

    async def _keep_apart(self, changed: Callable[[], object]) -> None:
        shared = self._api
        async with shared.twin() as own:
            self._api = own
            try:
                await self._keep(changed)
            finally:
                self._api = shared

    async def _keep(self, changed: Callable[[], object]) -> None:
        leading, complaint = False, ""
        while True:
            began = time.monotonic()
            try:
                # A lapse is announced before the next claim: another replica may have led, and stored, meanwhile.
                if (self.is_held() or not leading) and began - self._main_ran_at < _HUNG_S:
                    await self._claim()
                complaint, pause_s = "", began + _RENEW_S - time.monotonic() if self.is_held() else _POLL_S
            except OSError as error:
                self._is_as_written = False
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
        async with asyncio.timeout(_REQUEST_S):
            record = await self._api.get(f"{self._collection}/{_NAME}")
        if record != self._record:
            self._record, self._unchanged_since = record, time.monotonic()
        holder = (record or {}).get("spec", {}).get("holderIdentity")
        return holder in (None, "", self._identity) or time.monotonic() - self._unchanged_since > DURATION_S

    async def has_leader(self, *, grace_s: float = 0.0) -> bool:
        """Whether an operator is renewing it, or did less than `grace_s` ago.

        One that looks overdue is watched for a moment, as clocks may differ.
        """
        if await self.is_free():
            return self._age_s() < grace_s
        if self._age_s() < max(grace_s, _RENEW_S + _POLL_S):
            return True
        first = self._record
        while self._record == first and time.monotonic() - self._unchanged_since < _REQUEST_S + _POLL_S:
            await asyncio.sleep(_POLL_S)
            if await self.is_free():
                return self._age_s() < grace_s
        return self._record != first

    def _age_s(self) -> float:
        """How far its last renewal is from now, by the record that was last read."""
        if self._record is None:
            return math.inf
        renewed = self._record.get("spec", {}).get("renewTime") or self._record["metadata"]["creationTimestamp"]
        return abs(self._clock().timestamp() - seconds(renewed))

    async def give_up(self) -> None:
        """Lets a standby take over at once."""
        was_held, self._renewed_at = self.is_held(), -math.inf
        if was_held:
            with suppress(ApiError):
                test = {"op": "test", "path": "/spec/holderIdentity", "value": self._identity}
                await self._api.patch(f"{self._collection}/{_NAME}", [test, test | {"op": "replace", "value": ""}])

    async def _claim(self) -> None:
        if not (self._is_as_written or await self.is_free()):
            self._renewed_at = -math.inf
            return
        began = time.monotonic()
        stamp = self._clock().strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        record = self._record or {"metadata": {"name": _NAME}}
        spec = record.get("spec", {}) | {"renewTime": stamp, "leaseDurationSeconds": DURATION_S}
        if spec.get("holderIdentity") != self._identity:
            transitions = spec.get("leaseTransitions", -1) + 1
            spec |= {"holderIdentity": self._identity, "acquireTime": stamp, "leaseTransitions": transitions}
        async with asyncio.timeout(_REQUEST_S):
            # The record's version makes this fail if anyone else has written the Lease since.
            if self._record:
                self._record = await self._api.replace(f"{self._collection}/{_NAME}", record | {"spec": spec})
            else:
                self._record = await self._api.create(self._collection, record | {"spec": spec})
        self._renewed_at, self._is_as_written = began, True


async def deserted_among(api: Api, namespaces: Set[str], clock: Clock, *, for_s: float = 0.0) -> set[str]:
    """Those in which no operator leads, nor has for so long. One whose Lease we may not read is not among them."""
    deserted = set[str]()
    for namespace in namespaces:
        with suppress(OSError):
            if not await Lease(api, namespace, "", clock).has_leader(grace_s=for_s):
                deserted.add(namespace)
    return deserted
