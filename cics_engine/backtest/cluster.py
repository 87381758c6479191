"""A simulated cluster: work waits, starts in parts as limits and capacity allow, and never stops once started."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from cics_engine.backtest._admission import Asks, FreeRoom, admitted
from cics_engine.backtest._arrivals import Arrivals
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.errors import InputError
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S

STEP_S = 600
"""The time between two decisions. Work starts and ends at any moment."""
_LONGEST_DRAIN_DAYS = 90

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
        self.arrivals = Arrivals(scenario.jobs)


class Policy(Protocol):
    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        """How much of each ask may start during this step, given the order in which they come."""


@dataclass(frozen=True, eq=False)
class StepLimits:
    """The most that each tenant may run during a step."""

    tenant: Ints
    """Of each job of the log."""
    most: Floats
    exempt: np.ndarray | None = None
    """For each job that asks, whether it may start whatever the limit."""

    def free(self, running: Starts) -> Floats:
        """What each tenant's limit leaves beside its running work."""
        return self.most - np.bincount(self.tenant[running.job], running.amount, len(self.most))


@runtime_checkable
class Limiting(Protocol):
    """A policy that sets limits, so that room which comes free under one is used again within the step."""

    def limits(self, cluster: Cluster, jobs: Ints) -> StepLimits:
        """The limits for this step, in which these jobs ask to start."""

    def admit(self, cluster: Cluster, jobs: Ints, asks: Floats) -> Floats:
        """How much of each ask fits under the limits at the start of the step."""
        limits = self.limits(cluster, jobs)
        exempt = np.zeros(len(jobs), dtype=bool) if limits.exempt is None else limits.exempt
        at_once = Asks(limits.tenant[jobs], asks, np.zeros(len(jobs)), np.ones(len(jobs)), exempt)
        room = FreeRoom(np.inf, limits.free(cluster.running), no_floats(), no_ints(), no_floats())
        rows, _, amount = admitted(at_once, room, until_s=0.0)
        return np.bincount(rows, amount, len(jobs)).astype(float)


def simulate(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Starts:
    """Runs until every job has started.

    The policy decides at each step. In between, jobs arrive and end at their own times, and waiting work starts as
    soon as capacity and the limits in force have room for it.
    """
    jobs, cluster, started = scenario.jobs, Cluster(scenario), []
    shuffle = np.random.default_rng(scenario.seed).permutation
    hours = range(int(scenario.start_s // HOUR_S), int(scenario.end_s // HOUR_S) + 24 * _LONGEST_DRAIN_DAYS)
    service = scenario.service_over(hours).tolist()
    steps_s = np.arange(hours.start * HOUR_S, hours.stop * HOUR_S, STEP_S)
    limiting = policy if isinstance(policy, Limiting) else None
    unlimited = StepLimits(np.zeros(len(jobs), dtype=np.int64), np.array([np.inf]))
    for now_s in steps_s.tolist():
        cluster.now_s, cluster.service = now_s, service[now_s // HOUR_S - hours.start]
        ended = cluster.running.start_s + jobs.seconds[cluster.running.job] <= now_s
        cluster.finished, cluster.running = cluster.running.where(ended), cluster.running.where(~ended)

        arrivals = cluster.arrivals.before(now_s + STEP_S)
        retries = cluster.waiting if scenario.admission is Admission.QUEUE else shuffle(cluster.waiting)
        order = np.concatenate((retries, arrivals))
        while True:
            asks = cluster.unstarted[order]
            if limiting:
                limits = limiting.limits(cluster, order)
            else:
                limits, asks = unlimited, policy.admit(cluster, order, asks)
            cluster.waiting = np.concatenate((cluster.waiting, arrivals))
            if asks.any() and (limits.exempt is not None or limits.most.any()):
                started.append(_start(cluster, _step(scenario, cluster, order, asks, limits), jobs.submitted_s))
            # What has just started may end within the step, and bring the next step of its run.
            if not len(order := (arrivals := cluster.arrivals.before(now_s + STEP_S))):
                break

        if progress and now_s % DAY_S == 0:
            progress(min(1.0, (now_s - scenario.start_s) / (scenario.end_s - scenario.start_s)))
        if now_s >= scenario.end_s and not (len(cluster.waiting) or cluster.arrivals):
            starts = Starts.joined(started)
            return starts.where(starts.start_s.argsort(kind="stable"))
    raise InputError(
        "capacity",
        f"{len(cluster.waiting)} jobs still wait {_LONGEST_DRAIN_DAYS} days after the last was submitted: "
        f"{scenario.capacity:g} is too small for this load",
    )


def _start(cluster: Cluster, new: Starts, submitted_s: Floats) -> Starts:
    cluster.running = Starts.joined([cluster.running, new])
    np.subtract.at(cluster.unstarted, new.job, new.amount)
    cluster.waiting = cluster.waiting[cluster.unstarted[cluster.waiting] > 0]
    whole = new.where(cluster.unstarted[new.job] <= 0)
    cluster.arrivals.settle(whole.job, whole.start_s - submitted_s[whole.job])
    return new


def _step(scenario: Scenario, cluster: Cluster, order: Ints, amount: Floats, limits: StepLimits) -> Starts:
    """What starts before the next decision, of the jobs in `order`."""
    jobs, running, until_s = scenario.jobs, cluster.running, cluster.now_s + STEP_S
    asks = Asks(
        tenant=limits.tenant[order],
        amount=amount,
        from_s=np.maximum(cluster.arrivals.wanted_s[order], cluster.now_s),
        seconds=jobs.seconds[order],
        exempt=np.zeros(len(order), dtype=bool) if limits.exempt is None else limits.exempt,
    )
    ends_s = running.start_s + jobs.seconds[running.job]
    ending = np.flatnonzero(ends_s < until_s)
    room = FreeRoom(
        cluster=float(scenario.capacity - cluster.service - running.amount.sum()),
        tenants=limits.free(running),
        ending_s=ends_s[ending],
        ending_tenant=limits.tenant[running.job[ending]],
        ending_amount=running.amount[ending],
    )
    rows, start_s, amount = admitted(asks, room, until_s)
    return Starts(order[rows], start_s, amount)
