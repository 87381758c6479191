"""A PowerLimit's status and conditions, from its proof and its members. Pure."""

from collections.abc import Iterator, Sequence

from cics_engine.model._power import PowerLimit
from cics_engine.model.snapshot import Cause
from cics_engine.report.figures import power
from cics_operator.power_limits.members import Member, is_lost
from cics_operator.power_limits.proof import is_met
from cics_operator.reporting.limit_schema import LimitPhase, PowerLimitStatus
from cics_operator.reporting.power import ROUNDING_WATTS
from cics_operator.reporting.publish import UndatedCondition


def phase_of(limit: PowerLimit, now_s: float) -> LimitPhase:
    if now_s < limit.start_s:
        return LimitPhase.UPCOMING
    return LimitPhase.ACTIVE if now_s < limit.end_s else LimitPhase.ENDED


def status_of(proof: PowerLimitStatus, limit: PowerLimit, members: Sequence[Member], now_s: float) -> PowerLimitStatus:
    """The proof with what is expected, which changes only before its end and once all members have weighed it."""
    phase, outlooks = phase_of(limit, now_s), [member.outlook(now_s) for member in members]
    update: dict[str, object] = {"phase": phase, "met": is_met(proof, limit)}
    if phase is not LimitPhase.ENDED and is_lost(members):
        update["expected_watts"] = None
    if phase is not LimitPhase.ENDED and outlooks and all(outlooks):
        update["expected_watts"] = float(round(sum(each.expected_watts for each in outlooks if each)))
    status = proof.model_copy(update=update)
    if phase is LimitPhase.UPCOMING and status.expected_watts is not None:
        is_measured = all(member.is_measured for member in members)
        ahead = {"met": _can_be_met(status, limit), "basis": "Measured" if is_measured else "Modelled"}
        return status.model_copy(update=ahead)
    return status


def conditions(status: PowerLimitStatus, limit: PowerLimit, obstacle: Cause | None) -> Iterator[UndatedCondition]:
    """Ready says whether work is held to the limit, and Met how that has gone or is expected to."""
    if obstacle and status.phase is not LimitPhase.ENDED:
        yield UndatedCondition("Ready", False, obstacle, warns=True)
    else:
        yield UndatedCondition("Ready", True, Cause(str(status.phase), f"{power(limit.watts)} for {status.target}"))
    if status.met is not None:
        is_expected = status.phase is LimitPhase.ENDED or _can_be_met(status, limit)
        holds = status.met and is_expected
        yield UndatedCondition("Met", holds, _verdict(status, limit), warns=not holds)
    elif status.phase is LimitPhase.ENDED:
        unknown = Cause("NotObserved", "The operator did not see the power for enough of the time to tell")
        yield UndatedCondition("Met", False, unknown, warns=True)


def _can_be_met(status: PowerLimitStatus, limit: PowerLimit) -> bool:
    return status.expected_watts is None or status.expected_watts <= limit.watts + 2 * ROUNDING_WATTS


def _verdict(status: PowerLimitStatus, limit: PowerLimit) -> Cause:
    peak = f"The peak is {power(status.peak_watts or 0.0)}"
    if status.phase is not LimitPhase.ENDED and not _can_be_met(status, limit):
        lowest = f"The lowest limit that is sure to be met is {status.expected_watts:,.0f} W"
        rest = "services, idle power, work that cannot be stopped, and whatever a meter reads above the model"
        return Cause("Unattainable", f"{lowest}, which is {rest}")
    if status.phase is LimitPhase.UPCOMING:
        return Cause("Attainable", "The services and the work that is known leave room for it")
    if status.met:
        return Cause("Kept", f"{peak}, within {power(limit.watts)}")
    if (status.peak_watts or 0.0) <= limit.watts:
        return Cause("Exceeded", f"{peak}, and the power was over the limit before that was raised")
    return Cause("Exceeded", f"{peak}, and the limit is {power(limit.watts)}")
