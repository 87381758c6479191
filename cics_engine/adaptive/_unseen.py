"""Opens tenants to work that cannot be seen, whenever the rule would start typical work that had waited there."""

import zlib
from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive._costs import StartCosts
from cics_engine.adaptive._pooled import choose_for_mixes
from cics_engine.adaptive.spare import Spare
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S

# An opening stands for this long, since the slowest of Kubernetes' own controllers retries after 17 minutes.
_STAND_S = 20 * 60.0
# With a short `slo.maxDelay` it stands for no more than this share of it, or the tenant would never be shut.
_STAND_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Openings:
    """Each tenant's spare room."""

    spare: Spare
    """To keep for the next pass."""
    is_open: Mask
    later_hour: Ints
    """When a tenant that is shut is expected to open, counted from the current hour."""


def openings(
    spare: Spare,
    tenants: tuple[str, ...],
    now_s: float,
    *,
    usual: Floats,
    by_bin: StartCosts,
    longest_wait_s: float,
    holding: Mask,
    releasing: Mask,
) -> Openings:
    """Which tenants are open to any work now. Spare room would let in the work of one that is `holding`."""
    checksum = zlib.crc32("/".join(tenants).encode(errors="replace"))
    until_s = spare.until_s
    if checksum != spare.tenants or len(until_s) != len(tenants):
        until_s = np.full(len(tenants), np.median(np.minimum(until_s, now_s)) if len(until_s) else now_s - 1)
    typical_work = np.broadcast_to(usual, (len(tenants), len(usual)))
    choice = choose_for_mixes(by_bin, typical_work, hours_left=(until_s + longest_wait_s - now_s) / HOUR_S)
    # A tenant that holds work whenever typical work should start would otherwise never have its turn.
    is_overdue = releasing & (until_s < now_s - longest_wait_s)
    opening = (choice.prefers_now | is_overdue) & ~holding
    stand_s = np.where(until_s < now_s - longest_wait_s / 2, min(_STAND_S, _STAND_SHARE * longest_wait_s), 0.0)
    until_s = np.where(opening, np.maximum(until_s, now_s + stand_s), until_s)
    return Openings(Spare(checksum, until_s), is_open=opening | (until_s > now_s), later_hour=choice.later_hour)
