"""All that is stored for one ClusterShaping, and how often."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from cics_engine.control.state import State
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Cause
from cics_engine.savings.ledger import Ledger
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.store import Store
from cics_operator.enforcers.limits import LIFETIME
from cics_operator.observe.delays import Delay, Delays
from cics_operator.sources.feeds import Kept

Value = TypeVar("Value")

# A crash loses at most this much of the open sample.
_SAVE_EVERY_S = 300.0
# And at most this much of a run's delay. A longer record is written less often.
_DELAYS_EVERY_S, _DELAYS_A_SECOND = 10.0, 100
# As many as a ConfigMap is sure to hold.
_MOST_DELAYS = 20_000
# What state of the right types and the wrong sizes makes a decision raise.
MISSHAPEN = (ValueError, LookupError, TypeError)


@dataclass(frozen=True, eq=False)
class ControllerState:
    state: State = field(default_factory=State)
    short_since: dict[str, float] = field(default_factory=dict)
    """Since when each Job was held, from a version that stored no `Delays`. It is read and never written."""
    lost_runs: int = 0

    @property
    def milestone(self) -> object:
        """Changes when something happens that must not wait for the next regular save."""
        state = self.state
        plans = [(plan.day, plan.theta, plan.curve.vcc.tobytes()) for plan in state.plans]
        return state.samples.read_s // HOUR_S, state.watch, state.basis, plans


class Stored(Generic[Value]):
    def __init__(self, api: Api, namespace: str, shaping: Shaping, part: str, kind: type[Value]) -> None:
        self.store = Store(api, namespace, shaping.item, part, kind)
        self.value = self._saved = kind()
        self._saved_s = 0.0
        self._milestone: object = None

    async def load(self) -> None:
        self.value = self._saved = await self.store.load()

    async def save(self, now_s: float, milestone: object) -> None:
        value = self.value
        if milestone == self._milestone and abs(now_s - self._saved_s) < _SAVE_EVERY_S:
            return
        # A part that seldom changes would stay damaged until a restart had lost the good copy in memory.
        if value is not self._saved or not await self.store.is_intact():
            await self.store.save(value)
        self._saved, self._saved_s, self._milestone = value, now_s, milestone

    async def start_afresh(self, cause: str) -> None:
        await self.store.reject(cause)
        self.value = type(self.value)()


class Records:
    """Four ConfigMaps, since each part may come near the size limit of one and changes at its own pace."""

    def __init__(self, api: Api, namespace: str, shaping: Shaping) -> None:
        self.state = Stored(api, namespace, shaping, "state", ControllerState)
        self.ledger = Stored(api, namespace, shaping, "ledger", Ledger)
        self.sources = Stored(api, namespace, shaping, "sources", Kept)
        self.delays = Stored(api, namespace, shaping, "delays", Delays)
        self._parts: tuple[Stored[Any], ...] = (self.state, self.ledger, self.sources, self.delays)
        self._holds: tuple[float, object] = (0.0, None)
        self._unsaved_since_s: float | None = None
        self.loaded = False

    @property
    def problems(self) -> list[Cause]:
        return [
            Cause("StateSetAside", f"Stored state could not be read, and was set aside in ConfigMap {copy}")
            for part in self._parts
            if (copy := part.store.set_aside)
        ]

    def obstacle(self, now_s: float) -> Cause | None:
        """Why nothing may be held: a restart would forget the delays that could not be stored for so long."""
        if self._unsaved_since_s is None or now_s - self._unsaved_since_s < LIFETIME.total_seconds():
            return None
        return Cause("StateNotSaved", "Delays cannot be stored, so nothing is held: see the Degraded condition")

    async def load(self) -> None:
        if not self.loaded:
            for part in self._parts:
                await part.load()
            if not self.delays.value.at_s:
                waits = self.state.value.short_since.items()
                self.delays.value = Delays(runs={uid: Delay(0.0, since_s, None) for uid, since_s in waits})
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

    def update(self, state: ControllerState, ledger: Ledger, delays: Delays) -> None:
        self.state.value, self.ledger.value, self.delays.value = state, ledger, delays.longest(_MOST_DELAYS)

    async def save(self, now_s: float, *, last: bool = False) -> None:
        milestone, runs = "last" if last else self.state.value.milestone, self.delays.value.runs
        if abs(now_s - self._holds[0]) >= max(_DELAYS_EVERY_S, len(runs) / _DELAYS_A_SECOND):
            self._holds = now_s, hash(frozenset((*runs.items(), *self.delays.value.lingering)))
        try:
            await self.delays.save(now_s, (milestone, self._holds[1]))
        except ApiError:
            self._unsaved_since_s = min(self._unsaved_since_s or now_s, now_s)
            raise
        self._unsaved_since_s = None
        for part in (self.state, self.ledger, self.sources):
            await part.save(now_s, milestone)
