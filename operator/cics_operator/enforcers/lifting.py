"""Lifts limits of every kind. It is what the release job runs, so it needs nothing that observes or decides."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from cics_operator.clock import Clock, system_clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.enforcers.gate.lifting import lift as lift_gates
from cics_operator.enforcers.kueue.lifting import lift as lift_checks
from cics_operator.enforcers.limits import EXPIRES, time_left
from cics_operator.enforcers.pausing.lifting import lift as lift_pauses
from cics_operator.enforcers.quota.lifting import lift as lift_quotas
from cics_operator.enforcers.writing import Chooser, Lifted

_Lift = Callable[[Api, Chooser, Lifted, datetime], Awaitable[None]]
"""Stops the chosen limits of one kind from holding more, and lets go what they hold."""
LIFTS: tuple[_Lift, ...] = (lift_quotas, lift_gates, lift_checks, lift_pauses)
_ATTEMPTS = 4


def expired_at(now: datetime) -> Chooser:
    """Chooses the limits that nobody has renewed by then."""
    return lambda _, marks: time_left(marks.get(EXPIRES), now) <= timedelta(0)


async def lift(api: Api, chosen: Chooser, clock: Clock = system_clock) -> Lifted:
    """Lifts the chosen limits from a fresh read, with no help from a mirror or a running operator."""
    lifted = Lifted()

    # Each on its own, so that one whose API is broken or slow cannot keep another's limit in place.
    async def attempt(lift_one_kind: _Lift) -> None:
        try:
            await lift_one_kind(api, chosen, lifted, clock())
        except ApiError as error:
            lifted.errors.append(error)
            lifted.is_cut_short = True

    for number in range(_ATTEMPTS):
        await asyncio.sleep(max([0.25 * number, *(error.retry_after_s for error in lifted.errors)]))
        lifted.errors, lifted.stopping, lifted.is_cut_short = [], [], False
        await asyncio.gather(*map(attempt, LIFTS))
        if not lifted.errors:
            break
    return lifted
