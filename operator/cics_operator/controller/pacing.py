"""When each ClusterShaping makes its next pass, so that hundreds of them leave time for the one that is awaited."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, nullcontext, suppress

# A ClusterShaping for which nothing happens passes this often. Many of them share a rate instead.
_TICK_S, _LONGEST_TICK_S, _TICKS_A_SECOND = 5.0, 45.0, 4
_SHORTEST_REST_S = 0.2
# A large cluster changes all the time, so a pass for its load alone waits this many times the CPU time that one
# takes. Shares must still follow demand within 30 s.
_REST, _LONGEST_REST_S = 40, 12.0
# More at once would only share the CPU and the API server. A turn that takes longer is hung, and makes way.
_TURNS_AT_ONCE, _LONGEST_TURN_S = 2, 3.0


async def woken(event: asyncio.Event, within_s: float) -> bool:
    """Waits for the event or the time, and clears the event."""
    with suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set


async def cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    cancelled = [task for task in tasks if task.cancel()]
    if cancelled:
        await asyncio.wait(cancelled)


class Line:
    """Lets a few go at a time, in the order of their coming."""

    def __init__(self) -> None:
        self._places = asyncio.Semaphore(_TURNS_AT_ONCE)

    @asynccontextmanager
    async def turn(self, *, ahead: asyncio.Event | None = None) -> AsyncIterator[None]:
        """Waits for a turn, or until it is told to go `ahead` of the line."""
        granted = asyncio.Event()
        holding = asyncio.create_task(self._hold(granted))
        waits = [asyncio.create_task(event.wait()) for event in (granted, ahead) if event]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            if not granted.is_set():
                holding.cancel()
            yield
        finally:
            for task in (holding, *waits):
                task.cancel()

    async def _hold(self, granted: asyncio.Event) -> None:
        async with self._places:
            granted.set()
            await asyncio.sleep(_LONGEST_TURN_S)


class Turns:
    """What the ClusterShapings of one operator take turns at."""

    def __init__(self) -> None:
        self.sharers = 1
        """How many ClusterShapings there are."""
        self.for_background = asyncio.Lock()
        """Held for long work in a thread, so that it never fills the threads that passes need."""
        self.for_informing = Line()
        """For each write that only informs, so that those never queue ahead of a release."""
        self.for_passes = Line()

    @property
    def tick_s(self) -> float:
        return min(max(_TICK_S, self.sharers / _TICKS_A_SECOND), _LONGEST_TICK_S)


class Pace:
    """One ClusterShaping's reasons for another pass."""

    def __init__(self, turns: Turns) -> None:
        self._turns = turns
        self._stirred, self._ahead = asyncio.Event(), asyncio.Event()
        self._is_due = self.is_in_line = False
        self._rests: float = math.inf
        """How many rests a change of load may wait for. Infinity if there has been none."""

    def at_once(self) -> None:
        """Asks for a pass ahead of the line, as new work, a new spec or a pause needs."""
        self._ahead.set()
        self.in_turn()

    def in_turn(self) -> None:
        """Asks for a pass without a rest, as a new hour or forecast needs."""
        self._is_due = True
        self._stirred.set()

    def soon(self, *, is_shared: bool = False) -> None:
        """Asks for a pass before the next tick. A change that `is_shared` by all costs them one rest between them."""
        rests = self._turns.sharers if is_shared else 1
        if rests < self._rests:
            self._rests = rests
            self._stirred.set()

    @asynccontextmanager
    async def turn(self, *, is_remote: bool = False) -> AsyncIterator[None]:
        """The time of one pass, which takes in all that was asked for before it.

        One for a remote cluster stays out of the line, which it would hold up whenever that cluster does not answer.
        """
        self.is_in_line = True
        async with nullcontext() if is_remote else self._turns.for_passes.turn(ahead=self._ahead):
            self._ahead.clear()
            self.is_in_line, self._is_due, self._rests = False, False, math.inf
            yield

    async def rest(self, cpu_s: float, *, retry_s: float | None, due_in_s: float) -> None:
        """Waits for the next pass, after one that took this CPU time or is to be tried again, or until work is due."""
        began = time.monotonic()
        rest_s = max(min(_REST * cpu_s, _LONGEST_REST_S), _SHORTEST_REST_S)
        await asyncio.sleep(_SHORTEST_REST_S)
        while not self._is_due:
            tick_s = min(self._turns.tick_s, max(due_in_s, _TICK_S))
            wait_s = tick_s if self._rests == math.inf else min(self._rests * rest_s, max(tick_s, rest_s))
            if not await woken(self._stirred, began + (retry_s or wait_s) - time.monotonic()):
                return
