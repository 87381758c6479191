"""One pass over a campus: plan its members jointly if that is due, and carry the rollout on."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime

from cics_engine.campus.allot import Allotment, allot
from cics_engine.campus.grants import regrant
from cics_engine.campus.member import Member
from cics_engine.campus.rollout import Progress, Stage, advance
from cics_engine.control.days import LEAD_HOURS
from cics_engine.model.hours import HOUR_S, day_of, hour_of, hours_of
from cics_engine.model.snapshot import CampusGrant, Cause
from cics_engine.spec.campus import CampusSpec

# A change of a member's size, or of a load that was guessed, by this share of its capacity is worth a new solve.
_DRIFT = 0.1


@dataclass(frozen=True)
class CampusState:
    day: date | None = None
    spec: int = 0
    """A checksum. A new day or spec starts a new rollout."""
    members: int = 0
    """A checksum of the members' names, settings and standing. A change is solved within the same rollout."""
    solved_s: float = 0.0
    allotments: dict[str, Allotment] = field(default_factory=dict)
    shortfall_watts: float = 0.0
    progress: Progress = field(default_factory=Progress)
    grants: dict[str, CampusGrant] = field(default_factory=dict)


@dataclass(frozen=True)
class CampusDecision:
    state: CampusState
    """The state to pass to the next decision. It equals the previous one when nothing has happened."""
    grants: dict[str, CampusGrant]
    """One for every member. That of a member that is not shaped has no peak."""
    planned_watts: dict[str, float]
    """Every member's peak in the joint plan, or its expected peak if it is not shaped."""
    shortfall_watts: float
    contract: Cause
    """`WithinContract`, or `ContractShortfall` with the figures."""
    stage: Stage
    rollout: Cause


def decide_campus(spec: CampusSpec, state: CampusState, members: Sequence[Member], now: datetime) -> CampusDecision:
    """Pure, and cheap unless a solve is due."""
    members = sorted(members, key=lambda member: member.name)
    now_s, day = now.timestamp(), day_of(hour_of(now) + LEAD_HOURS, spec.zone)
    spec_sum, members_sum = zlib.crc32(spec.model_dump_json().encode()), _checksum(members)
    new_plan = (day, spec_sum) != (state.day, state.spec)
    if new_plan or members_sum != state.members or any(_drifted(member, state, now_s) for member in members):
        allotments, shortfall = allot(spec, members, day, state.allotments)
        # The rollout carries on through a change of members, or a canary that failed would end the halt it caused.
        progress = Progress() if new_plan else state.progress
        state = CampusState(day, spec_sum, members_sum, now_s, allotments, shortfall, progress, state.grants)

    progress, rollout = advance(state.progress, spec.rollout, members, state.grants, now_s)
    day_end = hours_of(day, spec.zone).stop
    grants = regrant(state.grants, state.allotments, progress.reached, spec.contract_watts, day_end)
    state = replace(state, progress=progress, grants=grants)
    planned = {name: allotment.planned_watts for name, allotment in state.allotments.items()}
    stage = progress.stage if members else Stage.COMPLETE
    return CampusDecision(state, grants, planned, state.shortfall_watts, _contract(spec, state), stage, rollout)


def _checksum(members: Sequence[Member]) -> int:
    facts = [(m.name, m.reachable, m.steerable, m.settings.model_dump_json(exclude={"weights"})) for m in members]
    return zlib.crc32(repr(facts).encode())


def _drifted(member: Member, state: CampusState, now_s: float) -> bool:
    allotment = state.allotments.get(member.name)
    if allotment is None:
        return True
    if not member.reachable:
        return False
    if abs(member.capacity - allotment.capacity) > _DRIFT * allotment.capacity:
        return True
    guess = allotment.guessed_load
    return (
        guess is not None and now_s - state.solved_s >= HOUR_S and abs(member.load - guess) > _DRIFT * member.capacity
    )


def _contract(spec: CampusSpec, state: CampusState) -> Cause:
    total = sum(allotment.planned_watts for allotment in state.allotments.values())
    fixed = [a.planned_watts for a in state.allotments.values() if a.target_watts is None]
    note = f", of which {sum(fixed):,.0f} W are expected of {len(fixed)} not shaped or not reachable" if fixed else ""
    if state.shortfall_watts:
        return Cause(
            "ContractShortfall",
            f"The contract of {spec.contract_watts:,.0f} W is {state.shortfall_watts:,.0f} W short on {state.day}:"
            f" the lowest peaks that get the members' work done add up to {total:,.0f} W{note}",
        )
    message = f"The members' peaks on {state.day} add up to {total:,.0f} W{note}"
    return Cause("WithinContract", f"{message}. The contract is {spec.contract_watts:,.0f} W")
