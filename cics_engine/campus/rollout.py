"""Which members a new plan has reached: a canary, then growing waves while all those reached stay healthy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

from cics_engine.campus.member import Member
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.model.snapshot import CampusGrant, Cause
from cics_engine.spec.campus import Rollout

# While the members that wait have no plan for the present hour, waiting protects nothing and leaves the contract open.
HURRIED_SOAK_S = 30.0


class Stage(StrEnum):
    CANARY = "Canary"
    WAVES = "Waves"
    HALTED = "Halted"
    COMPLETE = "Complete"


@dataclass(frozen=True)
class Progress:
    stage: Stage = Stage.CANARY
    reached: tuple[str, ...] = ()
    soaking_since_s: float = 0.0
    excused: dict[str, str] = field(default_factory=dict)
    """The reason for which a member was already unhealthy when it was reached, which is not the new plan's doing."""


def advance(
    progress: Progress, spec: Rollout, members: Sequence[Member], grants: Mapping[str, CampusGrant], now_s: float
) -> tuple[Progress, Cause]:
    """At most one wave further. A halt ends by itself, a full soak after the members reached are healthy again."""
    by_name = {member.name: member for member in members}
    reached = tuple(name for name in progress.reached if name in by_name)
    waiting = sorted((by_name[name] for name in by_name.keys() - set(reached)), key=lambda m: _place(m, spec))
    if members and progress.stage is Stage.COMPLETE:
        # The plan has proven itself, so a newcomer need not wait.
        return _complete(reached + tuple(member.name for member in waiting))
    if not members:
        return Progress(), Cause("NoMembers", "The selector matches no ClusterShaping")

    excused = {name: reason for name, reason in progress.excused.items() if name in by_name and by_name[name].health}
    for name in reached:
        if waiting and (fault := by_name[name].health) and excused.get(name) != fault.reason:
            since_s = progress.soaking_since_s if progress.stage is Stage.HALTED else now_s
            message = (
                f"Halted at {len(reached)} of {len(members)} members, because {name} reports {fault.reason}:"
                f" {fault.message}. It resumes when that member recovers or leaves, or with the next plan"
            )
            return Progress(Stage.HALTED, reached, since_s, excused), Cause("RolloutHalted", message)

    since_s = now_s if progress.stage is Stage.HALTED else min(progress.soaking_since_s, now_s)
    soak_s = spec.soak.total_seconds()
    if all(m.name not in grants or grants[m.name].cleared_until_hour * HOUR_S <= now_s for m in waiting):
        soak_s = min(soak_s, HURRIED_SOAK_S)
    if not reached or now_s >= since_s + soak_s:
        wave = waiting[: max(1, 2 * len(reached))]
        excused |= {
            member.name: member.health.reason for member in wave if member.health and member.name != spec.canary
        }
        reached, since_s = reached + tuple(member.name for member in wave), now_s
    if len(reached) == len(members):
        return _complete(reached)
    progress = replace(progress, reached=reached, soaking_since_s=since_s, excused=excused)
    until = rfc3339(since_s + soak_s)
    if len(reached) == 1:
        message = f"{reached[0]} has the new plan; the other {len(members) - 1} start to follow at {until}"
        return replace(progress, stage=Stage.CANARY), Cause("CanarySoaking", message)
    message = f"{len(reached)} of {len(members)} members have the new plan; the next wave is at {until}"
    return replace(progress, stage=Stage.WAVES), Cause("WaveSoaking", message)


def _place(member: Member, spec: Rollout) -> tuple[bool, bool, bool, bool, float, str]:
    """Those that can show a fault go first, and among them those where it would cost least."""
    unhealthy = member.health is not None
    return not member.reachable, member.name != spec.canary, unhealthy, not member.shaped, member.capacity, member.name


def _complete(reached: tuple[str, ...]) -> tuple[Progress, Cause]:
    return Progress(Stage.COMPLETE, reached), Cause("RolledOut", f"All {len(reached)} members have the current plan")
