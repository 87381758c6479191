"""Work that only its tenant's limit can hold, as rows for the rule: groups of a backlog, and work not yet seen."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive._costs import IN_A_MINUTE, NOW, StartCosts
from cics_engine.adaptive._deadlines import URGENT_SHARE
from cics_engine.adaptive._rule import Choice, choose
from cics_engine.adaptive.backlog import Backlog
from cics_engine.model.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Release:
    """What each tenant of a backlog may start."""

    now: Floats
    """The units to let in now."""
    holding: Mask
    """Whether any of its work is still held after that."""
    later: Floats
    """The units of the first group that waits for a better hour."""
    later_hour: Ints
    """That hour, counted from the current one."""


def choose_for_mixes(by_bin: StartCosts, mixes: Floats, hours_left: Floats) -> Choice:
    """The rule's choice for rows that are each some units in every bin of length. `by_bin` has a row for each bin."""
    return choose(_costs_of(by_bin, mixes), hours_left)


def released(backlog: Backlog, by_bin: StartCosts, *, free: float, patience_hours: float) -> Release:
    """What each tenant may start now. Where the `free` room is short, it goes to the work that gains most from it."""
    tenant_count, places = backlog.hours_left.shape
    tenants = np.arange(tenant_count)
    choice = _choose_for_lines(backlog, by_bin)
    worth_their_room = choice.worth_its_room.reshape(tenant_count, places).sum(axis=1)
    starting = choice.prefers_now.reshape(tenant_count, places).sum(axis=1)

    # By tenant and number of groups, the units in that many at the front of its line.
    front = np.zeros((tenant_count, places + 1))
    front[:, 1:] = backlog.mixes.sum(axis=2).cumsum(axis=1)
    now = front[tenants, starting]
    first_held = np.minimum(starting, places - 1)
    later = front[tenants, first_held + 1] - now
    holding = now < front[:, -1]

    usable = now if backlog.headroom is None else np.minimum(now, backlog.headroom)
    if usable.sum() > free:
        worthwhile = np.minimum(front[tenants, worth_their_room], usable)
        is_urgent = backlog.hours_left < URGENT_SHARE * patience_hours
        urgent = np.minimum((front[:, 1:] * is_urgent).max(axis=1), worthwhile)
        given = _by_rank(free, (urgent, worthwhile, usable))
        now = np.where(given < usable, given, now)
        holding |= given < usable
    later_hour = choice.later_hour.reshape(tenant_count, places)[tenants, first_held]
    return Release(now=now, holding=holding, later=later, later_hour=later_hour)


def _choose_for_lines(backlog: Backlog, by_bin: StartCosts) -> Choice:
    """The rule's choice for each group, by tenant and then by place in its line."""
    places, bins = backlog.mixes.shape[1:]
    costs = _costs_of(by_bin, backlog.mixes.reshape(-1, bins))
    hours_left = backlog.hours_left.ravel()
    if places > 1:
        too_late = costs.hours[IN_A_MINUTE:, None] > hours_left
        _line_up(costs.on_empty[0], too_late, places)
        _line_up(costs.priced[0], too_late, places)
    return choose(costs, hours_left)


def _costs_of(by_bin: StartCosts, mixes: Floats) -> StartCosts:
    return StartCosts(
        hours=by_bin.hours,
        on_empty=by_bin.on_empty @ mixes.T,
        priced=by_bin.priced @ mixes.T,
        tie=mixes @ by_bin.tie,
    )


def _line_up(costs: Floats, too_late: Mask, places: int) -> None:
    """Changes costs by start and group into those of a queue, in which no group can start before those ahead of it."""
    # By later start, tenant and place: what holding the line from that group on adds to starting it all now.
    holding = np.where(too_late, np.inf, costs[IN_A_MINUTE:] - costs[NOW]).reshape(len(too_late), -1, places)
    for place in range(places - 1, 0, -1):
        at_best_from_then = np.minimum.accumulate(holding[::-1, :, place])[::-1]
        holding[:, :, place - 1] += at_best_from_then
    # To start a group is to hold the line from some later place on, or from none, which adds nothing.
    from_later_place = np.zeros(holding.shape[1:])
    from_later_place[:, :-1] = holding.min(axis=0)[:, 1:]
    costs[NOW] = np.minimum.accumulate(from_later_place[:, ::-1], axis=1)[:, ::-1].ravel()
    costs[IN_A_MINUTE:] = np.minimum.accumulate(holding, axis=2).reshape(len(too_late), -1)


def _by_rank(free: float, ranks: tuple[Floats, ...]) -> Floats:
    """Shares out `free` over ranks of asks, each of which includes those before it. The first is always met in full."""
    given = np.zeros(len(ranks[0]))
    for asked in ranks:
        if given.any() and asked.sum() > free:
            more = asked - given
            return given + more * max(0.0, free - given.sum()) / max(more.sum(), 1e-9)
        given = asked
    return given
