"""The costs of work that can be paused: of running for the rest of this hour, and of sitting it out.

Both include the cheapest way to finish afterwards, found by dynamic programming over the plan's prices.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive._costs import IN_A_MINUTE, NOW, StartCosts, start_hours
from cics_engine.adaptive.lengths import BINS, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.hours import HOUR_S

REDONE_S = 600.0
"""The work that is taken to be lost since the last checkpoint, and done again at each resumption."""
SHORTEST_S = 1.5 * HOUR_S
"""Work with less than this left cannot gain more than it would redo."""
LEAST_RUN_S = 1800.0
"""Work that has run for less has no newer checkpoint, and a forecast that wavers must not toss it to and fro."""
_REDONE_HOURS = REDONE_S / HOUR_S
# Work with more left than the last of these is planned for that much of it. The first saves time where none is longer.
_REACHES_HOURS = (26, 72)
# The tables grow with this, and a forecast says little about the third day.
_MOST_PAUSED_HOURS = 48
# A pause must also gain this share of an hour's cost, since the forecast may be wrong and the redoing is certain.
_LEAST_GAIN = 0.02


class Progress(NamedTuple):
    """How far each row of work has got, in hours."""

    done: Floats
    left: Floats
    may_lose: Floats
    """How much longer it may be kept from running."""

    def where(self, chosen: Mask) -> "Progress":
        return Progress(self.done[chosen], self.left[chosen], self.may_lose[chosen])


class _CostsToGo(NamedTuple):
    """The least cost of finishing from the top of the next hour, by what the work is doing then.

    Each is by price (on empty, with room), hours of work left, and the most hours for which it does not run.
    """

    running: Floats
    paused: Floats
    unstarted: Floats


def progress(done_s: Floats, expected_s: Floats | None, probabilities: Floats, may_lose_s: Floats) -> Progress:
    """Work that does not say its length, or has outlived it, is given the mean of the lengths that it may yet have."""
    done = done_s / HOUR_S
    stated = np.full(len(done), np.nan) if expected_s is None else expected_s / HOUR_S - done
    if (stated > 0).all():
        return Progress(done, stated, may_lose_s / HOUR_S)
    beyond = np.maximum(MEAN_HOURS - done[:, None], 0.0)
    odds = (probabilities + 1e-9) * (beyond > 0)
    learnt = (odds * beyond).sum(axis=1) / np.maximum(odds.sum(axis=1), 1e-12 * BINS)
    return Progress(done, np.where(stated > 0, stated, learnt), may_lose_s / HOUR_S)


def pausing_costs(plan: Plan, work: Progress, into_hour: float, *, is_running: bool) -> StartCosts:
    """The costs of two starts for each row: now, and the hour at which it would run if it sat this one out."""
    reach = _REACHES_HOURS[int(work.left.max() > _REACHES_HOURS[0])]
    tables = _costs_to_go(plan, reach)
    rest_of_hour = 1 - into_hour
    left = np.minimum(work.left, reach)
    waiting_price = plan.waiting_price * (work.done + work.left)
    has_run = (work.done > 0) | is_running

    # Each cost below is by price and row.
    ran = np.minimum(left, rest_of_hour)
    redone = _REDONE_HOURS * (has_run & (not is_running))
    price_now = np.array([[plan.prices[0]], [plan.prices[0] + plan.crowding[0]]])
    after_running = _with_waiting(tables.running, left - ran, waiting_price, work.may_lose - redone)
    run = price_now * (ran + redone) + waiting_price * redone + after_running.min(axis=2)

    lost = rest_of_hour + _REDONE_HOURS * has_run
    may_lose = work.may_lose - lost
    after_waiting = np.empty_like(after_running)
    for table, rows in ((tables.paused, has_run), (tables.unstarted, ~has_run)):
        if rows.any():
            after_waiting[:, rows] = _with_waiting(table, left[rows], waiting_price[rows], may_lose[rows])
    wait = np.where(may_lose < 0, np.inf, after_waiting.min(axis=2) + waiting_price * lost)

    hours = start_hours(plan, into_hour)
    _, priced_after_waiting = after_waiting
    resumption = np.minimum(IN_A_MINUTE + _resumption_hour(plan, left, priced_after_waiting), len(hours) - 1)
    on_empty, priced = costs = np.full((2, 1, len(hours), len(left)), np.inf)
    each_row = np.arange(len(left))
    costs[:, 0, NOW] = run
    costs[:, 0, resumption, each_row] = wait
    priced[0, resumption, each_row] += plan.tie * ran + _LEAST_GAIN * is_running
    return StartCosts(hours, on_empty=on_empty, priced=priced, tie=np.zeros(len(left)))


def _with_waiting(table: Floats, left: Floats, waiting_price: Floats, may_lose: Floats) -> Floats:
    """By price, row and hours not running, the cost of the rest with its waiting. Infinite past what it may lose."""
    whole_hours = np.minimum(left.astype(int), table.shape[1] - 2)
    below = table[:, whole_hours]
    costs = below + (left - whole_hours)[:, None] * (table[:, whole_hours + 1] - below)
    idle_hours = np.arange(table.shape[2])
    waiting = np.where(idle_hours > np.maximum(may_lose, 0)[:, None], np.inf, waiting_price[:, None] * idle_hours)
    return np.asarray(costs + waiting)


def _resumption_hour(plan: Plan, left: Floats, after_waiting: Floats) -> Ints:
    """About when each row will run again: at the first hour that is not among the dearest which it will sit out."""
    idle_hours = after_waiting.argmin(axis=1)
    prices = (plan.prices + plan.crowding)[1:]
    until_its_end = np.where(np.arange(len(prices)) < np.ceil(left + idle_hours)[:, None], prices, -np.inf)
    dearest_run = -np.sort(-until_its_end, axis=1)[np.arange(len(left)), idle_hours]
    return np.asarray(1 + np.minimum((prices <= dearest_run[:, None]).argmax(axis=1), idle_hours))


@lru_cache(maxsize=32)
def _costs_to_go(plan: Plan, reach: int) -> _CostsToGo:
    """The tables for up to `reach` hours of work, solved backwards from its last hour. They are cached by plan."""
    most_idle = min(len(plan.costs) // (2 * BINS), _MOST_PAUSED_HOURS)
    prices = np.array([plan.prices, plan.prices + plan.crowding])
    prices = np.hstack((prices, np.tile(prices[:, -24:], 3)))[:, : reach + most_idle + 1]
    # By most hours not running, price and hours of work left, so that each step works on whole blocks of memory.
    running, paused, unstarted, run, spare = np.zeros((5, most_idle, 2, reach + 1))
    for price in np.repeat(prices.T[:0:-1, :, None], reach + 1, axis=2):
        run.reshape(-1)[1:] = running.reshape(-1)[:-1]
        run += price
        run[..., 0] = 0.0
        running[0] = spare[0] = run[0]
        np.minimum(run[1:], paused[:-1], out=running[1:])
        np.minimum(run[1:], unstarted[:-1], out=spare[1:])
        unstarted, spare = spare, unstarted
        np.add(run, price * _REDONE_HOURS, out=spare)
        np.minimum(spare[1:], paused[:-1], out=spare[1:])
        paused, spare = spare, paused
    return _CostsToGo(*(np.ascontiguousarray(table.transpose(1, 2, 0)) for table in (running, paused, unstarted)))
