"""The dispatcher's passes: gather the workers' plans, choose for each Workload, and credit what work has saved."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime

from cics_engine.control.decision import Phase
from cics_engine.fleet.plan import Member
from cics_engine.model.hours import hour_of
from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.resources import seniority
from cics_operator.controller.context import Context, woken
from cics_operator.controller.reconcile import ShapingController
from cics_operator.enforcers.multikueue.choose import Candidate, credits
from cics_operator.enforcers.multikueue.dispatcher import READS, Dispatcher
from cics_operator.enforcers.multikueue.work import Worker
from cics_operator.reporting.publish import record_event
from cics_operator.reporting.result import Reconciled

logger = logging.getLogger(__name__)

_TICK_S, _SHORTEST_REST_S = 2.0, 0.1
# How long a worker's ClusterShaping has for its first plan, or for that of a new hour, before work goes without it.
_PLAN_S = 10.0
_CREDIT_EVERY_S, _LONGEST_CREDIT_S = 60.0, 3900.0
_EVENTS_A_PASS = 20


class DispatchController:
    """One for the operator. MultiKueue has no other dispatcher, so it runs even when no ClusterShaping asks for it."""

    def __init__(self, context: Context, controllers: Callable[[], Sequence[ShapingController]]) -> None:
        self._context, self._controllers, self._dispatcher = context, controllers, Dispatcher(context.view)
        self._changed, self._credited_s = asyncio.Event(), 0.0
        self._behind_since: dict[str, float] = {}
        self._announced: set[tuple[Reference, str]] = set()

    async def run(self) -> None:
        view = self._context.view
        view.listeners.add(self._notice)
        try:
            while True:
                began = time.process_time()
                if self._dispatcher.is_needed and not view.unread(READS):
                    await self._pass(self._context.clock())
                await asyncio.sleep(min(max(time.process_time() - began, _SHORTEST_REST_S), _TICK_S))
                await woken(self._changed, _TICK_S)
        finally:
            view.listeners.discard(self._notice)

    def _notice(self, awaited: bool) -> None:
        if awaited:
            self._changed.set()

    async def _pass(self, now: datetime) -> None:
        workers = {c.shaping.name: c for c in self._controllers() if getattr(c.shaping.spec, "multi_kueue", None)}
        candidates = self._candidates(list(workers.values()), now)
        is_settled = not any(each.is_planning for each in candidates)
        try:
            orders = await self._dispatcher.decide(candidates, now)
            await self._credit(candidates, workers, now)
        except Exception:
            logger.exception("The dispatcher cannot choose, so every Workload goes to all its clusters")
            candidates, orders = [], await self._dispatcher.decide([], now)
        is_shaping = any(each.member and not each.stands_aside for each in candidates) or not is_settled
        for error in (await self._dispatcher.carry_out(orders, now, is_shaping=is_shaping))[:1]:
            logger.warning("Dispatcher: %s", error)
        for name, controller in workers.items() if is_settled else ():
            controller.awaited = orders.awaited.get(name, 0.0)
        self._announced &= orders.seen.unreadable.items()
        for subject, problem in list(orders.seen.unreadable.items() - self._announced)[:_EVENTS_A_PASS]:
            self._announced.add((subject, problem))
            await record_event(self._context.api, subject, "UnreadableAnnotation", problem, now, warns=True)

    def _candidates(self, controllers: list[ShapingController], now: datetime) -> list[Candidate]:
        """One for each worker and resource."""
        found, behind, hub = dict[tuple[str, str], Candidate](), dict[str, float](), self._context.view.inventory
        for controller in sorted(controllers, key=lambda each: seniority(each.shaping.item)):
            name, spec, result = controller.shaping.name, controller.shaping.spec, controller.result
            if not (isinstance(spec, ShapingSpec) and spec.multi_kueue):
                continue
            is_current = isinstance(result, Reconciled) and hour_of(result.at) == hour_of(now) and result.spec == spec
            if result is None or (isinstance(result, Reconciled) and not is_current):
                behind[name] = self._behind_since.get(name, time.monotonic())
            member, cluster = None, spec.multi_kueue.cluster
            if isinstance(result, Reconciled) and is_current and result.phase is Phase.SHAPING:
                gain = spec.multi_kueue.min_gain_percent / 100
                member = Member(cluster, spec, result.decision.state, result.snapshot, gain)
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

    async def _credit(self, candidates: list[Candidate], workers: dict[str, ShapingController], now: datetime) -> None:
        since_s, now_s = self._credited_s, now.timestamp()
        if 0 <= now_s - since_s < _CREDIT_EVERY_S or any(each.is_planning for each in candidates):
            return
        self._credited_s = now_s
        if 0 < now_s - since_s < _LONGEST_CREDIT_S:
            earned = await asyncio.to_thread(credits, candidates, self._context.view.inventory, since_s, now_s)
            for name, credit in earned.items():
                workers[name].dispatched += credit
