"""The part of its delay that work keeps back from carbon while firm limits are coming, since the next may need it."""

import numpy as np

from cics_engine.model.arrays import Floats, Mask
from cics_engine.spec.shaping import Slo

# A sixth of a day covers a usual limit of three or four hours.
_RESERVE_SHARE = 1 / 6


def reserve_s(slo: Slo, left_s: Floats, may_pause: Mask | bool) -> Floats:
    """For work that has this long to run. The longer that is, the likelier it is to meet a limit.

    Work that cannot be paused and outlasts its allowed delay keeps all of it. Were a limit announced while it waits,
    it could neither end before that nor wait for its end.
    """
    max_delay_s = slo.max_delay.total_seconds()
    of_pausable_s = _RESERVE_SHARE * np.minimum(left_s, max_delay_s)
    return np.where(may_pause, of_pausable_s, np.where(left_s > max_delay_s, max_delay_s, 0.0))
