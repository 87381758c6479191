"""Hands each PowerLimit to the ClusterShapings that it limits, and writes its status."""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

from pydantic import ValidationError

from cics_engine.campus._power_limit import split_limit
from cics_engine.model._power import PowerLimit
from cics_engine.model.snapshot import Cause
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_operator.cluster.api import ApiError, Json
from cics_operator.cluster.resources import POWER_LIMITS, parse_spec
from cics_operator.controller.context import Context
from cics_operator.controller.reconcile import ShapingController
from cics_operator.power_limits import proof
from cics_operator.power_limits.members import Member, reading_of
from cics_operator.power_limits.status import conditions, phase_of, status_of
from cics_operator.reporting.limit_schema import LimitPhase, PowerLimitStatus, Share
from cics_operator.reporting.metrics import LimitState
from cics_operator.reporting.publish import Publisher, UndatedCondition

logger = logging.getLogger(__name__)

_ROUND_S = 1.0
# Each new share costs its member a pass, so one that has moved by less than this part of the limit stays.
_SHARE_CHANGE = 0.002

Targets = Callable[[PowerLimitSpec], Sequence[ShapingController] | None]
"""The ClusterShapings that a limit names. None if there is no such ClusterShaping or Campus."""


class _Tracked:
    """One PowerLimit."""

    def __init__(self, context: Context, item: Json) -> None:
        self.publisher = Publisher(context.api, POWER_LIMITS)
        self.item, self.spec = item, parse_spec(item, PowerLimitSpec)
        try:
            self.status = PowerLimitStatus.model_validate(item.get("status") or {}, extra="ignore")
        except ValidationError:
            self.status = PowerLimitStatus()
        self.shares = {share.name: share.watts for share in self.status.shares or ()}
        self.state: LimitState | None = None
        self._seen_at: float | None = None
        """When this process last knew how the present spec stood."""

    def update(self, item: Json) -> None:
        if item["metadata"]["generation"] != self.item["metadata"]["generation"]:
            self.spec, self._seen_at = parse_spec(item, PowerLimitSpec), None
        self.item = item

    def is_settled(self, now_s: float) -> bool:
        """Whether it has ended, and its status says so."""
        status = self.item.get("status") or {}
        is_current = status.get("observedGeneration") == self.item["metadata"]["generation"]
        has_ended = isinstance(self.spec, PowerLimitSpec) and self.spec.end.timestamp() <= now_s
        return has_ended and is_current and status.get("phase") == LimitPhase.ENDED

    def share_of(self, name: str, spec: PowerLimitSpec) -> PowerLimit:
        """A member whose share is not known yet gets all of the limit, and then reports what it needs."""
        total = sum(self.shares.values())
        watts = spec.watts * self.shares[name] / total if spec.campus and name in self.shares and total else spec.watts
        return proof.limit_of(spec)._replace(watts=round(watts, 3))

    def share_out(self, spec: PowerLimitSpec, members: Sequence[Member], now_s: float) -> None:
        """Splits a campus's limit anew. A member that is silent keeps its share, since it may still be drawing that."""
        needs = {each.name: needs for each in members if (needs := each.needs(now_s))}
        silent = [each for each in members if each.name not in needs]
        if any(each.is_about_to_report and each.name not in self.shares for each in silent):
            return
        kept = {each.name: each.given.watts for each in silent if each.given and each.name in self.shares}
        shares = kept | split_limit(max(spec.watts - sum(kept.values()), 0.0), needs)
        moved = (abs(watts - self.shares.get(name, math.inf)) for name, watts in shares.items())
        if shares.keys() != self.shares.keys() or max(moved, default=0.0) > _SHARE_CHANGE * spec.watts:
            self.shares = shares

    def observe(self, spec: PowerLimitSpec, members: Sequence[Member], now_s: float) -> None:
        limit, target = (
            proof.limit_of(spec),
            f"Campus {spec.campus}" if spec.campus else f"ClusterShaping {spec.shaping}",
        )
        so_far = proof.carried_over(self.status, target, limit)
        phase, unseen_s = phase_of(limit, now_s), self._unseen_s(so_far, limit, now_s)
        reading = reading_of(members, limit, now_s) if phase is LimitPhase.ACTIVE else None
        if reading:
            so_far = proof.with_reading(so_far, limit, reading, now_s=now_s, unseen_s=unseen_s)
        elif phase is LimitPhase.ENDED:
            so_far = proof.closed(so_far, limit, unseen_s=unseen_s)
        if reading or phase is LimitPhase.UPCOMING:
            self._seen_at = time.monotonic()
        self.status = status_of(so_far, limit, members, now_s)

    def _unseen_s(self, so_far: PowerLimitStatus, limit: PowerLimit, now_s: float) -> float:
        """For how much of the limit there has been no reading. Within one process, a jump of the clock is no time."""
        last_s = proof.seconds_of(so_far.observed.until) if so_far.observed else limit.start_s
        unseen_s = min(now_s, limit.end_s) - last_s
        return unseen_s if self._seen_at is None else min(unseen_s, time.monotonic() - self._seen_at)


class PowerLimitController:
    def __init__(self, context: Context, shapings: Callable[[], Sequence[ShapingController]], targets: Targets) -> None:
        self._context, self._shapings, self._targets = context, shapings, targets
        self._limits: dict[str, _Tracked] = {}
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
            self._limits[uid] = known.get(uid) or _Tracked(self._context, item)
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

    async def _pass(self, tracked: _Tracked, now: datetime) -> None:
        item, spec, now_s = tracked.item, tracked.spec, now.timestamp()
        if isinstance(spec, Cause):
            tracked.state = None
            await tracked.publisher.publish(
                item, tracked.status, [UndatedCondition("Ready", False, spec, warns=True)], now
            )
            return
        controllers = self._targets(spec)
        members = [
            Member(each.shaping.name, tracked.share_of(each.shaping.name, spec), each.result)
            for each in controllers or ()
        ]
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
        missing = f"Campus {spec.campus}" if spec.campus else f"ClusterShaping {spec.shaping}"
        return Cause("UnknownTarget", f"There is no {missing}, so nothing is limited")
    if not members:
        return Cause("NoMembers", f"Campus {spec.campus} has no members, so nothing is limited")
    return next(filter(None, (member.obstacle(now_s) for member in members)), None)
