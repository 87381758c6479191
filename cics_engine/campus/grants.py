"""Moves the grants in force toward a plan's targets without ever handing out more than the contract."""

from collections.abc import Mapping, Sequence

from cics_engine.campus.allot import Allotment, exact
from cics_engine.model.snapshot import CampusGrant


def regrant(
    previous: Mapping[str, CampusGrant],
    allotments: Mapping[str, Allotment],
    reached: Sequence[str],
    contract_watts: float,
    cleared_until_hour: int,
) -> dict[str, CampusGrant]:
    """Members that the rollout has not reached keep what they have, unless the contract can no longer bear it.

    One that it has reached goes down to its target at once, and up as far as the others have made room.
    """
    targets = {name: a.target_watts for name, a in allotments.items() if a.target_watts is not None}
    fixed = sum(a.planned_watts for a in allotments.values() if a.target_watts is None)
    budget = max(exact(contract_watts - fixed), sum(targets.values()))

    peaks = {}
    for name, target in targets.items():
        held = previous[name].peak_watts if name in previous else None
        peaks[name] = target if held is None else min(held, target) if name in reached else held
    if (over := sum(peaks.values()) - budget) > 0:
        surplus = {name: peaks[name] - target for name, target in targets.items() if peaks[name] > target}
        kept = 1 - over / sum(surplus.values())
        peaks |= {name: targets[name] + exact(watts * kept) for name, watts in surplus.items()}
    room = budget - sum(peaks.values())
    for name in reached:
        if name in targets:
            rise = min(targets[name] - peaks[name], room)
            peaks[name] += rise
            room -= rise

    grants = {}
    for name in allotments:
        cleared = (
            cleared_until_hour if name in reached else previous[name].cleared_until_hour if name in previous else 0
        )
        grants[name] = CampusGrant(peaks.get(name) if cleared else None, cleared)
    return grants
