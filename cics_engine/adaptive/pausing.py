"""Decides hour by hour whether work that can be paused should run, by dynamic programming over the plan's prices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cics_engine.adaptive.lengths import BINS, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.workload_timing import Timing
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S

REDONE_S = 600.0
"""The work that is taken to be lost since the last checkpoint, and done again at each resumption."""
SHORTEST_S = 1.5 * HOUR_S
"""Work with less than this left cannot gain more than it would redo."""
_REDONE_HOURS = REDONE_S / HOUR_S
# Work with more left than the last of these is planned for that much of it. The first saves time where none is longer.
_REACHES_HOURS = (26, 72)
_MOST_PAUSED_HOURS = 48


class Progress(NamedTuple):
    """One value for each row of work, in hours."""

    done: Floats
    left: Floats
    may_lose: Floats


class _CostsToGo(NamedTuple):
    """From the top of the next hour, by price (on empty, with room), hours of work left and most hours not running."""

    running: Floats
    paused: Floats
    unstarted: Floats


def progress(done_s: Floats, expected_s: Floats | None, probabilities: Floats, may_lose_s: Floats) -> Progress:
    """Work that does not say its length, or has outlived it, is given the mean of the lengths that it may yet have."""
    done = done_s / HOUR_S
    beyond = np.maximum(MEAN_HOURS - done[:, None], 0.0)
    odds = (probabilities + 1e-9) * (beyond > 0)
    learnt = (odds * beyond).sum(axis=1) / np.maximum(odds.sum(axis=1), 1e-12 * BINS)
    told = np.full(len(done), np.nan) if expected_s is None else expected_s / HOUR_S - done
    return Progress(done, np.where(np.isnan(told), learnt, np.maximum(told, 0.0)), may_lose_s / HOUR_S)


def best_hours(plan: Plan, into_hour: float, work: Progress, *, running: bool) -> Timing:
    """Whether each row should run for the rest of this hour, or else wait at least that long."""
    reach = _REACHES_HOURS[int(work.left.max() > _REACHES_HOURS[0])]
    tables, rest = _costs_to_go(plan, reach), 1 - into_hour
    price = np.array([plan.prices[0], plan.prices[0] + plan.crowding[0]])[:, None]
    waiting_price, left = plan.waiting_price * (work.done + work.left), np.minimum(work.left, reach)
    has_run = (work.done > 0) | running
    redone = _REDONE_HOURS * (has_run & (not running))

    ran = np.minimum(left, rest)
    after_running = _with_waiting(tables.running, left - ran, waiting_price, work.may_lose - redone).min(axis=2)
    run = price * (ran + redone) + waiting_price * redone + after_running
    may_lose = work.may_lose - rest - _REDONE_HOURS * has_run
    held = np.empty((2, len(left), tables.running.shape[2]))
    for table, rows in ((tables.paused, has_run), (tables.unstarted, ~has_run)):
        if rows.any():
            held[:, rows] = _with_waiting(table, left[rows], waiting_price[rows], may_lose[rows])
    hold = held.min(axis=2) + waiting_price * (rest + _REDONE_HOURS * has_run)
    hold[:, may_lose < 0] = np.inf
    hold[1] += plan.tie * ran
    return Timing(run[1] <= hold[1], run[0] <= hold[0], run[1] - hold[1], _resumption(plan, left, held[1]))


def _with_waiting(table: Floats, left: Floats, waiting_price: Floats, may_lose: Floats) -> Floats:
    """By price, row and hours not running, the cost of the rest with its waiting. Infinite past what it may lose."""
    whole = np.minimum(left.astype(int), table.shape[1] - 2)
    below, hours = table[:, whole], np.arange(table.shape[2])
    costs = below + (left - whole)[:, None] * (table[:, whole + 1] - below)
    return np.asarray(
        costs + np.where(hours > np.maximum(may_lose, 0)[:, None], np.inf, waiting_price[:, None] * hours)
    )


def _resumption(plan: Plan, left: Floats, held: Floats) -> np.ndarray:
    """About when each row will run again: at the first hour that is not among the dearest which it will sit out."""
    idle = held.argmin(axis=1)
    prices = (plan.prices + plan.crowding)[1:]
    within = np.where(np.arange(len(prices)) < np.ceil(left + idle)[:, None], prices, -np.inf)
    level = -np.sort(-within, axis=1)[np.arange(len(left)), idle]
    return np.asarray(1 + np.minimum((prices <= level[:, None]).argmax(axis=1), idle))


@lru_cache(maxsize=32)
def _costs_to_go(plan: Plan, reach: int) -> _CostsToGo:
    """For up to `reach` hours of work, solved backwards from its last hour. A plan is a key by its identity."""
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
