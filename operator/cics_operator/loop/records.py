"""All that is stored for one ClusterShaping, and how often."""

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
        due = milestone != self._milestone or abs(now_s - self._saved_s) >= _SAVE_EVERY_S
        if due and value is not self._saved:
            await self.shelf.save(value)
            self._saved, self._saved_s, self._milestone = value, now_s, milestone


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

    async def save(self, now_s: float, *, last: bool = False) -> None:
        milestone = "last" if last else self.notebook.value.milestone
        for part in (self.notebook, self.ledger, self.sources):
            await part.save(now_s, milestone)
