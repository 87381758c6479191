"""A simulated cluster: work waits, starts pod by pod as limits and capacity allow, and stops only if it is paused."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.backtest._admission import Asks, FreeRoom, admitted
from cics_engine.backtest._arrivals import Arrivals
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.errors import InputError
from cics_engine.model.arrays import Floats, Ints, no_floats, no_ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.jobs import JobLog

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
    seconds: Floats | None = None
    """How long they ran until they ended or were paused. None where that is each job's length."""
    wanted_s: Floats | None = None
    """Since when they had waited. None where that is each job's submission."""

    def where(self, chosen: np.ndarray) -> "Starts":
        return Starts(*(None if column is None else column[chosen] for column in vars(self).values()))  # type: ignore[arg-type]

    def lengths_s(self, jobs: JobLog) -> Floats:
        return jobs.seconds[self.job] if self.seconds is None else self.seconds

    def ends_s(self, jobs: JobLog) -> Floats:
        return self.start_s + self.lengths_s(jobs)

    @staticmethod
    def joined(parts: "list[Starts]") -> "Starts":
        if not parts:
            return Starts(no_ints(), no_floats(), no_floats(), no_floats(), no_floats())
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Starts(*(None if any(c is None for c in column) else np.concatenate(column) for column in columns))  # type: ignore[arg-type]


class Cluster:
    """The present state of the simulation, which is all that a policy is shown."""

    def __init__(self, scenario: Scenario, arrivals: Arrivals | None = None) -> None:
        self.now_s = scenario.start_s
        self.service = 0.0
        self.running = self.finished = Starts.joined([])
        self.waiting = no_ints()
        """Rows of the job log, oldest first."""
        self.unstarted = scenario.jobs.amount.astype(float)
        """For each job of the log, the cores that have yet to start."""
        self.arrivals = Arrivals(scenario.jobs) if arrivals is None else arrivals
        self.done_s = np.zeros(len(scenario.jobs))
        """For each job, how much of its length it had behind it when it was last paused."""
        self.started: list[Starts] = []
        self._scenario, self._jobs = scenario, scenario.jobs
        self._pauses: list[tuple[Ints, float]] = []
        self._last_end_s = np.zeros(len(scenario.jobs))

    def advance(self, now_s: float, service: float) -> None:
        self.now_s, self.service = now_s, service
        ended = self.running.ends_s(self._jobs) <= now_s
        self.finished, self.running = self.running.where(ended), self.running.where(~ended)

    def begun_s(self, starts: Starts) -> Floats:
        """When each part would have started, had it got as far as it has without a pause."""
        return starts.ends_s(self._jobs) - self._jobs.seconds[starts.job]

    def pause(self, jobs: Ints) -> None:
        """Stops what runs of these jobs. The cores of one job share what they have done."""
        stops = np.isin(self.running.job, jobs)
        stopped, self.running = self.running.where(stops), self.running.where(~stops)
        amount, count = self._jobs.amount[jobs], len(self._jobs)
        running = np.bincount(stopped.job, stopped.amount, count)[jobs]
        done = np.bincount(stopped.job, stopped.amount * (self.now_s - self.begun_s(stopped)), count)[jobs]
        done += self.unstarted[jobs] * self.done_s[jobs]
        done += (amount - running - self.unstarted[jobs]) * self._jobs.seconds[jobs]
        self.waiting = np.concatenate((jobs[self.unstarted[jobs] <= 0], self.waiting))
        self.done_s[jobs] = np.maximum(np.floor(done / amount), 1.0)
        self.unstarted[jobs], self.arrivals.wanted_s[jobs] = amount, self.now_s
        self._pauses.append((jobs, self.now_s))

    def start(self, order: Ints, amount: Floats, limits: "StepLimits") -> None:
        """Starts what fits before the next decision, of the jobs in `order`."""
        jobs, running, until_s, done_s = self._jobs, self.running, self.now_s + STEP_S, self.done_s[order]
        asks = Asks(
            tenant=limits.tenant[order],
            amount=amount,
            from_s=np.maximum(self.arrivals.wanted_s[order], self.now_s),
            seconds=jobs.seconds[order] - done_s + REDONE_S * (done_s > 0),
            exempt=np.zeros(len(order), dtype=bool) if limits.exempt is None else limits.exempt,
            piece=self._scenario.piece[order],
        )
        ends_s = running.ends_s(jobs)
        ending = np.flatnonzero(ends_s < until_s)
        room = FreeRoom(
            cluster=float(self._scenario.capacity - self.service - running.amount.sum()),
            tenants=limits.free(running),
            ending_s=ends_s[ending],
            ending_tenant=limits.tenant[running.job[ending]],
            ending_amount=running.amount[ending],
        )
        rows, start_s, amount = admitted(asks, room, until_s)
        new = Starts(order[rows], start_s, amount, asks.seconds[rows], self.arrivals.wanted_s[order[rows]])
        self.started.append(new)
        self.running = Starts.joined([running, new])
        np.subtract.at(self.unstarted, new.job, new.amount)
        np.maximum.at(self._last_end_s, new.job, new.ends_s(jobs))
        self.waiting = self.waiting[self.unstarted[self.waiting] > 0]

    def settle(self) -> None:
        """Lets the rows come that follow those which end within this step."""
        if self._jobs.run is not None:
            rows = self.running.job
            rows = rows[(self.unstarted[rows] <= 0) & (self._last_end_s[rows] <= self.now_s + STEP_S)]
            late_s = self._last_end_s[rows] - self._jobs.seconds[rows] - self._jobs.submitted_s[rows]
            self.arrivals.settle(rows, np.maximum(late_s, 0.0))

    def schedule(self) -> Starts:
        """Every start so far in order of time, each for as long as it really ran."""
        starts = Starts.joined(self.started)
        starts = starts.where(starts.start_s.argsort(kind="stable"))
        if not self._pauses:
            return starts
        # By job and then time, with one past the last, so that a search finds each start's next pause.
        span_s = self.now_s + 1
        pauses = np.sort(np.concatenate([*(jobs * span_s + at_s for jobs, at_s in self._pauses), [np.inf]]))
        paused_s = pauses[pauses.searchsorted(starts.job * span_s + starts.start_s, side="right")] - starts.job * span_s
        until_pause_s = np.where(paused_s < span_s, paused_s - starts.start_s, np.inf)
        return replace(starts, seconds=np.minimum(until_pause_s, starts.lengths_s(self._jobs)))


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
    released: np.ndarray | None = None
    """For each job that asks, whether it may start at all. None where all may."""
    pauses: Ints | None = None
    """The running jobs to pause."""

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
        at_once = Asks(
            tenant=limits.tenant[jobs],
            amount=asks if limits.released is None else asks * limits.released,
            from_s=np.zeros(len(jobs)),
            seconds=np.ones(len(jobs)),
            exempt=exempt,
        )
        room = FreeRoom(np.inf, limits.free(cluster.running), no_floats(), no_ints(), no_floats())
        rows, _, amount = admitted(at_once, room, until_s=0.0)
        return np.bincount(rows, amount, len(jobs)).astype(float)


