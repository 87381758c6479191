"""One pass of the Adaptive strategy."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Memory:
    """What the strategy keeps between passes."""


@dataclass(frozen=True, eq=False)
class Step:
    memory: Memory
    curve: Curve
    budget: float
    wanted: Floats | None


def step(
    settings: Settings, memory: Memory, history: History, snapshot: Snapshot, now: datetime, *, replan: bool
) -> Step:
    hour = hour_of(now)
    carbon = snapshot.carbon.forecast.over(range(hour, hour + 24))
    carbon = carbon[: int(np.isfinite(carbon).cumprod().sum())]
    room = max(0.0, snapshot.capacity - snapshot.inflexible_reserved)
    if not len(carbon):
        return Step(memory, Curve(), room, None)
    flexible = np.where(carbon <= np.quantile(carbon, 0.4), room, 0.0)
    return Step(memory, Curve(hour, flexible + snapshot.inflexible_reserved, flexible, carbon), flexible[0], None)
