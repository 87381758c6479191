"""Splits a power limit over a campus's members."""

from collections.abc import Mapping

import numpy as np

from cics_engine.control._power.outlook import Needs


def split_limit(watts: float, needs: Mapping[str, Needs]) -> dict[str, float]:
    """Each member's share. Together they are the limit.

    What cannot be stopped is served first, then running work, then waiting work, each in proportion where it is short.
    One member's backlog therefore never pauses another's work.
    """
    if not needs:
        return {}
    shares = np.zeros(len(needs))
    for wanted in np.array(list(needs.values())).T:
        more = np.maximum(wanted - shares, 0.0)
        shares += more * min((watts - shares.sum()) / max(more.sum(), 1e-9), 1.0)
    weights = shares + 1.0
    shares += (watts - shares.sum()) * weights / weights.sum()
    return dict(zip(needs, shares.tolist(), strict=True))
