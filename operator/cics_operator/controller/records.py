"""All that is stored for one ClusterShaping, and how often."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from cics_engine.control.state import State
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.savings._bookkeeping import Books, kept
from cics_engine.savings.ledger import Ledger
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.store import Formats, Store
from cics_operator.controller.memory import FORMATS, Memory
from cics_operator.controller.statements import StatementWriter
from cics_operator.enforcers.limits import LIFETIME
from cics_operator.enforcers.migration import Format1, FormerDelay
from cics_operator.reporting.small import SmallRuns
from cics_operator.sources.feeds import Kept

Value = TypeVar("Value")
logger = logging.getLogger(__name__)

# A crash loses at most this much of the open sample.
_SAVE_EVERY_S = 300.0
# How soon a hold that begins or ends is stored. A longer record is written less often.
_DELAYS_EVERY_S, _DELAYS_A_SECOND = 10.0, 100
LAST_SAVE_S = 5.0
"""How long a replica that is stopping tries to store."""
# What state of the right types and the wrong sizes makes a decision raise.
MISSHAPEN = (ValueError, LookupError, TypeError)


@dataclass(frozen=True, eq=False)
class ControllerState:
    state: State = field(default_factory=State)
    short_since: dict[str, float] = field(default_factory=dict)
    """Since when each Job was held, from a version that stored no `Delays`. It is read and never written."""
    lost_runs: int = 0
    small_runs: SmallRuns = field(default_factory=SmallRuns)

    @property
    def milestone(self) -> object:
        """Changes when something happens that must not wait for the next regular save."""
        state = self.state
        plans = [(plan.day, plan.theta, plan.curve.vcc.tobytes()) for plan in state.plans]
        return state.samples.read_s // HOUR_S, state.watch, state.basis, plans


class Stored(Generic[Value]):
    """One part, as it is now and as it was last saved."""

    def __init__(
        self, api: Api, namespace: str, owner: Json, part: str, kind: type[Value], formats: Formats[Value] | None = None
    ) -> None:
        self.store = Store(api, namespace, owner, part, kind, formats)
        self.value = self._saved = kind()
        self._saved_s = 0.0
        self._milestone: object = None

    async def load(self) -> None:
        self.value = self._saved = await self.store.load()

    def is_due(self, now_s: float, milestone: object) -> bool:
        return milestone != self._milestone or abs(now_s - self._saved_s) >= _SAVE_EVERY_S

    async def save(self, now_s: float, milestone: object) -> None:
        value = self.value
        if not self.is_due(now_s, milestone):
            return
        # A part that seldom changes would stay damaged until a restart had lost the good copy in memory.
        if value is not self._saved or not await self.store.is_intact():
            await self.store.save(value)
        self._saved, self._saved_s, self._milestone = value, now_s, milestone

    async def start_afresh(self, cause: str) -> None:
        await self.store.reject(cause)
        self.value = type(self.value)()


class StoredMemory(Stored[Memory]):
    """The record of delays, without which nothing may be held."""

    def __init__(self, api: Api, namespace: str, owner: Json, part: str) -> None:
        super().__init__(api, namespace, owner, part, Memory, FORMATS)
        self._holds: object = None
        self._holds_read_s = 0.0
        self._unsaved_since_s: float | None = None

    def obstacle(self, now_s: float) -> Cause | None:
        """Why nothing may be held: a restart would forget the delays that could not be stored for so long."""
        if self._unsaved_since_s is None or now_s - self._unsaved_since_s < LIFETIME.total_seconds():
            return None
        return Cause("StateNotSaved", "Delays cannot be stored, so nothing is held: see the Degraded condition")

    async def save(self, now_s: float, milestone: object) -> None:
        """Also saves soon after a hold has begun or ended. One that lasts is still there for a restart to find."""
        runs = self.value.delays.runs
        if abs(now_s - self._holds_read_s) >= max(_DELAYS_EVERY_S, len(runs) / _DELAYS_A_SECOND):
            states = ((key, delay.state, delay.since_s) for key, delay in runs.items())
            self._holds, self._holds_read_s = hash(frozenset((*states, *self.value.lingering))), now_s
        try:
            await super().save(now_s, (milestone, self._holds))
        except ApiError:
            self._unsaved_since_s = min(self._unsaved_since_s or now_s, now_s)
            raise
        self._unsaved_since_s = None


class Records:
    """A ConfigMap for each part, since each may come near the size limit of one and changes at its own pace."""

    def __init__(self, api: Api, namespace: str, shaping: Shaping) -> None:
        self.state = Stored(api, namespace, shaping.item, "state", ControllerState)
        self.ledger = Stored(api, namespace, shaping.item, "ledger", Ledger)
        self.sources = Stored(api, namespace, shaping.item, "sources", Kept)
        self.memory = StoredMemory(api, namespace, shaping.item, "delays")
        self.books = Stored(api, namespace, shaping.item, "books", Books)
        self.statements = StatementWriter(api, namespace, shaping.name)
        self._parts: tuple[Stored[Any], ...] = (self.memory, self.state, self.ledger, self.sources, self.books)
        self._are_statements_due = False
        self.loaded = False

    @property
    def problems(self) -> list[Cause]:
        return [
            Cause("StateSetAside", f"Stored state could not be read, and was set aside in ConfigMap {copy}")
            for part in self._parts
            if (copy := part.store.set_aside)
        ]

    async def load(self) -> None:
        if not self.loaded:
            for part in self._parts:
                await part.load()
            if not (self.memory.value.delays.at_s or self.memory.value.former):
                self.memory.value = self._without_record()
            self.loaded = True

    async def set_aside_unusable(self, use: Callable[[ControllerState, Ledger], object], cause: str) -> bool:
        """Call it when `use` fails on what was loaded. False if a blank part does not help, so none is to blame."""
        trials = (self.ledger, self.state.value, Ledger()), (self.state, ControllerState(), self.ledger.value)
        for part, state, ledger in trials:
            try:
                await asyncio.to_thread(use, state, ledger)
            except MISSHAPEN:
                continue
            await part.start_afresh(cause)
            return True
        return False

    def books_after(self, before: Ledger, ledger: Ledger, snapshot: Snapshot, now_s: float) -> Books:
        """The books after a pass. Shaping does not depend on them, so ones that cannot be used are begun anew."""
        try:
            return kept(self.books.value, before, ledger, snapshot, now_s)
        except MISSHAPEN:
            logger.exception("The books cannot be used. The statements stand as last stored, and go on from now")
            return Books()

    def update(self, state: ControllerState, ledger: Ledger, books: Books, memory: Memory) -> None:
        self.state.value = state
        self.ledger.value = ledger
        self.books.value = books
        self.memory.value = memory

    async def save(self, now_s: float, *, last: bool = False) -> None:
        if not self.loaded:
            return
        milestone = "last" if last else self.state.value.milestone
        of_books = milestone, [month.opened_s for month in self.books.value.months]
        self._are_statements_due |= self.books.is_due(now_s, of_books)
        for part in self._parts:
            await part.save(now_s, of_books if part is self.books else milestone)
        # Only after the books: a month that they forgot in a crash would be opened again, and counted twice.
        if self._are_statements_due:
            await self.save_statements()

    async def save_statements(self) -> None:
        try:
            await self.statements.write(self.books.value, self.ledger.value)
        except MISSHAPEN as error:
            await self.books.start_afresh(f"it cannot be used ({error!r})")
        self._are_statements_due = False

    def _without_record(self) -> Memory:
        """What the other parts tell of delays. If they show earlier passes, those may have held work."""
        state = self.state.value
        waits = {uid: FormerDelay(since_s=since_s, until_s=None) for uid, since_s in state.short_since.items()}
        is_lost = bool(state.state.samples.read_s or self.memory.store.set_aside)
        return Memory(former=Format1(runs=waits) if waits else None, is_lost=is_lost)
