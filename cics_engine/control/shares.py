"""Splits the flexible budget over tenants: weighted max-min by demand.

All sums are in grains, the least step of a limit, so that rounding can never take the shares over the budget.
"""

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot

_MILLI = 1000
_EPSILON = 1e-6


def split(
    budget: float,
    snapshot: Snapshot,
    *,
    weights: Floats,
    whole_units: bool,
    guaranteed: Floats,
    wanted: Floats | None,
    previous: Floats | None,
) -> Floats:
    """Each tenant's limit. Together they never exceed `budget`.

    `guaranteed` is the least limit of each tenant. `wanted` is the most room that a plan would give each beyond what it
    runs: zero shuts it, infinity opens it to work not yet seen. Shares stay at `previous` where that is near enough.
    """
    count = len(snapshot.tenants)
    if not count or budget <= 0:
        return np.zeros(count)
    grains = 1 if whole_units else _MILLI

    def up(amounts: Floats) -> Floats:
        return np.ceil(amounts * grains - _EPSILON)

    total = float(np.floor(max(budget, 0.0) * grains + _EPSILON))
    used = up(np.bincount(snapshot.running.tenant, snapshot.running.amount, count).astype(float))
    held = up(np.bincount(snapshot.waiting.tenant, snapshot.waiting.amount, count).astype(float))
    most = np.full(count, total) if snapshot.ceilings is None else np.minimum(up(snapshot.ceilings), total)
    if wanted is not None:
        # A shut tenant gets nothing rather than what it uses, or each pod that ended would let another in.
        most = np.minimum(most, np.where(wanted > 0, used + up(wanted), 0))
    least = np.zeros(count)
    if guaranteed.any():
        least = _fill(total, least, up(guaranteed), weights)
        most = np.maximum(most, least)
    demand = np.minimum(np.maximum(used + held, least), most)

    free = max(0.0, total - np.maximum(used, least).sum())
    if np.maximum(demand - np.maximum(used, least), 0).sum() <= free and demand.sum() <= total:
        need = firm = demand
    else:
        piece, since_s = _next_in_line(snapshot)
        need, firm = _contend(total, free, used, least, demand, weights, up(piece), since_s)

    spare = max(0.0, total - np.maximum(need, used).sum())
    # Half of the spare room follows use, so a tenant with unseen demand gets more each time it fills its share.
    appetite = weights / weights.sum() + used / max(used.sum(), 1.0)
    target = need + _fill(spare, np.zeros(count), np.where(need >= used, most - need, 0), appetite)
    if previous is not None and len(previous) == count:
        target = _stay_near(np.rint(previous * grains), target, need, firm, used, most)
    return target / grains + 0.0


def _fill(total: float, low: Floats, high: Floats, weights: Floats) -> Floats:
    """Whole grains between `low` and `high`, level in proportion to weight, that add up to `total` where they can."""
    if high.sum() <= total:
        return high
    if low.sum() >= total:
        return low
    levels = np.concatenate((low / weights, high / weights))
    order = np.argsort(levels, kind="stable")
    levels, slopes = levels[order], np.concatenate((weights, -weights))[order].cumsum()
    filled = np.concatenate(([0.0], (np.maximum(slopes[:-1], 0) * (levels[1:] - levels[:-1])).cumsum()))
    exact = np.minimum(np.maximum(np.interp(total - low.sum(), filled, levels) * weights, low), high)
    whole: Floats = np.floor(exact)
    # The largest remainders take the grains that rounding left over.
    order = np.argsort(whole - exact, kind="stable")
    whole[order] += _in_turn(total - whole.sum(), np.minimum(high - whole, 1)[order])
    return whole


def _in_turn(amount: float, asks: Floats) -> Floats:
    """What each ask gets when they are served first to last."""
    return np.asarray(np.minimum(np.maximum(amount - (asks.cumsum() - asks), 0), asks))


def _next_in_line(snapshot: Snapshot) -> tuple[Floats, Floats]:
    """The piece and the submission time of each tenant's oldest waiting work."""
    waiting, count = snapshot.waiting, len(snapshot.tenants)
    since_s, piece = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(since_s, waiting.tenant, waiting.submitted_s)
    oldest = waiting.submitted_s == since_s[waiting.tenant]
    np.maximum.at(piece, waiting.tenant[oldest], waiting.piece[oldest])
    return piece, since_s


def _contend(
    total: float,
    free: float,
    used: Floats,
    least: Floats,
    demand: Floats,
    weights: Floats,
    piece: Floats,
    since_s: Floats,
) -> tuple[Floats, Floats]:
    """Shares when demand exceeds the budget, and the part of each that is of no use unless given in full."""
    # A tenant that runs less than one of its pods is owed that pod, however small its fair share. The oldest go first.
    owed, room = least.copy(), total - least.sum()
    short = np.flatnonzero((used < piece) & (least < piece) & (piece <= demand))
    for tenant in short[np.argsort(since_s[short], kind="stable")]:
        if piece[tenant] - least[tenant] <= room:
            room -= piece[tenant] - least[tenant]
            owed[tenant] = piece[tenant]
    fair = _fill(total, owed, demand, weights)

    # Tenants above their share only drain, so the others grow by no more than the room that is really free.
    start = np.maximum(np.minimum(used, fair), least)
    firm = least.copy()
    step = np.minimum(used + piece, fair) - start
    takers = np.flatnonzero((step > 0) & ((used + piece <= fair) | (owed > least)))
    takers = takers[np.lexsort((since_s[takers], used[takers] / weights[takers]))]
    saving_up = None
    for tenant in takers:
        if step[tenant] > free:
            if saving_up is None and owed[tenant] > least[tenant]:
                saving_up = tenant
        elif saving_up is None or used[tenant] == 0:
            free -= step[tenant]
            firm[tenant] = start[tenant] = start[tenant] + step[tenant]
    if saving_up is not None:
        # Smaller pods would take each bit of room as it came free, and the large one would never fit.
        kept = min(free, step[saving_up])
        free -= kept
        firm[saving_up] = start[saving_up] = start[saving_up] + kept
    return _fill(start.sum() + free, start, fair, weights), firm


def _stay_near(previous: Floats, target: Floats, need: Floats, firm: Floats, used: Floats, most: Floats) -> Floats:
    """Shares with the same sum as `target` and close to it, of which few differ from `previous`.

    Kubernetes applies about 20 quota changes a second, so the more tenants there are, the more slack each gets.
    """
    slack = min(0.25, len(target) / 400)
    leeway = np.ceil(slack * need + (0.2 + 2 * slack) * (target - need) - 0.5)
    # Whole GPUs are too few to spread evenly, and which tenant holds a spare one should not change with every pass.
    leeway = np.maximum(leeway, (need == firm) & (target - need <= 1) & (target > need).any())
    draining = target < used
    low = np.maximum(target - leeway, np.where(draining, firm, np.maximum(firm, used)))
    high = np.minimum(target + leeway, np.where(draining, np.minimum(used, most), most))
    shares = np.where((low <= previous) & (previous <= high), previous, target)
    if (shares == target).all():
        return target
    # Room taken from a draining tenant is not free yet, so each group settles its own sum.
    for group in (draining, ~draining):
        gap = (target - shares)[group].sum()
        if gap:
            give = np.where(group, high - shares if gap > 0 else shares - low, 0)
            order = np.lexsort((-give, shares == previous))
            shares[order] += np.sign(gap) * _in_turn(abs(gap), give[order])
    return shares
