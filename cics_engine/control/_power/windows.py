"""Power limits as room for flexible work. A *window* is the part of one limit that lies within one hour."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.control._power.draw import Draw, staying
from cics_engine.control._power.lengths import left_s, lengths_of_running
from cics_engine.model._power import PowerLimit
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

# Work is paused once it uses this share of the margins that starts leave, so that nothing goes to and fro.
_PAUSING_MARGIN = 0.5


def with_cap(settings: Settings, limits: Sequence[PowerLimit]) -> tuple[PowerLimit, ...]:
    """These limits, and after them `power.capWatts` as one without a start or an end."""
    power = settings.power
    if power.cap_watts is None or not power.enforce_cap:
        return tuple(limits)
    return (*limits, PowerLimit(0.0, math.inf, power.cap_watts))


class Crowded(NamedTuple):
    """The time in which a coming limit has no room for all the work."""

    from_s: float
    until_s: float
    is_firm: bool

    @property
    def lost_s(self) -> float:
        """The delay of work that is paused for all of it."""
        return self.until_s - self.from_s + REDONE_S


@dataclass(frozen=True, eq=False)
class Windows:
    """Those from now on, in order of time. Amounts are flexible reservations."""

    now_s: float
    lag_s: float
    """How long before a window work must have stopped, for the meter to show that."""
    stopping: float
    """Paused work that has yet to stop."""
    limit: Ints
    """Which limit each is a part of."""
    hour: Ints
    """Counted from the present one."""
    from_s: Floats
    """Its start, or now if that is later."""
    until_s: Floats
    """The end of its whole limit."""
    is_firm: Mask
    room: Floats
    """What starts may fill."""
    most: Floats
    """Work is paused beyond this, which is somewhat more."""
    most_at_best: Floats
    """What `most` will turn out to be, if the meter's excess over the model falls with the load."""
    load: Floats
    """The present work that is likely to be running still."""
    yielding: Floats
    """The part of that which could be paused in good time, and wait for the limit's end."""

    def __len__(self) -> int:
        return len(self.limit)

    def where(self, chosen: Mask) -> Self:
        """Only these windows."""
        return replace(self, **{name: each[chosen] for name, each in vars(self).items() if np.ndim(each)})

    @property
    def is_active(self) -> Mask:
        return self.from_s <= self.now_s

    @property
    def free(self) -> Floats:
        """The room for more work. What is stopping must have gone before anything takes its place."""
        return self.room - self.load - self.stopping * (self.from_s <= self.now_s + self.lag_s)

    @property
    def room_now(self) -> float:
        """Infinity while no limit has begun."""
        return max(float(self.room[self.is_active].min(initial=np.inf)), 0.0)

    def crowded(self, waiting: float) -> list[Crowded]:
        """The limits, or the later hours of one that has begun, that lack room for this much more work."""
        lacking = np.flatnonzero((self.free < waiting) & ~self.is_active)
        _, first = np.unique(self.limit[lacking], return_index=True)
        return [
            Crowded(float(self.from_s[index]), float(self.until_s[index]), bool(self.is_firm[index]))
            for index in np.sort(lacking[first])
        ]

    def hourly_room(self, hour_count: int, *, unlimited: float) -> Floats | None:
        """The mean room of each hour, for a plan. None where only the cap limits it, which plans keep to anyway."""
        ending = self.where(np.isfinite(self.until_s))
        if not len(ending):
            return None
        hour_ends_s = (self.now_s // HOUR_S + ending.hour + 1) * HOUR_S
        share = (np.minimum(ending.until_s, hour_ends_s) - ending.from_s) / np.minimum(hour_ends_s - self.now_s, HOUR_S)
        room = np.full(hour_count, np.inf)
        np.minimum.at(room, ending.hour, share * ending.room.clip(0.0, unlimited) + (1 - share) * unlimited)
        return room


def windows_of(limits: tuple[PowerLimit, ...], draw: Draw, snapshot: Snapshot, memory: Memory, now_s: float) -> Windows:
    """The windows of these limits, as far as a plan reaches. A limit without an end has one, with the present room."""
    top_s, hour_count = now_s // HOUR_S * HOUR_S, len(draw.services.usage)
    parts = sorted(
        (max(limit.start_s, top_s + hour * HOUR_S, now_s), index, hour)
        for index, limit in enumerate(limits)
        for hour in range(hour_count if limit.end_s < math.inf else 1)
        if limit.start_s < top_s + (hour + 1) * HOUR_S and limit.end_s > max(top_s + hour * HOUR_S, now_s)
    )
    from_s = np.array([begins_s for begins_s, _, _ in parts], float)
    lag_s = snapshot.meter.lag_s if snapshot.meter else 0.0

    def rooms(room: Callable[..., float], margin: float) -> Floats:
        return np.array([room(limits[index].watts, hour, margin=margin) for _, index, hour in parts])

    return Windows(
        now_s=now_s,
        lag_s=lag_s,
        stopping=draw.stopping,
        limit=np.array([index for _, index, _ in parts], np.int64),
        hour=np.array([hour for _, _, hour in parts], np.int64),
        from_s=from_s,
        until_s=np.array([limits[index].end_s for _, index, _ in parts], float),
        is_firm=np.array([limits[index].firm for _, index, _ in parts], bool),
        room=rooms(draw.room, margin=1.0),
        most=rooms(draw.room, margin=_PAUSING_MARGIN),
        most_at_best=rooms(draw.room_at_best, margin=_PAUSING_MARGIN),
        load=load_at(from_s - lag_s, snapshot, memory, now_s),
        yielding=np.zeros(len(parts)),
    )


def load_at(times_s: Floats, snapshot: Snapshot, memory: Memory, now_s: float) -> Floats:
    """How much of the running work is likely to be there still at each of these times."""
    running = snapshot.running
    amount = staying(running)
    if not (times_s > now_s).any():
        return np.full(len(times_s), amount.sum())
    done_s = now_s - running.started_s + (0.0 if running.earlier_s is None else np.nan_to_num(running.earlier_s))
    ends_s = now_s + left_s(running, lengths_of_running(running, memory, now_s), done_s, snapshot)
    return still_running(times_s, ends_s, amount)


def still_running(times_s: Floats, ends_s: Floats, amount: Floats) -> Floats:
    """At each of these times, the sum of the amounts that end later."""
    order = np.argsort(ends_s, kind="stable")
    ending_from = np.append(amount[order][::-1].cumsum()[::-1], 0.0)
    return np.asarray(ending_from[ends_s[order].searchsorted(times_s, side="right")])
