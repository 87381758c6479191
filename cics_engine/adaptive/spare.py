"""Decides which tenants get room beyond the work that they are seen to hold.

A bare pod that is refused leaves no trace. Each tenant is therefore treated as if typical work had been waiting in it
since it last had spare room.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np

from cics_engine.adaptive import timing
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.hours import HOUR_S

# The slowest of Kubernetes' own controllers retries after 17 minutes.
_STAND_S = 20 * 60.0
_STAND_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Spare:
    tenants: int = 0
    """A checksum of the tenants' names."""
    until_s: Floats = field(default_factory=no_floats)
    """For each tenant, when it last had spare room, or until when that must stand."""


def opened(
    spare: Spare,
    tenants: tuple[str, ...],
    now_s: float,
    *,
    usual: Floats,
    later: timing.LaterStarts,
    patience_s: float,
    holding: np.ndarray,
    releasing: np.ndarray,
) -> tuple[Spare, np.ndarray]:
    """Which tenants are open to any work now. Spare room would let in the work of one that is `holding`."""
    checksum = zlib.crc32("/".join(tenants).encode(errors="replace"))
    until_s = spare.until_s
    if checksum != spare.tenants or len(until_s) != len(tenants):
        until_s = np.full(len(tenants), np.median(np.minimum(until_s, now_s)) if len(until_s) else now_s - 1)
    best = timing.open_to_new_work(usual, later, (until_s + patience_s - now_s) / HOUR_S)
    # A tenant that holds work whenever typical work should start would otherwise never have its turn.
    opening = (best | (releasing & (until_s < now_s - patience_s))) & ~holding
    if not opening.any():
        return Spare(checksum, until_s), until_s > now_s
    stand_s = np.where(until_s < now_s - patience_s / 2, min(_STAND_S, _STAND_SHARE * patience_s), 0.0)
    until_s = np.where(opening, np.maximum(until_s, now_s + stand_s), until_s)
    return Spare(checksum, until_s), opening | (until_s > now_s)


def withdrawn(spare: Spare, now_s: float) -> Spare:
    """Ends every opening that was only left to stand."""
    return Spare(spare.tenants, np.minimum(spare.until_s, now_s))
