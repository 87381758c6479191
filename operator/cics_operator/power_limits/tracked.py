"""What the operator keeps of one PowerLimit between its rounds: the proof so far, and the shares of a campus."""

import math
import time
from collections.abc import Sequence

from pydantic import ValidationError

from cics_engine.campus._power_limit import split_limit
from cics_engine.model._power import PowerLimit
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_operator.cluster.api import Json
from cics_operator.cluster.resources import POWER_LIMITS, parse_spec
from cics_operator.controller.context import Context
from cics_operator.controller.reconcile import ShapingController
from cics_operator.power_limits import proof
from cics_operator.power_limits.members import Member, is_lost, peak_since, reading_of
from cics_operator.power_limits.status import phase_of, status_of
from cics_operator.reporting.limit_schema import LimitPhase, PowerLimitStatus
from cics_operator.reporting.metrics import LimitState
from cics_operator.reporting.publish import Publisher

# Each new share costs its member a pass, so one that has moved by less than this part of the limit stays.
_SHARE_CHANGE = 0.002
# A pass that began within a limit may be reported this long after its end.
_LAST_PASS_S = 30.0


def target_of(spec: PowerLimitSpec) -> str:
    return f"Campus {spec.campus}" if spec.campus else f"ClusterShaping {spec.shaping}"


class TrackedLimit:
    def __init__(self, context: Context, item: Json) -> None:
        self.publisher = Publisher(context.api, POWER_LIMITS)
        self.item, self.spec = item, parse_spec(item, PowerLimitSpec)
        try:
            self.status = PowerLimitStatus.model_validate(item.get("status") or {}, extra="ignore")
        except ValidationError:
            self.status = PowerLimitStatus()
        self.shares = {share.name: share.watts for share in self.status.shares or ()}
        self.state: LimitState | None = None
        self._passes_read_at = time.monotonic()
        """When the proof last took in the members' passes."""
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
        has_ended = isinstance(self.spec, PowerLimitSpec) and self.spec.end.timestamp() + _LAST_PASS_S <= now_s
        return has_ended and is_current and status.get("phase") == LimitPhase.ENDED

    def share_of(self, name: str, spec: PowerLimitSpec) -> PowerLimit:
        """A member whose share is not known yet gets all of the limit, and then reports what it needs."""
        total = sum(self.shares.values())
        watts = spec.watts * self.shares[name] / total if spec.campus and name in self.shares and total else spec.watts
        return proof.limit_of(spec)._replace(watts=round(watts, 3))

    def member(self, controller: ShapingController, spec: PowerLimitSpec) -> Member:
        name = controller.shaping.name
        return Member(name, self.share_of(name, spec), controller.result, controller.recent_power)

    def share_out(self, spec: PowerLimitSpec, members: Sequence[Member], now_s: float) -> None:
        """Splits a campus's limit anew. A member that is silent keeps its share, since it may still be drawing that."""
        if self.shares.keys() - {each.name for each in members}:
            self.status = proof.lapsed(self.status)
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
        limit = proof.limit_of(spec)
        so_far = proof.carried_over(self.status, target_of(spec), limit)
        phase, unseen_s = phase_of(limit, now_s), self._unseen_s(so_far, limit, now_s)
        reading = reading_of(members, limit, now_s) if phase is LimitPhase.ACTIVE else None
        if reading:
            so_far = proof.with_reading(so_far, limit, reading, now_s=now_s, unseen_s=unseen_s)
            so_far = self._with_passes(so_far, limit, members, now_s)
        elif phase is LimitPhase.ACTIVE:
            so_far = proof.without_reading(so_far, limit, now_s=now_s, unseen_s=unseen_s)
            so_far = proof.lapsed(so_far) if is_lost(members) else so_far
        elif phase is LimitPhase.ENDED and so_far.observed:
            so_far = proof.closed(self._with_passes(so_far, limit, members, limit.end_s), limit, unseen_s=unseen_s)
        if reading or phase is LimitPhase.UPCOMING:
            self._seen_at = time.monotonic()
        self.status = status_of(so_far, limit, members, now_s)

    def _with_passes(
        self, so_far: PowerLimitStatus, limit: PowerLimit, members: Sequence[Member], now_s: float
    ) -> PowerLimitStatus:
        """The proof with the peak of the passes that came between two of our rounds."""
        peak, self._passes_read_at = peak_since(members, limit, self._passes_read_at), time.monotonic()
        return proof.with_reading(so_far, limit, peak, now_s=now_s, unseen_s=0.0) if peak else so_far

    def _unseen_s(self, so_far: PowerLimitStatus, limit: PowerLimit, now_s: float) -> float:
        """For how much of the limit there has been no reading. Within one process, a jump of the clock is no time."""
        last_s = proof.seconds_of(so_far.observed.until) if so_far.observed else limit.start_s
        unseen_s = min(now_s, limit.end_s) - last_s
        return unseen_s if self._seen_at is None else min(unseen_s, time.monotonic() - self._seen_at)
