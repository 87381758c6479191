"""The leader's tasks: one for each ClusterShaping and each Campus."""

import asyncio
import logging
from collections.abc import Mapping

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.limits import REMOTE
from cics_operator.apply.release import release
from cics_operator.cluster import queue_edits
from cics_operator.cluster.api import Json
from cics_operator.cluster.resources import CAMPUSES, SHAPINGS, Shaping, seniority
from cics_operator.loop.campus import CampusKeeper
from cics_operator.loop.context import Context, cancel
from cics_operator.loop.shaper import Shaper
from cics_operator.observe.scope import Peer

logger = logging.getLogger(__name__)


class Crew:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._tasks: dict[Shaper | CampusKeeper, asyncio.Task[None]] = {}
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._past_failures = 0
        self.shapers: dict[str, Shaper] = {}
        self.keepers: dict[str, CampusKeeper] = {}

    @property
    def failed_passes(self) -> int:
        return self._past_failures + sum(shaper.failed_passes for shaper in self.shapers.values())

    async def muster(self) -> None:
        """Matches the tasks to a fresh list, so that no event can be missed, only noticed late."""
        shapings = _by_name(await self._context.api.items(SHAPINGS))
        await self._muster_campuses(_by_name(await self._context.api.items(CAMPUSES)))
        self._leaving = {name: task for name, task in self._leaving.items() if not task.done()}
        before = self._specs()
        for name, shaper in list(self.shapers.items()):
            if name not in shapings or shapings[name]["metadata"]["uid"] != shaper.shaping.uid:
                self._leaving[name] = asyncio.create_task(self._retire(self.shapers.pop(name)))
        for name, item in shapings.items():
            if known := self.shapers.get(name):
                if known.shaping.item["metadata"].get("annotations") != item["metadata"].get("annotations"):
                    known.pacer.hurry()
                known.shaping = Shaping(item)
            elif name not in self._leaving:
                self.shapers[name] = Shaper(self._context, Shaping(item), self._peers_of)
        # Any spec can change which ClusterShaping wins a namespace.
        respecified = self._specs() != before
        for shaper in self.shapers.values():
            keeper = self._keeper_of(shaper)
            shaper.receive(keeper.grant_for(shaper.shaping.name) if keeper else None)
            if respecified:
                shaper.pacer.hurry()
        self._start_tasks()
        await self._sweep(shapings)

    @property
    def settling(self) -> bool:
        """Whether a namesake may be waiting for a deleted ClusterShaping's limits to be lifted."""
        return bool(self._leaving)

    async def dismiss(self) -> None:
        """Stops everything and stores what it can. The limits stay for the next leader."""
        await cancel([*self._tasks.values(), *self._leaving.values()])
        shapers = list(self.shapers.values())
        self._past_failures = self.failed_passes
        self._tasks, self._leaving, self.shapers, self.keepers = {}, {}, {}, {}
        await asyncio.gather(*(shaper.save() for shaper in shapers))
        await asyncio.gather(*(shaper.connection.close() for shaper in shapers))

    def _specs(self) -> set[tuple[str, int]]:
        return {(s.shaping.uid, s.shaping.item["metadata"]["generation"]) for s in self.shapers.values()}

    def _start_tasks(self) -> None:
        workers: list[Shaper | CampusKeeper] = [*self.shapers.values(), *self.keepers.values()]
        for worker in workers:
            task = self._tasks.get(worker)
            if task and task.done():
                logger.error("Restarting a task that ended", exc_info=task.exception())
            if task is None or task.done():
                self._tasks[worker] = asyncio.create_task(worker.run())

    async def _muster_campuses(self, items: Mapping[str, Json]) -> None:
        for name, keeper in list(self.keepers.items()):
            if name not in items or items[name]["metadata"]["uid"] != keeper.item["metadata"]["uid"]:
                del self.keepers[name]
                await cancel([self._tasks.pop(keeper)] if keeper in self._tasks else [])
        for name, item in items.items():
            if name not in self.keepers:
                self.keepers[name] = CampusKeeper(self._context, item, self._members_of)
            self.keepers[name].update(item)
            await self.keepers[name].load()

    async def _retire(self, shaper: Shaper) -> None:
        self._past_failures += shaper.failed_passes
        try:
            await cancel([self._tasks.pop(shaper)])
            await shaper.connection.lift()
        finally:
            await shaper.connection.close()

    async def _sweep(self, shapings: Mapping[str, Json]) -> None:
        """Lifts limits whose ClusterShaping went, or moved to another cluster, while nobody was watching."""
        local = {name for name, item in shapings.items() if not item["spec"].get("cluster")} | self._leaving.keys()

        def orphaned(shaping: str, marks: Mapping[str, str]) -> bool:
            return bool(shaping) and shaping not in local and REMOTE not in marks

        view = self._context.view
        limits = [(quota.shaping, quota.annotations) for quota in view.quotas.records.values()]
        limits += [note for queue in view.cluster_queues.records.values() for note in queue_edits.notes(queue).items()]
        if any(orphaned(*limit) for limit in limits):
            await release(self._context.api, orphaned)

    def _peers_of(self, shaper: Shaper) -> list[Peer]:
        return [
            Peer(other.shaping.name, spec, seniority(other.shaping.item) < seniority(shaper.shaping.item))
            for other in self.shapers.values()
            if other is not shaper
            and isinstance(spec := other.shaping.spec, ShapingSpec)
            and self._same_cluster(shaper, other)
        ]

    def _same_cluster(self, one: Shaper, other: Shaper) -> bool:
        if one.shaping.item["spec"].get("cluster") == other.shaping.item["spec"].get("cluster"):
            return True
        ids = [shaper.connection.view and shaper.connection.view.cluster_id for shaper in (one, other)]
        return ids[0] is not None and ids[0] == ids[1]

    def _keeper_of(self, shaper: Shaper) -> CampusKeeper | None:
        """A cluster stands on one campus. Of several that select it, the oldest has it."""
        selecting = [keeper for keeper in self.keepers.values() if keeper.selects(shaper)]
        return min(selecting, key=lambda keeper: seniority(keeper.item), default=None)

    def _members_of(self, keeper: CampusKeeper) -> list[Shaper]:
        return [s for s in self.shapers.values() if keeper.selects(s) and self._keeper_of(s) is keeper]


def _by_name(items: list[Json]) -> dict[str, Json]:
    return {item["metadata"]["name"]: item for item in items if "deletionTimestamp" not in item["metadata"]}
