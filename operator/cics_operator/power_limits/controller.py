"""Hands each PowerLimit to the ClusterShapings that it limits, and writes its status."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

from cics_engine.model._power import PowerLimit
from cics_engine.model.snapshot import Cause
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_operator.cluster.api import ApiError, Json
from cics_operator.controller.context import Context
from cics_operator.controller.reconcile import ShapingController
from cics_operator.power_limits import proof
from cics_operator.power_limits.members import NO_MEMBERS, UNKNOWN_TARGET, Member, reading_of
from cics_operator.power_limits.status import conditions
from cics_operator.power_limits.tracked import TrackedLimit, target_of
from cics_operator.reporting.limit_schema import LimitPhase, Share
from cics_operator.reporting.metrics import LimitState
from cics_operator.reporting.publish import UndatedCondition

logger = logging.getLogger(__name__)

_ROUND_S = 1.0

Targets = Callable[[PowerLimitSpec], Sequence[ShapingController] | None]
"""The ClusterShapings that a limit names. None if there is no such ClusterShaping or Campus."""


class PowerLimitController:
    def __init__(self, context: Context, shapings: Callable[[], Sequence[ShapingController]], targets: Targets) -> None:
        self._context, self._shapings, self._targets = context, shapings, targets
        self._limits: dict[str, TrackedLimit] = {}
        """By uid."""

    @property
    def states(self) -> dict[str, LimitState]:
        """By name, those that have not ended."""
        return {each.item["metadata"]["name"]: each.state for each in self._limits.values() if each.state}

    def update(self, items: Mapping[str, Json]) -> None:
        """Takes in a fresh list. It comes before the members' first passes, which would else resume what is paused."""
        known, self._limits = self._limits, {}
        for item in items.values():
            uid = item["metadata"]["uid"]
            self._limits[uid] = known.get(uid) or TrackedLimit(self._context, item)
            self._limits[uid].update(item)
        self._hand_out(self._context.clock().timestamp())

    def stop(self) -> None:
        """Forgets everything, since the next leader may write the statuses before this one leads again."""
        self._limits = {}

    async def run(self) -> None:
        while True:
            now = self._context.clock()
            for tracked in list(self._limits.values()):
                try:
                    if not tracked.is_settled(now.timestamp()):
                        await self._pass(tracked, now)
                except ApiError as error:
                    logger.warning("PowerLimit %s: %s", tracked.item["metadata"]["name"], error)
            self._hand_out(self._context.clock().timestamp())
            await asyncio.sleep(_ROUND_S)

    def _hand_out(self, now_s: float) -> None:
        by_name = defaultdict[str, list[PowerLimit]](list)
        for tracked in self._limits.values():
            if isinstance(spec := tracked.spec, PowerLimitSpec) and now_s < spec.end.timestamp():
                for controller in self._targets(spec) or ():
                    by_name[controller.shaping.name].append(tracked.share_of(controller.shaping.name, spec))
        for controller in self._shapings():
            controller.limit_to(tuple(sorted(by_name[controller.shaping.name])))

    async def _pass(self, tracked: TrackedLimit, now: datetime) -> None:
        item, spec, now_s = tracked.item, tracked.spec, now.timestamp()
        if isinstance(spec, Cause):
            tracked.state = None
            invalid = UndatedCondition("Ready", False, spec, warns=True)
            await tracked.publisher.publish(item, tracked.status, [invalid], now)
            return
        controllers = self._targets(spec)
        members = [tracked.member(each, spec) for each in controllers or ()]
        if spec.campus and now_s < spec.end.timestamp():
            tracked.share_out(spec, members, now_s)
        tracked.observe(spec, members, now_s)

        obstacle = _obstacle(spec, members if controllers is not None else None, now_s)
        status, limit = tracked.status, proof.limit_of(spec)
        reading = reading_of(members, limit, now_s)
        state = LimitState(spec.watts, status.expected_watts, reading.watts if reading else None, obstacle is None)
        tracked.state = None if status.phase is LimitPhase.ENDED else state
        shares = tuple(Share(name=name, watts=round(watts, 3)) for name, watts in sorted(tracked.shares.items()))
        shown = status.model_copy(update={"shares": shares if spec.campus else None})
        await tracked.publisher.publish(item, shown, conditions(status, limit, obstacle), now)


def _obstacle(spec: PowerLimitSpec, members: Sequence[Member] | None, now_s: float) -> Cause | None:
    """Why some or all of the work is not held to the limit."""
    if members is None:
        return Cause(UNKNOWN_TARGET, f"There is no {target_of(spec)}, so nothing is limited")
    if not members:
        return Cause(NO_MEMBERS, f"Campus {spec.campus} has no members, so nothing is limited")
    return next(filter(None, (member.obstacle(now_s) for member in members)), None)