def simulate(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Starts:
    """Runs until every job has started.

    The policy decides at each step. In between, jobs arrive and end at their own times, and waiting work starts as
    soon as capacity and the limits in force have room for it.
    """
    jobs, cluster = scenario.jobs, Cluster(scenario)
    shuffle = np.random.default_rng(scenario.seed).permutation
    hours = range(int(scenario.start_s // HOUR_S), int(scenario.end_s // HOUR_S) + 24 * _LONGEST_DRAIN_DAYS)
    service = scenario.service_over(hours).tolist()
    steps_s = np.arange(hours.start * HOUR_S, hours.stop * HOUR_S, STEP_S)
    limiting = policy if isinstance(policy, Limiting) else None
    unlimited = StepLimits(np.zeros(len(jobs), dtype=np.int64), np.array([np.inf]))
    for now_s in steps_s.tolist():
        cluster.advance(now_s, service[now_s // HOUR_S - hours.start])
        cluster.settle()
        arrivals = cluster.arrivals.before(now_s + STEP_S)
        retries = shuffle(cluster.waiting) if scenario.admission is Admission.QUOTA else cluster.waiting
        order = np.concatenate((retries, arrivals))
        while True:
            asks = cluster.unstarted[order]
            if limiting:
                limits = limiting.limits(cluster, order)
            else:
                limits, asks = unlimited, policy.admit(cluster, order, asks)
            if limits.pauses is not None and len(limits.pauses):
                cluster.pause(limits.pauses)
            cluster.waiting = np.concatenate((cluster.waiting, arrivals))
            asks = asks if limits.released is None else asks * limits.released
            if asks.any() and (limits.exempt is not None or limits.most.any()):
                cluster.start(order, asks, limits)
                cluster.settle()
            # What has just started may end within the step, and bring the next step of its run.
            if not len(order := (arrivals := cluster.arrivals.before(now_s + STEP_S))):
                break

        if progress and now_s % DAY_S == 0:
            progress(min(1.0, (now_s - scenario.start_s) / (scenario.end_s - scenario.start_s)))
        if now_s >= scenario.end_s and not (len(cluster.waiting) or cluster.arrivals):
            return cluster.schedule()
    raise InputError(
        "capacity",
        f"{len(cluster.waiting)} jobs still wait {_LONGEST_DRAIN_DAYS} days after the last was submitted: "
        f"{scenario.capacity:g} is too small for this load",
    )


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, in_turn="_deprecated.renamed:in_turn")
