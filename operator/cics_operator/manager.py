"""One replica. It always watches its own cluster, and runs the controllers only while it holds the Lease."""

import asyncio
import logging
import time
from collections.abc import Mapping, Sequence

from cics_engine.model.hours import hour_of
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.lease import Lease
from cics_operator.cluster.resources import CAMPUSES, SHAPINGS, Shaping, read_power_limits, seniority
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.campus import CampusController
from cics_operator.controller.context import Context
from cics_operator.controller.pacing import Turns, cancel, woken
from cics_operator.controller.reconcile import ShapingController
from cics_operator.controller.subject import Peer
from cics_operator.enforcers import lifting, registry
from cics_operator.enforcers.limits import REMOTE
from cics_operator.multikueue import objects as multikueue
from cics_operator.multikueue.controller import DispatchController
from cics_operator.power_limits.controller import PowerLimitController
from cics_operator.reporting.metrics import ManagerState

logger = logging.getLogger(__name__)

# kopf reports changes at once. This pace only covers for a watch of its that has gone quiet.
_RESYNC_S = 10.0
_RETRY_S = 1.0
_CLOCK_POLL_S = 0.2

_Controller = ShapingController | CampusController | DispatchController | PowerLimitController


class Manager:
    def __init__(self, api: Api, namespace: str, identity: str, clock: Clock, allowed_hosts: Sequence[str]) -> None:
        self.identity, self._lease = identity, Lease(api, namespace, identity, clock)
        api = api.fenced(self._lease.is_held)
        view, inputs = (
            ClusterView(api, (*registry.KINDS, *multikueue.KINDS)),
            Inputs(api, namespace, self._inputs_changed),
        )
        self._context = Context(api, view, inputs, namespace, clock, self._lease.is_held, allowed_hosts, Turns())
        self._shapings: dict[str, ShapingController] = {}
        self._campuses: dict[str, CampusController] = {}
        self._dispatcher = DispatchController(self._context, lambda: list(self._shapings.values()))
        self._power_limits = PowerLimitController(
            self._context, lambda: list(self._shapings.values()), self._limited_by
        )
        self._tasks: dict[_Controller, asyncio.Task[None]] = {}
        self._peers: dict[ShapingController, list[Peer]] = {}
        """Until a spec changes or, where there are remote clusters, until the next sync."""
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._own_tasks: list[asyncio.Task[None]] = []
        self._past_failures, self._synced_at, self._stale = 0, time.monotonic(), asyncio.Event()
        self.finished = asyncio.Event()
        """Set to end the process."""
        self.failure: BaseException | None = None

    def start(self) -> None:
        """Starts watching and contending for the Lease. None of these tasks ends, so one that does ends the process."""
        context = self._context
        watching = context.view.run(), context.inputs.versions.run(), self._watch_hours()
        work = (self._lead(), *watching, self._lease.run(self.resync))
        self._own_tasks = [asyncio.create_task(each) for each in work]
        for task in self._own_tasks:
            task.add_done_callback(self._ended)

    async def stop(self) -> None:
        """Stores what it can and hands the Lease on. The limits stay for the next leader."""
        await cancel(self._own_tasks[:1])
        await self._stop_controllers()
        await cancel(self._own_tasks)
        await self._lease.give_up()

    def resync(self) -> None:
        """Asks for our resources to be read again."""
        self._stale.set()

    def liveness(self) -> str | None:
        """What has stalled. An API server that is down is no reason to restart: passes still end, with an error."""
        passing = {name: each.passed_at for name, each in self._shapings.items() if not each.pace.is_in_line}
        progress = {"the manager": self._synced_at} | passing
        pass_s = self._context.api.timeouts.pass_s
        stalled = [name for name, at in progress.items() if time.monotonic() - at > pass_s]
        return f"no progress for {pass_s:.0f} s: {', '.join(stalled)}" if stalled else None

    def readiness(self) -> str | None:
        """What it still lacks. A standby is ready too, once it could take over."""
        unread = [mirror for mirror in self._context.view.unread() if not mirror.kind.optional]
        return next((mirror.error for mirror in unread if mirror.error), "reading the cluster") if unread else None

    def state(self) -> ManagerState:
        return ManagerState(
            self._context.clock(),
            self._lease.is_held(),
            self._past_failures + sum(controller.failed_passes for controller in self._shapings.values()),
            {name: controller.result for name, controller in self._shapings.items() if controller.result},
            {name: campus.decision for name, campus in self._campuses.items() if campus.decision},
            self._power_limits.states,
        )

    def _ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self.failure = task.exception()
            self.finished.set()

    def _inputs_changed(self) -> None:
        for controller in self._shapings.values():
            controller.background.inputs_changed.set()

    async def _watch_hours(self) -> None:
        """Has every ClusterShaping decide for each new hour, also when the clock jumps there."""
        hour = hour_of(self._context.clock())
        while True:
            await asyncio.sleep(_CLOCK_POLL_S)
            former, hour = hour, hour_of(self._context.clock())
            for controller in self._shapings.values() if hour != former else ():
                controller.pace.in_turn()

    async def _lead(self) -> None:
        while True:
            rest_s = max(_RESYNC_S, self._context.turns.tick_s / 2)
            try:
                await (self._sync() if self._lease.is_held() else self._stop_controllers())
            except ApiError as error:
                logger.warning("Cannot read the ClusterShapings: %s", error)
                rest_s = max(_RETRY_S, error.retry_after_s)
            self._synced_at = time.monotonic()
            # A namesake may be waiting for a deleted ClusterShaping's limits to be lifted.
            await woken(self._stale, _RETRY_S if self._leaving else rest_s)

    async def _sync(self) -> None:
        """Matches the controllers to a fresh list, so that no event can be missed, only noticed late."""
        shapings = _by_name(await self._context.api.items(SHAPINGS))
        await self._sync_campuses(_by_name(await self._context.api.items(CAMPUSES)))
        power_limits = _by_name(await read_power_limits(self._context.api))
        self._leaving = {name: task for name, task in self._leaving.items() if not task.done()}
        before = self._generations()
        for name, controller in list(self._shapings.items()):
            if name not in shapings or shapings[name]["metadata"]["uid"] != controller.shaping.uid:
                self._leaving[name] = asyncio.create_task(self._retire(self._shapings.pop(name)))
        for name, item in shapings.items():
            if known := self._shapings.get(name):
                if not known.shaping.asks_the_same_as(item):
                    known.pace.at_once()
                known.shaping = known.shaping.updated(item)
            elif name not in self._leaving:
                self._shapings[name] = ShapingController(self._context, Shaping(item), self._peers_of, self._dispatcher)
        # Any spec can change which ClusterShaping wins a namespace.
        respecified = self._generations() != before
        if respecified or any(controller.shaping.is_remote for controller in self._shapings.values()):
            self._peers.clear()
        self._context.turns.sharers = max(len(self._shapings), 1)
        for name, controller in self._shapings.items():
            campus = self._campus_of(controller)
            controller.receive(campus.grant_for(name) if campus else None)
            if respecified:
                controller.pace.soon(is_shared=True)
        self._power_limits.update(power_limits)
        controllers: list[_Controller] = [*self._shapings.values(), *self._campuses.values()]
        for each in (*controllers, self._dispatcher, self._power_limits):
            if (task := self._tasks.get(each)) and task.done():
                logger.error("Restarting a task that ended", exc_info=task.exception())
            if task is None or task.done():
                self._tasks[each] = asyncio.create_task(each.run())
        await self._lift_orphans(shapings)

    async def _stop_controllers(self) -> None:
        await cancel([*self._tasks.values(), *self._leaving.values()])
        stopped, self._past_failures = list(self._shapings.values()), self.state().failed_passes
        self._peers.clear()
        self._power_limits.stop()
        self._tasks, self._leaving, self._shapings, self._campuses = {}, {}, {}, {}
        await asyncio.gather(*(controller.save() for controller in stopped), self._dispatcher.stop())
        await asyncio.gather(*(controller.target.close() for controller in stopped))

    def _generations(self) -> set[tuple[str, int]]:
        return {(c.shaping.uid, c.shaping.item["metadata"]["generation"]) for c in self._shapings.values()}

    async def _sync_campuses(self, items: Mapping[str, Json]) -> None:
        for name, campus in list(self._campuses.items()):
            if name not in items or items[name]["metadata"]["uid"] != campus.item["metadata"]["uid"]:
                del self._campuses[name]
                await cancel([self._tasks.pop(campus)] if campus in self._tasks else [])
        for name, item in items.items():
            if name not in self._campuses:
                self._campuses[name] = CampusController(self._context, item, self._members_of)
            self._campuses[name].update(item)
            await self._campuses[name].load()

    async def _retire(self, controller: ShapingController) -> None:
        self._past_failures += controller.failed_passes
        try:
            await cancel([self._tasks.pop(controller)])
            await controller.target.lift()
        finally:
            await controller.save_statements()
            await controller.target.close()

    async def _lift_orphans(self, shapings: Mapping[str, Json]) -> None:
        """Lifts limits whose ClusterShaping went, or moved to another cluster, while nobody was watching."""
        local = {name for name, item in shapings.items() if not Shaping(item).is_remote} | self._leaving.keys()

        def orphaned(shaping: str, marks: Mapping[str, str]) -> bool:
            return shaping not in local and REMOTE not in marks

        if any(orphaned(*limit) for limit in registry.imposed(self._context.view.inventory)):
            await lifting.lift(self._context.api, orphaned, self._context.clock)

    def _peers_of(self, own: ShapingController) -> list[Peer]:
        if own not in self._peers:
            self._peers[own] = self._find_peers(own)
        return self._peers[own]

    def _find_peers(self, own: ShapingController) -> list[Peer]:
        age = own.shaping.seniority
        return [
            Peer(other.shaping.name, spec, older=other.shaping.seniority < age)
            for other in self._shapings.values()
            if other is not own and isinstance(spec := other.shaping.spec, ShapingSpec) and _same_cluster(own, other)
        ]

    def _campus_of(self, controller: ShapingController) -> CampusController | None:
        """The oldest campus that selects it, since a cluster stands on only one."""
        selecting = [campus for campus in self._campuses.values() if campus.selects(controller)]
        return min(selecting, key=lambda campus: seniority(campus.item), default=None)

    def _members_of(self, campus: CampusController) -> list[ShapingController]:
        return [controller for controller in self._shapings.values() if self._campus_of(controller) is campus]

    def _limited_by(self, spec: PowerLimitSpec) -> list[ShapingController] | None:
        if spec.campus in self._campuses:
            return self._members_of(self._campuses[spec.campus])
        return [self._shapings[spec.shaping]] if spec.shaping in self._shapings else None


def _same_cluster(one: ShapingController, other: ShapingController) -> bool:
    if one.target.view and one.target.view is other.target.view:
        return True
    ours, theirs = (controller.target.view and controller.target.view.cluster_id for controller in (one, other))
    same_secret = one.shaping.item["spec"].get("cluster") == other.shaping.item["spec"].get("cluster")
    return same_secret or (ours is not None and ours == theirs)


def _by_name(items: list[Json]) -> dict[str, Json]:
    return {item["metadata"]["name"]: item for item in items if "deletionTimestamp" not in item["metadata"]}
