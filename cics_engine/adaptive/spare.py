"""Which tenants get room beyond the work that they are seen to hold.

A bare pod that is refused leaves no trace. Each tenant is therefore treated as if typical work had been waiting in it
since it last had spare room.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.model.arrays import Floats, no_floats


@dataclass(frozen=True, eq=False)
class Spare:
    tenants: int = 0
    """A checksum of the tenants' names."""
    until_s: Floats = field(default_factory=no_floats)
    """For each tenant, when it last had spare room, or until when that must stand."""


def withdrawn(spare: Spare, now_s: float) -> Spare:
    """Ends every opening that was only left to stand."""
    return Spare(spare.tenants, np.minimum(spare.until_s, now_s))


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, opened="_deprecated.tenants:opened")
