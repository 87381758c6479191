"""When a ClusterShaping's next pass is due."""

import asyncio
import time
from collections.abc import Callable

from cics_engine.model.hours import hour_of
from cics_operator.clock import Clock
from cics_operator.loop.context import woken

_POLL_S = 0.2
_IDLE_S = 5.0
# A large cluster changes all the time, so passes for its load alone rest this many times the CPU time that one takes.
_REST = 40
# Shares must still follow demand within 30 s.
_LONGEST_REST_S = 12.0
_LONGEST_RETRY_S = 10.0


class Pacer:
    """A spec, a pause or a new hour gets a pass at once, a change of load soon, and quiet one every few seconds."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._urgent = asyncio.Event()
        self._stirred = False
        self._failures = 0

    def hurry(self) -> None:
        self._urgent.set()

    def stir(self) -> None:
        self._stirred = True

    async def rest(self, hour: int, thought_s: float) -> None:
        """`hour` is the one that the last pass decided for."""
        self._failures, began = 0, time.monotonic()
        soon_s = min(_REST * thought_s, _LONGEST_REST_S)
        await self._wait(hour, lambda: time.monotonic() - began >= (soon_s if self._stirred else _IDLE_S))
        self._stirred = False

    async def back_off(self, hour: int, at_least_s: float) -> None:
        """One namespace may refuse our writes for good, and the others' next hour must not be late for that."""
        self._failures += 1
        await asyncio.sleep(at_least_s)
        until = time.monotonic() + min(_POLL_S * 2 ** min(self._failures, 10), _LONGEST_RETRY_S)
        await self._wait(hour, lambda: time.monotonic() >= until)

    async def _wait(self, hour: int, is_over: Callable[[], bool]) -> None:
        while not await woken(self._urgent, _POLL_S):
            if is_over() or hour_of(self._clock()) != hour:
                return
