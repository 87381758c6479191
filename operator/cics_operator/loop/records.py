"""All that is stored for one ClusterShaping, and how often."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from cics_engine.control.state import State
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Cause
from cics_engine.savings.ledger import Ledger
from cics_operator.cluster.api import Api
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.store import Shelf
from cics_operator.sources.feeds import Kept

Value = TypeVar("Value")

# A crash loses at most this much of the open sample.
_SAVE_EVERY_S = 300.0
# What state of the right types and the wrong sizes makes a decision raise.
MISSHAPEN = (ValueError, LookupError, TypeError)


@dataclass(frozen=True, eq=False)
class Notebook:
    state: State = field(default_factory=State)
    short_since: dict[str, float] = field(default_factory=dict)
    lost_runs: int = 0

    @property
    def milestone(self) -> object:
        """Changes when something happens that must not wait for the next regular save."""
        state = self.state
        plans = [(plan.day, plan.theta, plan.curve.vcc.tobytes()) for plan in state.plans]
        return state.samples.read_s // HOUR_S, state.watch, state.basis, plans


class Stored(Generic[Value]):
    def __init__(self, api: Api, namespace: str, shaping: Shaping, part: str, kind: type[Value]) -> None:
        self.shelf = Shelf(api, namespace, shaping.item, part, kind)
        self.value = self._saved = kind()
        self._saved_s = 0.0
        self._milestone: object = None

    async def load(self) -> None:
        self.value = self._saved = await self.shelf.load()

    async def save(self, now_s: float, milestone: object) -> None:
        value = self.value
        if milestone == self._milestone and abs(now_s - self._saved_s) < _SAVE_EVERY_S:
            return
        # A part that seldom changes would stay damaged until a restart had lost the good copy in memory.
        if value is not self._saved or not await self.shelf.is_intact():
            await self.shelf.save(value)
        self._saved, self._saved_s, self._milestone = value, now_s, milestone

    async def start_afresh(self, cause: str) -> None:
        await self.shelf.reject(cause)
        self.value = type(self.value)()


class Records:
    """Three ConfigMaps, since each part may come near the size limit of one and changes at its own pace."""

    def __init__(self, api: Api, namespace: str, shaping: Shaping) -> None:
        self.notebook = Stored(api, namespace, shaping, "state", Notebook)
        self.ledger = Stored(api, namespace, shaping, "ledger", Ledger)
        self.sources = Stored(api, namespace, shaping, "sources", Kept)
        self.loaded = False

    @property
    def problems(self) -> list[Cause]:
        return [
            Cause("StateSetAside", f"Stored state could not be read, and was set aside in ConfigMap {copy}")
            for part in (self.notebook, self.ledger, self.sources)
            if (copy := part.shelf.set_aside)
        ]

    async def load(self) -> None:
        if not self.loaded:
            for part in (self.notebook, self.ledger, self.sources):
                await part.load()
            self.loaded = True

    async def set_aside_unusable(self, use: Callable[[Notebook, Ledger], object], cause: str) -> bool:
        """Call it when `use` fails on what was loaded. False if a blank part does not help, so none is to blame."""
        trials = (self.ledger, self.notebook.value, Ledger()), (self.notebook, Notebook(), self.ledger.value)
        for part, notebook, ledger in trials:
            try:
                await asyncio.to_thread(use, notebook, ledger)
            except MISSHAPEN:
                continue
            await part.start_afresh(cause)
            return True
        return False

    async def save(self, now_s: float, *, last: bool = False) -> None:
        milestone = "last" if last else self.notebook.value.milestone
        for part in (self.notebook, self.ledger, self.sources):
            await part.save(now_s, milestone)
