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
from cics_operator.cluster.store import Shelf
from cics_operator.loop.context import Context
from cics_operator.loop.shaper import Shaper
from cics_operator.reporting.outcome import Halt, Outcome
from cics_operator.reporting.publish import Publisher, Verdict
from cics_operator.reporting.schema import CampusMember, CampusStatus

logger = logging.getLogger(__name__)

_ROUND_S = 1.0
# A member that has not been heard from for this long after starting counts as unreachable.
_FIRST_REPORT_S = 20.0


class CampusKeeper:
    def __init__(self, context: Context, item: Json, shapers: Callable[["CampusKeeper"], Sequence[Shaper]]) -> None:
        self._context, self._shapers = context, shapers
        self._shelf = Shelf(context.api, context.namespace, item, "campus", CampusState)
        self._publisher = Publisher(context.api, CAMPUSES)
        self._state: CampusState | None = None
        self._failure: Cause | None = None
        self.decision: CampusDecision | None = None
        self.update(item)

    def update(self, item: Json) -> None:
        self.item, self.spec = item, parse_spec(item, CampusSpec)

    def selects(self, shaper: Shaper) -> bool:
        spec = self.spec
        return isinstance(spec, CampusSpec) and spec.selector.matches(shaper.shaping.item["metadata"].get("labels", {}))

    def grant_for(self, name: str) -> CampusGrant | None:
        """A member that the plan does not know yet goes on as it was, and a broken campus holds nobody back."""
        return self._state.grants.get(name) if self._state and not self._failure else None

    async def load(self) -> None:
        """Before the members' first passes, so that a restart does not plan them without their grants."""
        if self._state is None:
            self._state = await self._shelf.load()

    async def run(self) -> None:
        while True:
            try:
                await self._pass(self.item, self._context.clock())
            except ApiError as error:
                logger.warning("Campus %s: %s", self.item["metadata"]["name"], error)
            await asyncio.sleep(_ROUND_S)

    async def _pass(self, item: Json, now: datetime) -> None:
        spec, shapers, state = self.spec, self._shapers(self), self._state
        if state is None or any(s.outcome is None and time.monotonic() - s.born_at < _FIRST_REPORT_S for s in shapers):
            return
        decision = await self._decide(spec, state, shapers, now) if isinstance(spec, CampusSpec) else spec
        if isinstance(decision, Cause):
            self._failure, self.decision = decision, None
            status, verdicts = CampusStatus(), [Verdict("Ready", False, decision, warns=True)]
        else:
            # Stored first: grants that a restart forgot could be handed out a second time.
            if decision.state != state:
                await self._shelf.save(decision.state)
            self._failure, self._state, self.decision = None, decision.state, decision
            status, verdicts = _status(decision), _verdicts(decision)
        for shaper in shapers:
            shaper.receive(self.grant_for(shaper.shaping.name))
        await self._publisher.publish(item, status, verdicts, now)

    async def _decide(
        self, spec: CampusSpec, state: CampusState, shapers: Sequence[Shaper], now: datetime
    ) -> CampusDecision | Cause:
        try:
            members = [_member(s, s.shaping.spec) for s in shapers if isinstance(s.shaping.spec, ShapingSpec)]
            return await asyncio.to_thread(decide_campus, spec, state, members, now)
        except Exception as error:
            if not self._failure:
                logger.exception("Campus %s", self.item["metadata"]["name"])
            return Cause("InternalError", f"{type(error).__name__}: see the log")


def _member(shaper: Shaper, spec: ShapingSpec) -> Member:
    name, last = shaper.shaping.name, shaper.chores.outcome
    if last is None:
        state = shaper.records.notebook.value.state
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
        reachable=not isinstance(shaper.outcome, Halt),
        shaped=spec.mode is Mode.ENFORCE and (last.phase is Phase.SHAPING or last.cause.reason == "AwaitingRollout"),
        health=_ailment(last),
    )


def _ailment(outcome: Outcome) -> Cause | None:
    plans = [
        plan for plan in outcome.decision.state.plans if plan.day >= outcome.at.astimezone(outcome.spec.zone).date()
    ]
    causes = (outcome.cause, *(plan.unshaped for plan in plans))
    unsafe = next((cause for cause in causes if cause and cause.reason in ("UnsafeCurve", BREACH_REASON)), None)
    return unsafe or outcome.delivery.failure


def _status(decision: CampusDecision) -> CampusStatus:
    granted = {name: grant.peak_watts for name, grant in decision.grants.items() if grant.peak_watts is not None}
    return CampusStatus(
        stage=decision.stage.value,
        planned_watts=round(sum(decision.planned_watts.values()), 1),
        shortfall_watts=round(decision.shortfall_watts, 1),
        members=tuple(
            CampusMember(
                name=name,
                planned_watts=round(watts, 1),
                granted_watts=round(granted[name], 1) if name in granted else None,
            )
            for name, watts in sorted(decision.planned_watts.items())
        ),
    )


def _verdicts(decision: CampusDecision) -> list[Verdict]:
    met, halted = not decision.shortfall_watts, decision.stage is Stage.HALTED
    return [
        Verdict(
            "Ready", met and not halted, decision.rollout if halted else decision.contract, warns=halted or not met
        ),
        Verdict("ContractMet", met, decision.contract),
        Verdict("RolledOut", decision.stage is Stage.COMPLETE, decision.rollout),
    ]
