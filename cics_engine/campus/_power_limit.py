"""Splits a power limit over a campus's members."""

from collections.abc import Mapping

import numpy as np

from cics_engine.control._power.outlook import Needs


def split_limit(watts: float, needs: Mapping[str, Needs]) -> dict[str, float]:
    """Each member's share. Together they are the limit.

    What cannot be stopped is served first, and then running work, each in proportion where it is short. One member's
    backlog therefore never pauses another's work.
    """
    if not needs:
        return {}
    lowest, running, one_more, waiting = np.array(list(needs.values()), float).T
    shares = np.zeros(len(needs))
    for wanted in (lowest, running):
        more = np.maximum(wanted - shares, 0.0)
        shares += more * min((watts - shares.sum()) / max(more.sum(), 1e-9), 1.0)
    # Work starts in whole pieces, so the rest goes to one member at a time, and first to the one that runs least.
    for member in np.argsort(running - lowest, kind="stable"):
        most = watts - shares.sum() + shares[member]
        if one_more[member] <= most:
            shares[member] = np.clip(waiting[member], shares[member], most)
    weights = shares + 1.0
    shares += (watts - shares.sum()) * weights / weights.sum()
    return dict(zip(needs, shares.tolist(), strict=True))
