"""A ClusterShaping's power for its status and metrics: what it draws, and what it could shed."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from cics_engine.control._power.draw import draw_of
from cics_engine.control._power.outlook import sheddable_watts
from cics_engine.control._power.shedding import candidates_of
from cics_engine.control.decide import known_history
from cics_engine.control.decision import Decision
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.report.figures import power
from cics_engine.spec.shaping import Settings

ROUNDING_WATTS = 0.5
"""Figures are shown in whole watts, so a limit is passed only by more than this."""


class PassPower(NamedTuple):
    """What the cluster drew in one pass."""

    reported_at: float
    """By the monotonic clock."""
    at_s: float
    watts: float
    is_measured: bool


@dataclass(frozen=True)
class PowerNow:
    watts: float
    is_measured: bool
    sheddable_in_ten_minutes: float
    sheddable_in_two_hours: float


def power_now(settings: Settings, snapshot: Snapshot, decision: Decision, now: datetime) -> PowerNow:
    state, now_s = decision.state, now.timestamp()
    draw = draw_of(settings, known_history(state, snapshot), snapshot, state.correction, now_s)
    candidates = candidates_of(settings.slo, state.adaptive, snapshot, now_s)
    soon, later = sheddable_watts([600.0, 7200.0], draw, snapshot, state.adaptive, candidates, now_s)
    return PowerNow(
        watts=draw.watts_now,
        is_measured=snapshot.meter is not None,
        sheddable_in_ten_minutes=soon,
        sheddable_in_two_hours=later,
    )


def over_cap(settings: Settings, now: PowerNow) -> Cause | None:
    cap_watts = settings.power.cap_watts
    if cap_watts is None or now.watts <= cap_watts + ROUNDING_WATTS:
        return None
    by = "its meter" if now.is_measured else "the model"
    return Cause(
        "CapExceeded", f"By {by} the cluster draws {power(now.watts)}, over power.capWatts of {power(cap_watts)}"
    )
