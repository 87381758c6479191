"""Corrects the power model by a live meter.

One reading cannot tell whether the model errs in the idle power or in what each unit adds. For any other load the
correction assumes whichever of the two gives more watts, until the meter has seen that load.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cics_engine.model._power import MeterReading

# The model's watts are remembered in slots of this length, which bounds the stored state.
_SLOT_S = 15.0
# A unit is taken to draw at most this many times what the model says, and at least the inverse of that.
_MOST_GAIN = 2.0
# Hardware changes little in this time, so a meter that fails during a limit goes on correcting it.
_KEPT_S = 12 * 3600.0
# Work that has drawn more than the model says is tried again, and paused again, no more often than this.
_WORST_KEPT_S = 3600.0


class _Slot(NamedTuple):
    at_s: float
    lowest: float
    highest: float


class _Point(NamedTuple):
    """What the meter read while the model said so many watts."""

    modelled: float = 0.0
    metered: float = 0.0
    at_s: float = 0.0

    @property
    def error(self) -> float:
        return self.metered - self.modelled


@dataclass(frozen=True)
class Correction:
    """Turns the model's watts into the meter's. `Correction()` changes nothing."""

    point: _Point = field(default_factory=_Point)
    """The corrected curve passes through this."""
    gain: float = 1.0
    """How many times the model's watts a unit would draw, if the model were right about the idle power."""
    worst: _Point = field(default_factory=_Point)
    """The recent point at which the meter was furthest above the model."""
    read_s: float = 0.0
    latest: float = 0.0
    """The model's watts at that time."""
    recent: tuple[_Slot, ...] = ()
    """The model's watts for as far back as a reading may lag."""

    def to_metered(self, modelled: float) -> float:
        change = modelled - self.point.modelled
        return self.point.metered + change * self._gain_for(change)

    def to_modelled(self, metered: float) -> float:
        change = metered - self.point.metered
        return self.point.modelled + change / self._gain_for(change)

    def to_modelled_at_worst(self, metered: float) -> float:
        """The model's watts, if the error grows to that of the worst point as the load returns to there."""
        point, worst = self.point, self.worst
        modelled = metered - worst.error
        if point.modelled < worst.modelled and point.metered < metered < worst.metered:
            share = (metered - point.metered) / (worst.metered - point.metered)
            modelled = point.modelled + share * (worst.modelled - point.modelled)
        return min(modelled, self.to_modelled(metered))

    def to_modelled_at_best(self, metered: float) -> float:
        """The model's watts, if a fall in load removes as many watts as it possibly can."""
        change = metered - self.point.metered
        return self.point.modelled + change / max(self.gain, 1.0) if change < 0 else self.to_modelled(metered)

    def _gain_for(self, change: float) -> float:
        least, most = (1.0, _MOST_GAIN) if change > 0 else (1 / _MOST_GAIN, 1.0)
        return min(max(self.gain, least), most)


def corrected(
    before: Correction, reading: MeterReading | None, *, modelled: float, idle: float, now_s: float
) -> Correction:
    """The correction after one more pass, in which the model gives the cluster `modelled` watts and `idle` when empty.

    A reading lags, so it changes the correction only by as much as no recent load explains.
    """
    if reading is None:
        return before if abs(now_s - before.read_s) < _KEPT_S else Correction()
    recent = _with_present(before, modelled, now_s, lag_s=reading.lag_s)
    lowest, highest = min(slot.lowest for slot in recent), max(slot.highest for slot in recent)
    after = replace(before, read_s=now_s, latest=modelled, recent=recent)
    if lowest == highest or not before.to_metered(lowest) <= reading.watts <= before.to_metered(highest):
        seen = highest if reading.watts > before.to_metered(highest) else lowest
        gain = (reading.watts - idle) / max(seen - idle, 1.0)
        after = replace(after, point=_Point(seen, reading.watts, now_s), gain=gain)
    if after.point.error >= after.worst.error or abs(now_s - after.worst.at_s) > _WORST_KEPT_S:
        return replace(after, worst=after.point._replace(at_s=now_s))
    return after


def _with_present(before: Correction, modelled: float, now_s: float, *, lag_s: float) -> tuple[_Slot, ...]:
    at_s = now_s // _SLOT_S * _SLOT_S
    if not 0 <= now_s - before.read_s <= lag_s:
        return (_Slot(at_s, modelled, modelled),)
    earlier = [slot for slot in before.recent if now_s - lag_s < slot.at_s + _SLOT_S and slot.at_s < at_s]
    present = [watts for slot in before.recent if slot.at_s == at_s for watts in (slot.lowest, slot.highest)]
    present += [before.latest, modelled]
    return (*earlier, _Slot(at_s, min(present), max(present)))
