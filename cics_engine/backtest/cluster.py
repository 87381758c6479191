"""A simulated cluster: work waits, starts in parts as limits and capacity allow, and never stops once started."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.errors import InputError
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S

STEP_S = 600
_LONGEST_DRAIN_DAYS = 90
_EPSILON = 1e-9

Progress = Callable[[float], None]
"""Told the share of a replay that is done."""


@dataclass(frozen=True, eq=False)
class Starts:
    """One row each time some of a job's cores start, in order of time."""

    job: Ints
    """A row of the job log."""
    start_s: Floats
    amount: Floats

    def where(self, chosen: np.ndarray) -> "Starts":
        return Starts(self.job[chosen], self.start_s[chosen], self.amount[chosen])

    @staticmethod
    def joined(parts: "list[Starts]") -> "Starts":
        if len(parts) == 1:
            return parts[0]
        return Starts(
            np.concatenate([no_ints(), *(part.job for part in parts)]),
            np.concatenate([no_floats(), *(part.start_s for part in parts)]),
            np.concatenate([no_floats(), *(part.amount for part in parts)]),
        )


class Cluster:
    """The present state of the simulation, which is all that a policy is shown."""

    def __init__(self, scenario: Scenario) -> None:
        self.now_s = scenario.start_s
        self.service = 0.0
        self.running = self.finished = Starts.joined([])
        self.waiting = no_ints()
        """Rows of the job log, oldest first."""
        self.unstarted = scenario.jobs.amount.astype(float)
        """For each job of the log, the cores that have yet to start."""


class Policy(Protocol):
    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        """How much of each ask may start during this step, given the order in which they come."""


def in_turn(room: float | Floats, asks: Floats, ahead: Floats) -> Floats:
    """What each ask gets of `room` after those `ahead` of it: all it wants, or else whole cores."""
    left = room - ahead + _EPSILON
    return np.where(asks <= left, asks, np.floor(np.maximum(left, 0.0)))


def simulate(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Starts:
    """Runs until every job has started.

    A job that arrives between two steps meets the limits of the earlier one and starts at once if it fits, as it would
    on a real cluster. Room that comes free between steps is used from the next.
    """
    jobs, cluster, started = scenario.jobs, Cluster(scenario), []
    shuffle = np.random.default_rng(scenario.seed).permutation
    hours = range(int(scenario.start_s // HOUR_S), int(scenario.end_s // HOUR_S) + 24 * _LONGEST_DRAIN_DAYS)
    service = scenario.service_over(hours).tolist()
    steps_s = np.arange(hours.start * HOUR_S, hours.stop * HOUR_S, STEP_S)
    arrived = 0
    for now_s, arriving in zip(steps_s.tolist(), jobs.submitted_s.searchsorted(steps_s + STEP_S).tolist(), strict=True):
        cluster.now_s, cluster.service = now_s, service[now_s // HOUR_S - hours.start]
        ended = cluster.running.start_s + jobs.seconds[cluster.running.job] <= now_s
        cluster.finished, cluster.running = cluster.running.where(ended), cluster.running.where(~ended)

        arrivals, arrived = np.arange(arrived, arriving), arriving
        retries = cluster.waiting if scenario.admission is Admission.QUEUE else shuffle(cluster.waiting)
        order = np.concatenate((retries, arrivals))
        allowed = policy.admit(cluster, order, cluster.unstarted[order])
        cluster.waiting = np.concatenate((cluster.waiting, arrivals))
        if asked := allowed.sum():
            room = scenario.capacity - cluster.service - cluster.running.amount.sum()
            amount = allowed if asked <= room else in_turn(room, allowed, allowed.cumsum() - allowed)
            new = Starts(order, np.maximum(jobs.submitted_s[order], now_s), amount).where(amount > 0)
            started.append(new)
            cluster.running = Starts.joined([cluster.running, new])
            cluster.unstarted[new.job] -= new.amount
            cluster.waiting = cluster.waiting[cluster.unstarted[cluster.waiting] > 0]

        if progress and now_s % DAY_S == 0:
            progress(min(1.0, (now_s - scenario.start_s) / (scenario.end_s - scenario.start_s)))
        if now_s >= scenario.end_s and not len(cluster.waiting):
            return Starts.joined(started)
    raise InputError(
        "capacity",
        f"{len(cluster.waiting)} jobs still wait {_LONGEST_DRAIN_DAYS} days after the last was submitted: "
        f"{scenario.capacity:g} is too small for this load",
    )
