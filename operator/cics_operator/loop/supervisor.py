"""One replica: it always watches its own cluster, and works only while it holds the Lease."""

import asyncio
import logging
import time
from collections.abc import Sequence

from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.inventory import ClusterView
from cics_operator.cluster.lease import Lease
from cics_operator.loop.context import Context, cancel, woken
from cics_operator.loop.crew import Crew
from cics_operator.reporting.metrics import Vitals

logger = logging.getLogger(__name__)

# kopf reports changes at once. This pace only covers for a watch of its that has gone quiet.
_MUSTER_EVERY_S = 10.0
_RETRY_S = 1.0


class Supervisor:
    def __init__(self, api: Api, namespace: str, identity: str, clock: Clock, allowed_hosts: Sequence[str]) -> None:
        self._lease = Lease(api, namespace, identity, clock)
        fenced = api.fenced(self._lease.is_held)
        inputs = Inputs(fenced, namespace, self._inputs_changed)
        view = ClusterView(fenced)
        self._context = Context(fenced, view, inputs, namespace, clock, self._lease.is_held, allowed_hosts)
        self._crew = Crew(self._context)
        self._nudged = asyncio.Event()
        self._mustered_at = time.monotonic()

    def nudge(self) -> None:
        """A ClusterShaping or Campus has changed."""
        self._nudged.set()

    def liveness(self) -> str | None:
        """An API server that is down is no reason to restart: passes still end, with an error."""
        progress = {"the supervisor": self._mustered_at} | {n: s.passed_at for n, s in self._crew.shapers.items()}
        pass_s = self._context.api.patience.pass_s
        stalled = [name for name, at in progress.items() if time.monotonic() - at > pass_s]
        return f"no progress for {pass_s:.0f} s: {', '.join(stalled)}" if stalled else None

    def readiness(self) -> str | None:
        """A standby is ready too, once it could take over."""
        unread = self._context.view.unread()
        return next((mirror.error for mirror in unread if mirror.error), "reading the cluster") if unread else None

    def vitals(self) -> Vitals:
        crew = self._crew
        return Vitals(
            self._context.clock(),
            self._lease.is_held(),
            crew.failed_passes,
            {name: shaper.outcome for name, shaper in crew.shapers.items() if shaper.outcome},
            {name: keeper.decision for name, keeper in crew.keepers.items() if keeper.decision},
        )

    async def run(self) -> None:
        """Until cancelled. It then stores its state and hands the Lease on."""
        context = self._context
        work = (self._lead(), context.view.run(), context.inputs.versions.run(), self._lease.run(self.nudge))
        leading, *others = map(asyncio.create_task, work)
        try:
            done, _ = await asyncio.wait([leading, *others], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            await cancel([leading])
            await self._crew.dismiss()
            await cancel(others)
            await self._lease.give_up()

    async def _lead(self) -> None:
        while True:
            rest_s = _MUSTER_EVERY_S
            try:
                await (self._crew.muster() if self._lease.is_held() else self._crew.dismiss())
            except ApiError as error:
                logger.warning("Cannot read the ClusterShapings: %s", error)
                rest_s = max(_RETRY_S, error.retry_after_s)
            self._mustered_at = time.monotonic()
            await woken(self._nudged, _RETRY_S if self._crew.settling else rest_s)

    def _inputs_changed(self) -> None:
        for shaper in self._crew.shapers.values():
            shaper.chores.inputs_changed.set()
