"""The enforcers, and what is done to all of them together."""

import asyncio
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.enforcers.gate.enforcer import GateEnforcer
from cics_operator.enforcers.interface import Chooser, Enforcer, Holder
from cics_operator.enforcers.kueue.enforcer import KueueEnforcer
from cics_operator.enforcers.limits import EXPIRES, Lifted, time_left
from cics_operator.enforcers.multikueue.enforcer import MultiKueueEnforcer
from cics_operator.enforcers.pausing.jobs import JobPauser
from cics_operator.enforcers.quota.enforcer import QuotaEnforcer

ENFORCERS: tuple[Enforcer, ...] = (QuotaEnforcer(), GateEnforcer(), KueueEnforcer(), MultiKueueEnforcer())
"""The default comes first."""
PAUSER = JobPauser()
HOLDERS: tuple[Holder, ...] = (*ENFORCERS, PAUSER)
KINDS = tuple(kind for holder in HOLDERS for kind in holder.kinds(None))
_ATTEMPTS = 4


def enforcer_for(spec: ShapingSpec) -> Enforcer:
    return next(enforcer for enforcer in reversed(ENFORCERS) if enforcer.is_chosen(spec))


def kinds_for(spec: ShapingSpec) -> list[Kind[Any]]:
    """What must have been read of the shaped cluster before this spec can be decided on."""
    return [*enforcer_for(spec).kinds(spec), *PAUSER.kinds(spec)]


def imposed(inventory: Inventory) -> list[tuple[str, Mapping[str, str]]]:
    return [limit for holder in HOLDERS for limit in holder.imposed(inventory)]


def expired_at(now: datetime) -> Chooser:
    return lambda _, marks: time_left(marks.get(EXPIRES), now) <= timedelta(0)


async def lift(api: Api, chosen: Chooser) -> Lifted:
    """Lifts the chosen limits from a fresh read, with no help from a mirror or a running operator."""
    lifted = Lifted()
    for attempt in range(_ATTEMPTS):
        await asyncio.sleep(max([0.25 * attempt, *(error.retry_after_s for error in lifted.errors)]))
        lifted.errors = []
        # Each on its own, so that one whose API is broken cannot keep another's limit in place.
        for holder in HOLDERS:
            try:
                await holder.lift(api, chosen, lifted)
            except ApiError as error:
                lifted.errors.append(error)
        if not lifted.errors:
            break
    return lifted


async def unblock(api: Api, lifted: Lifted) -> None:
    """Does what work is waiting for an operator to do."""
    for holder in HOLDERS:
        try:
            await holder.unblock(api, lifted)
        except ApiError as error:
            lifted.errors.append(error)
