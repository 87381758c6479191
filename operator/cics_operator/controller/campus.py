"""One Campus's passes: gather its members, plan them jointly, and hand each its grant."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime

from cics_engine.campus.decide import CampusDecision, CampusState, decide_campus
from cics_engine.campus.member import Member
from cics_engine.campus.rollout import Stage
from cics_engine.control.decide import known_history
from cics_engine.control.decision import Phase
from cics_engine.control.slo import BREACH_REASON
from cics_engine.model.snapshot import CampusGrant, Cause
from cics_engine.spec.campus import CampusSpec
from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.api import ApiError, Json
from cics_operator.cluster.resources import CAMPUSES, parse_spec
from cics_operator.cluster.store import Store
from cics_operator.controller.context import Context
from cics_operator.controller.reconcile import ShapingController
from cics_operator.observe.gpu_watts import with_watts
from cics_operator.reporting.publish import Publisher, UndatedCondition
from cics_operator.reporting.result import Reconciled, Undecided
from cics_operator.reporting.schema import CampusMember, CampusStatus

logger = logging.getLogger(__name__)

_ROUND_S = 1.0
# A member that has not been heard from for this long after starting counts as unreachable.
_FIRST_REPORT_S = 20.0


class CampusController:
    def __init__(
        self, context: Context, item: Json, controllers: Callable[["CampusController"], Sequence[ShapingController]]
    ) -> None:
        self._context, self._members = context, controllers
        self._store = Store(context.api, context.namespace, item, "campus", CampusState)
        self._publisher = Publisher(context.api, CAMPUSES)
        self._state: CampusState | None = None
        self._failure: Cause | None = None
        self.decision: CampusDecision | None = None
        self.update(item)

    def update(self, item: Json) -> None:
        self.item, self.spec = item, parse_spec(item, CampusSpec)

    def selects(self, controller: ShapingController) -> bool:
        labels = controller.shaping.item["metadata"].get("labels", {})
        return isinstance(self.spec, CampusSpec) and self.spec.selector.matches(labels)

    def grant_for(self, name: str) -> CampusGrant | None:
        """A member that the plan does not know yet goes on as it was, and a broken campus holds nobody back."""
        return self._state.grants.get(name) if self._state and not self._failure else None

    async def load(self) -> None:
        """Before the members' first passes, so that a restart does not plan them without their grants."""
        if self._state is None:
            self._state = await self._store.load()

    async def run(self) -> None:
        while True:
            try:
                await self._pass(self.item, self._context.clock())
            except ApiError as error:
                logger.warning("Campus %s: %s", self.item["metadata"]["name"], error)
            await asyncio.sleep(_ROUND_S)

    async def _pass(self, item: Json, now: datetime) -> None:
        spec, controllers, state = self.spec, self._members(self), self._state
        if state is None or any(not c.result and time.monotonic() - c.born_at < _FIRST_REPORT_S for c in controllers):
            return
        decision = await self._decide(spec, state, controllers, now) if isinstance(spec, CampusSpec) else spec
        if isinstance(decision, Cause):
            self._failure, self.decision = decision, None
            status, conditions = CampusStatus(), [UndatedCondition("Ready", False, decision, warns=True)]
        else:
            # Stored first: grants that a restart forgot could be handed out a second time.
            if decision.state != state:
                await self._store.save(decision.state)
            self._failure, self._state, self.decision = None, decision.state, decision
            status, conditions = _status(decision), _conditions(decision)
        for controller in controllers:
            controller.receive(self.grant_for(controller.shaping.name))
        await self._publisher.publish(item, status, conditions, now)

    async def _decide(
        self, spec: CampusSpec, state: CampusState, controllers: Sequence[ShapingController], now: datetime
    ) -> CampusDecision | Cause:
        try:
            members = [_member(s, s.shaping.spec) for s in controllers if isinstance(s.shaping.spec, ShapingSpec)]
            return await asyncio.to_thread(decide_campus, spec, state, members, now)
        except Exception as error:
            if not self._failure:
                logger.exception("Campus %s", self.item["metadata"]["name"])
            return Cause("InternalError", f"{type(error).__name__}: see the log")


def _member(controller: ShapingController, spec: ShapingSpec) -> Member:
    name, last = controller.shaping.name, controller.background.result
    spec = with_watts(spec, controller.records.memory.value.gpu_watts)
    if last is None:
        state = controller.records.state.value.state
        return Member(name, spec, spec.capacity or state.basis.capacity, state.samples.history, reachable=False)
    snapshot = last.snapshot
    return Member(
        name,
        spec,
        snapshot.capacity,
        known_history(last.decision.state, snapshot),
        snapshot.carbon,
        snapshot.price,
        snapshot.inflexible_reserved,
        float(snapshot.running.amount.sum()),
        float(snapshot.waiting.amount.sum()),
        reachable=not isinstance(controller.result, Undecided),
        shaped=spec.mode is Mode.ENFORCE and (last.phase is Phase.SHAPING or last.cause.reason == "AwaitingRollout"),
        health=_ailment(last),
    )


def _ailment(result: Reconciled) -> Cause | None:
    plans = [plan for plan in result.decision.state.plans if plan.day >= result.at.astimezone(result.spec.zone).date()]
    causes = (result.cause, *(plan.unshaped for plan in plans))
    unsafe = next((cause for cause in causes if cause and cause.reason in ("UnsafeCurve", BREACH_REASON)), None)
    return unsafe or result.convergence.failure


def _status(decision: CampusDecision) -> CampusStatus:
    granted = {name: round(g.peak_watts, 1) for name, g in decision.grants.items() if g.peak_watts is not None}
    members = (
        CampusMember(name=name, planned_watts=round(watts, 1), granted_watts=granted.get(name))
        for name, watts in sorted(decision.planned_watts.items())
    )
    planned, short = round(sum(decision.planned_watts.values()), 1), round(decision.shortfall_watts, 1)
    return CampusStatus(stage=str(decision.stage), planned_watts=planned, shortfall_watts=short, members=(*members,))


def _conditions(decision: CampusDecision) -> list[UndatedCondition]:
    met, halted = not decision.shortfall_watts, decision.stage is Stage.HALTED
    ready = met and not halted
    return [
        UndatedCondition("Ready", ready, decision.rollout if halted else decision.contract, warns=not ready),
        UndatedCondition("ContractMet", met, decision.contract),
        UndatedCondition("RolledOut", decision.stage is Stage.COMPLETE, decision.rollout),
    ]
