"""Opens a tenant's gate when no later start within its deadline is cheaper than now."""

from dataclasses import dataclass

import numpy as np

from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.programme import start_costs
from cics_engine.model.arrays import Floats, Ints

_MOMENT_HOURS = 1 / 60
# The programme's prices leave every hour that it fills equally cheap, so a near tie means that now is one of them.
_TIE = 0.003
_USE = [0, 1]


@dataclass(frozen=True, eq=False)
class Choices:
    """The starts open to waiting work: now, in a moment, and at the top of each later hour."""

    delay_hours: Floats
    costs: Floats
    """Of a core, by bin of length and by start: first as if the cluster were empty, then with the price of room."""


@dataclass(frozen=True, eq=False)
class Release:
    """For each tenant of the backlog."""

    now: Floats
    """The units to let in now."""
    later: Floats
    """The units of the first lot that stays."""
    later_hour: Ints
    """When that lot is expected to go, counted from the current hour."""


def choices(plan: Plan, into_hour: float, patience_hours: float) -> Choices:
    count = min(len(plan.vcc), int(patience_hours + into_hour) + 2)
    hourly = start_costs(np.array([plan.prices, plan.prices + plan.crowding]), plan.waiting_price, count)
    times = np.arange(-1.0, count)
    times[:2] = into_hour, min(into_hour + _MOMENT_HOURS, 1.0)
    soon = hourly[..., :1] + (hourly[..., 1:2] - hourly[..., :1]) * times[:2]
    costs = np.concatenate((soon, hourly[..., 1:]), axis=2)
    delay_hours = times - into_hour
    costs[1] += _TIE * MEAN_HOURS[:, None] * np.minimum(delay_hours, 1.0)
    return Choices(delay_hours, costs)


def release(backlog: Backlog, choices: Choices) -> Release:
    """A lot cannot start before those ahead of it in its line, so each line is solved from its end."""
    count, places = backlog.hours_left.shape
    # By pricing, place, tenant and start.
    costs = backlog.mixes.transpose(1, 0, 2) @ choices.costs[:, None]
    costs = costs[..., 1:] - costs[..., :1]
    np.copyto(costs, np.inf, where=choices.delay_hours[1:] > backlog.hours_left.T[..., None])
    # The cost of holding every lot from a place on, less that of starting them now.
    holding = np.zeros((2, places + 1, count))
    for place in reversed(range(places)):
        holding[:, place] = costs[:, place].min(axis=2)
        if place:
            costs[:, place - 1] += np.minimum.accumulate(costs[:, place, :, ::-1], axis=2)[..., ::-1]
    # Work that would start now on an empty cluster may take any room that is left, whatever the room's price.
    admitted = (places - holding[:, ::-1].argmin(axis=1))[_USE].max(axis=0)

    amounts, tenant = backlog.mixes.sum(axis=2), np.arange(count)
    goes = np.arange(places) < admitted[:, None]
    first = np.minimum(admitted, places - 1)
    later = np.where(admitted < places, amounts[tenant, first], 0.0)
    return Release((amounts * goes).sum(axis=1), later, costs[1, first, tenant].argmin(axis=1))


def open_to_new_work(usual: Floats, choices: Choices, hours_left: Floats) -> np.ndarray:
    """Whether typical work with each of these deadlines should start now."""
    costs = usual @ choices.costs
    settled = (np.minimum.accumulate(costs, axis=1) >= costs[:, :1])[_USE].any(axis=0)
    return np.asarray(settled[choices.delay_hours[1:].searchsorted(hours_left, side="right")])
