"""The enforcers, and what is done to all of them together."""

import asyncio
from collections.abc import Mapping
from datetime import datetime, timedelta

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import Inventory
from cics_operator.enforcers.gate.enforcer import GateEnforcer
from cics_operator.enforcers.interface import Chooser, Enforcer
from cics_operator.enforcers.kueue.enforcer import KueueEnforcer
from cics_operator.enforcers.limits import EXPIRES, Lifted, time_left
from cics_operator.enforcers.quota.enforcer import QuotaEnforcer

ENFORCERS: tuple[Enforcer, ...] = (QuotaEnforcer(), GateEnforcer(), KueueEnforcer())
"""The default comes first."""
KINDS = tuple(kind for enforcer in ENFORCERS for kind in enforcer.kinds(None))
_ATTEMPTS = 4


def enforcer_for(spec: ShapingSpec) -> Enforcer:
    return next(enforcer for enforcer in reversed(ENFORCERS) if enforcer.is_chosen(spec))


def imposed(inventory: Inventory) -> list[tuple[str, Mapping[str, str]]]:
    return [limit for enforcer in ENFORCERS for limit in enforcer.imposed(inventory)]


def expired_at(now: datetime) -> Chooser:
    return lambda _, marks: time_left(marks.get(EXPIRES), now) <= timedelta(0)


async def lift(api: Api, chosen: Chooser) -> Lifted:
    """Lifts the chosen limits from a fresh read, with no help from a mirror or a running operator."""
    lifted = Lifted()
    for attempt in range(_ATTEMPTS):
        await asyncio.sleep(max([0.25 * attempt, *(error.retry_after_s for error in lifted.errors)]))
        lifted.errors = []
        # Each on its own, so that one whose API is broken cannot keep another's limit in place.
        for enforcer in ENFORCERS:
            try:
                await enforcer.lift(api, chosen, lifted)
            except ApiError as error:
                lifted.errors.append(error)
        if not lifted.errors:
            break
    return lifted
