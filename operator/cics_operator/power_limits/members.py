"""What the ClusterShapings under a limit report of it. Pure."""

from collections.abc import Sequence
from typing import NamedTuple

from cics_engine.control._power.outlook import LimitOutlook, Needs
from cics_engine.model._power import PowerLimit
from cics_engine.model.snapshot import Cause
from cics_operator.power_limits.proof import Reading
from cics_operator.reporting.power import PassPower
from cics_operator.reporting.result import Reconciled, Undecided

UNKNOWN_TARGET, NO_MEMBERS = "UnknownTarget", "NoMembers"
# Passes are at most 45 s apart.
_FRESH_S = 120.0


class Member(NamedTuple):
    """One ClusterShaping under one limit."""

    name: str
    given: PowerLimit | None
    """The limit as it was last handed to it, which on a campus has its share of the watts."""
    result: Reconciled | Undecided | None
    recent_power: Sequence[PassPower] = ()
    """That of its latest passes, the oldest first."""

    @property
    def is_about_to_report(self) -> bool:
        """Whether its next pass is likely to say what it needs."""
        return not isinstance(self.result, Undecided)

    @property
    def is_measured(self) -> bool:
        return isinstance(self.result, Reconciled) and self.result.snapshot.meter is not None

    def outlook(self, now_s: float) -> LimitOutlook | None:
        """None until a recent pass has weighed the limit, be it with an earlier share."""
        result, given = self.result, self.given
        if not (isinstance(result, Reconciled) and result.decision.power and given):
            return None
        if abs(now_s - result.at.timestamp()) > _FRESH_S:
            return None
        alike = [each for each in result.decision.power.limits if each.limit._replace(watts=given.watts) == given]
        return min(alike, key=lambda each: abs(each.limit.watts - given.watts), default=None)

    def needs(self, now_s: float) -> Needs | None:
        """One that is not held to the limit needs all that it would draw."""
        if (outlook := self.outlook(now_s)) is None:
            return None
        return outlook.with_margins if outlook.is_enforced else Needs(*[outlook.needs.waiting] * len(Needs._fields))

    def obstacle(self, now_s: float) -> Cause | None:
        """Why it is not held to the limit. None too while that is not known yet."""
        result, outlook = self.result, self.outlook(now_s)
        no_effect = result.convergence.no_effect if isinstance(result, Reconciled) else None
        is_enforced = isinstance(result, Reconciled) and (outlook is None or outlook.is_enforced)
        if result is None or (is_enforced and not no_effect):
            return None
        cause = no_effect or result.cause
        why = f"{cause.message} ({cause.reason})"
        if isinstance(result, Reconciled) and result.spec.multi_kueue:
            why = "MultiKueue's dispatcher does not keep to power limits"
        return Cause("NotEnforced", f"ClusterShaping {self.name} holds no work for it: {why}")


def is_lost(members: Sequence[Member]) -> bool:
    """Whether there are none, or one of them cannot be decided on."""
    return not members or not all(member.is_about_to_report for member in members)


def reading_of(members: Sequence[Member], limit: PowerLimit, now_s: float) -> Reading | None:
    """The members' power together. None unless each has had a recent pass within the limit."""
    readings = []
    for member in members:
        result = member.result
        if not (isinstance(result, Reconciled) and result.decision.power and member.outlook(now_s)):
            return None
        if not limit.start_s <= result.at.timestamp() < limit.end_s:
            return None
        power = result.decision.power
        readings.append(Reading(power.watts, power.unlimited_watts, power.is_measured, power.late))
    if not readings:
        return None
    return Reading(
        watts=sum(each.watts for each in readings),
        unlimited_watts=sum(each.unlimited_watts for each in readings),
        is_measured=all(each.is_measured for each in readings),
        late=sum(each.late for each in readings),
    )


def peak_since(members: Sequence[Member], limit: PowerLimit, reported_at: float) -> Reading | None:
    """The members' highest power together, in the passes within the limit that were reported after that."""
    passes = sorted(
        (power, member.name)
        for member in members
        for power in member.recent_power
        if limit.start_s <= power.at_s < limit.end_s
    )
    latest, readings = dict[str, PassPower](), list[Reading]()
    for power, name in passes:
        latest[name] = power
        if power.reported_at > reported_at and len(latest) == len(members):
            watts = sum(each.watts for each in latest.values())
            is_measured = all(each.is_measured for each in latest.values())
            readings.append(Reading(watts, unlimited_watts=watts, is_measured=is_measured, late=0.0))
    return max(readings, default=None)
