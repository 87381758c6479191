"""The dispatcher's passes: gather the workers' plans, choose for each Workload, and credit what work has saved."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from cics_engine.control.decision import Phase
from cics_engine.fleet.plan import Member
from cics_engine.model.hours import hour_of
from cics_engine.savings.places import Dispatched
from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.mirror import Change, Mirror
from cics_operator.cluster.release_jobs import RELEASE_KINDS
from cics_operator.cluster.resources import seniority
from cics_operator.controller.context import Context
from cics_operator.controller.memory import Memory
from cics_operator.controller.pacing import woken
from cics_operator.controller.reconcile import ShapingController
from cics_operator.controller.records import LAST_SAVE_S, StoredMemory
from cics_operator.integrations.origin import Origin
from cics_operator.multikueue.dispatcher import Dispatcher
from cics_operator.multikueue.objects import READS
from cics_operator.multikueue.savings import credits
from cics_operator.multikueue.worker import Candidate, Worker, WorkerObserver
from cics_operator.reporting.publish import UnreadableEvents
from cics_operator.reporting.result import Reconciled

logger = logging.getLogger(__name__)

_TICK_S, _SHORTEST_REST_S = 2.0, 0.1
# How long a worker's ClusterShaping has for its first plan, or for that of a new hour, before work goes without it.
_PLAN_S = 10.0
_CREDIT_EVERY_S, _LONGEST_CREDIT_S = 60.0, 3900.0
# No ClusterShaping owns the record of delays, since a Workload waits before it has a worker.
_RECORD = {"metadata": {"name": "multikueue"}}


class DispatchController:
    """One for the operator. MultiKueue has no other dispatcher, so it runs even when no ClusterShaping asks for it."""

    def __init__(self, context: Context, controllers: Callable[[], Sequence[ShapingController]]) -> None:
        self._context, self._controllers, self._dispatcher = context, controllers, Dispatcher(context.view)
        self._changed, self._credited_s = asyncio.Event(), 0.0
        self._behind_since: dict[str, float] = {}
        self._unreadable, self._memory = UnreadableEvents(), self._new_memory()
        self._is_loaded = False
        self._awaited: dict[str, float] = {}
        self._savings: dict[str, Dispatched] = {}
        self._small: dict[str, list[Origin]] = {}

    def observer_for(self, spec: ShapingSpec) -> WorkerObserver | None:
        if spec.multi_kueue is None:
            return None
        hub, refusals = self._context.view.inventory, self._dispatcher.refusals.findings
        return WorkerObserver(hub, refusals, self._memory.value.delays)

    def unread(self, spec: ShapingSpec) -> list[Mirror[Any]]:
        return self._context.view.unread((*READS, *RELEASE_KINDS)) if spec.multi_kueue else []

    def awaited(self, shaping: str) -> float:
        return self._awaited.get(shaping, 0.0)

    def take_savings(self, shaping: str) -> Dispatched:
        return self._savings.pop(shaping, Dispatched())

    def take_small(self, shaping: str) -> list[Origin]:
        return self._small.pop(shaping, [])

    async def run(self) -> None:
        view = self._context.view
        view.listeners.add(self._notice)
        try:
            while True:
                began = time.process_time()
                if self._dispatcher.is_needed and not view.unread(READS):
                    # The next pass tries again.
                    with suppress(ApiError):
                        await self._pass(self._context.clock())
                await asyncio.sleep(min(max(time.process_time() - began, _SHORTEST_REST_S), _TICK_S))
                await woken(self._changed, _TICK_S)
        finally:
            view.listeners.discard(self._notice)

    async def stop(self) -> None:
        """Stores the delays and forgets them, since another replica may lead next."""
        memory, was_loaded = self._memory, self._is_loaded
        self._memory, self._is_loaded = self._new_memory(), False
        if was_loaded:
            with suppress(OSError):
                async with asyncio.timeout(LAST_SAVE_S):
                    await memory.save(self._context.clock().timestamp(), "last")

    def _new_memory(self) -> StoredMemory:
        return StoredMemory(self._context.api, self._context.namespace, _RECORD, "dispatch")

    def _notice(self, change: Change) -> None:
        if change.haste:
            self._changed.set()

    async def _pass(self, now: datetime) -> None:
        workers = [each for each in self._controllers() if getattr(each.shaping.spec, "multi_kueue", None)]
        candidates = self._candidates(workers, now) if await self._has_record(now) else []
        is_settled, delays = not any(each.is_planning for each in candidates), self._memory.value.delays
        try:
            orders = await self._dispatcher.decide(candidates, delays, now)
            await self._credit(candidates, now)
        except Exception:
            logger.exception("The dispatcher cannot choose, so every Workload goes to all its clusters")
            candidates, orders = [], await self._dispatcher.decide([], delays, now)
        self._memory.value = Memory(orders.delays)
        is_shaping = any(each.member and not each.stands_aside for each in candidates) or not is_settled
        for error in (await self._dispatcher.carry_out(orders, now, is_shaping=is_shaping))[:1]:
            logger.warning("Dispatcher: %s", error)
        for shaping, origins in orders.small.items():
            self._small.setdefault(shaping, []).extend(origins)
        if is_settled:
            self._awaited = dict(orders.awaited)
        await self._unreadable.announce(self._context.api, orders.lineages.unreadable, now)
        if workers and self._is_loaded:
            try:
                await self._memory.save(now.timestamp(), None)
            except ApiError as error:
                logger.warning("The dispatcher cannot store its delays: %s", error)

    async def _has_record(self, now: datetime) -> bool:
        """Whether the delays have been read and can be stored. Without that, nothing is shaped."""
        if not self._is_loaded:
            try:
                await self._memory.load()
            except ApiError as error:
                if error.is_passing:
                    raise
                logger.warning("The dispatcher cannot read its delays: %s", error)
                return False
            self._is_loaded = True
        return self._memory.obstacle(now.timestamp()) is None

    def _candidates(self, controllers: list[ShapingController], now: datetime) -> list[Candidate]:
        """One for each worker and resource."""
        found, behind, hub = dict[tuple[str, str], Candidate](), dict[str, float](), self._context.view.inventory
        for controller in sorted(controllers, key=lambda each: seniority(each.shaping.item)):
            name, spec, result = controller.shaping.name, controller.shaping.spec, controller.result
            if not (isinstance(spec, ShapingSpec) and spec.multi_kueue):
                continue
            is_of_this_spec = isinstance(result, Reconciled) and result.written_spec == spec
            is_current = isinstance(result, Reconciled) and is_of_this_spec and hour_of(result.at) == hour_of(now)
            if result is None or (isinstance(result, Reconciled) and not is_current):
                behind[name] = self._behind_since.get(name, time.monotonic())
            member, cluster = None, spec.multi_kueue.cluster
            if isinstance(result, Reconciled) and is_current and result.phase is Phase.SHAPING:
                gain = spec.multi_kueue.min_gain_percent / 100
                member = Member(cluster, result.spec, result.decision.state, result.snapshot, gain)
            is_paused = bool(controller.shaping.pause(now)) or (result is not None and result.phase is Phase.PAUSED)
            is_barred = isinstance(result, Reconciled) and (
                not result.snapshot.tenants or result.cause.reason == "ControlDay"
            )
            worker = Worker.of(spec, hub, self._context.namespace)
            is_planning = name in behind and time.monotonic() - behind[name] < _PLAN_S
            candidate = Candidate(
                name, worker, member, is_paused or is_barred or spec.mode is Mode.OBSERVE, is_planning
            )
            # As elsewhere, one that only observes gives way, and otherwise the older wins.
            if (known := found.get((cluster, spec.resource))) is None or known.worker.spec.mode is Mode.OBSERVE:
                found[cluster, spec.resource] = candidate
        self._behind_since = behind
        return list(found.values())

    async def _credit(self, candidates: list[Candidate], now: datetime) -> None:
        since_s, now_s = self._credited_s, now.timestamp()
        if 0 <= now_s - since_s < _CREDIT_EVERY_S or any(each.is_planning for each in candidates):
            return
        self._credited_s = now_s
        if 0 < now_s - since_s < _LONGEST_CREDIT_S:
            hub, delays = self._context.view.inventory, self._memory.value.delays
            earned = await asyncio.to_thread(credits, candidates, hub, delays, since_s, now_s)
            for name, credit in earned.items():
                self._savings[name] = self._savings.get(name, Dispatched()) + credit
