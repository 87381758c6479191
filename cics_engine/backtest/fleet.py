"""A simulated fleet. Each job runs whole on one of its clusters, and a rule says where and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Protocol

import numpy as np

from cics_engine.backtest._arrivals import Arrivals
from cics_engine.backtest.cluster import STEP_S, Cluster, Progress, Starts, StepLimits
from cics_engine.backtest.preparing import warmed_up
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from cics_engine.backtest.shaped import Shaped
from cics_engine.control.decision import Phase
from cics_engine.errors import InputError
from cics_engine.fleet.dispatch import ANYWHERE, HOLD, Choices, dispatch
from cics_engine.fleet.plan import FleetPlan, Member
from cics_engine.model.arrays import Ints, no_ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.jobs import JobLog
from cics_engine.spec.shaping import Settings

_LONGEST_DRAIN_DAYS = 90


@dataclass(frozen=True, eq=False)
class Fleet:
    names: tuple[str, ...]
    clusters: tuple[Scenario, ...]
    """Each has the jobs of all."""
    home: Ints
    """For each job, the cluster in whose log it is."""

    @classmethod
    def of(cls, names: Sequence[str], clusters: Sequence[Scenario], warmup_s: float | None) -> "Fleet":
        """From clusters that each have their own jobs. The warm-up is counted from the first job of any."""
        logs = [cluster.jobs for cluster in clusters]
        namespaces = sorted({name for log in logs for name in log.namespaces})
        home = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
        order = np.concatenate([log.submitted_s for log in logs]).argsort(kind="stable")
        runs = [np.arange(len(log)) if log.run is None else log.run for log in logs]
        jobs = JobLog(
            tuple(np.array([name for log in logs for name in log.names], object)[order]),
            np.concatenate([log.submitted_s for log in logs])[order],
            np.concatenate([log.seconds for log in logs])[order],
            np.concatenate([log.amount for log in logs])[order],
            np.concatenate([np.searchsorted(namespaces, log.namespaces)[log.namespace] for log in logs])[order],
            # Two clusters' owners of one name are different people.
            (np.concatenate([log.owner for log in logs]) + (home << 32))[order],
            tuple(namespaces),
            np.unique(np.concatenate(runs) * len(logs) + home, return_inverse=True)[1][order]
            if any(log.run is not None for log in logs)
            else None,
            np.concatenate([np.zeros(len(log), np.int64) if log.pods is None else log.pods for log in logs])[order],
        )
        shared = (warmed_up(replace(each, jobs=jobs, admission=Admission.GATE), warmup_s) for each in clusters)
        return cls(tuple(names), tuple(shared), home[order])

    @property
    def jobs(self) -> JobLog:
        return self.clusters[0].jobs


class Rule(Protocol):
    def arriving(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        """For jobs that arrive before the next step, the cluster that each goes to at once, or `HOLD`."""

    def waiting(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        """The same for the jobs that were held. It is called at every step."""


def simulate_fleet(fleet: Fleet, rule: Rule, progress: Progress | None = None) -> list[Starts]:
    """What started on each cluster. There, jobs start oldest first as capacity allows."""
    first, arrivals = fleet.clusters[0], Arrivals(fleet.jobs)
    clusters, held = [Cluster(scenario, arrivals) for scenario in fleet.clusters], no_ints()
    hours = range(int(first.start_s // HOUR_S), int(first.end_s // HOUR_S) + 24 * _LONGEST_DRAIN_DAYS)
    services = [scenario.service_over(hours).tolist() for scenario in fleet.clusters]
    unlimited = StepLimits(np.zeros(len(fleet.jobs), np.int64), np.array([np.inf]))

    def send(jobs: Ints, places: Ints, *, retry: bool) -> Ints:
        for index, cluster in enumerate(clusters):
            cluster.waiting = np.concatenate((cluster.waiting, new := jobs[places == index]))
            if retry:
                cluster.waiting = cluster.waiting[np.lexsort((cluster.waiting, arrivals.wanted_s[cluster.waiting]))]
            if len(order := cluster.waiting if retry else new):
                cluster.start(order, cluster.unstarted[order], unlimited)
            cluster.settle()
        return np.asarray(jobs[places == HOLD])

    for now_s in range(hours.start * HOUR_S, hours.stop * HOUR_S, STEP_S):
        for cluster, service in zip(clusters, services, strict=True):
            cluster.advance(now_s, service[now_s // HOUR_S - hours.start])
            cluster.settle()
        places, new = rule.waiting(clusters, held), arrivals.before(now_s + STEP_S)
        held = send(np.concatenate((held, new)), np.concatenate((places, rule.arriving(clusters, new))), retry=True)
        while len(new := arrivals.before(now_s + STEP_S)):
            held = np.concatenate((held, send(new, rule.arriving(clusters, new), retry=False)))
        if progress and now_s % DAY_S == 0:
            progress(min(1.0, (now_s - first.start_s) / (first.end_s - first.start_s)))
        if now_s >= first.end_s and not (len(held) or arrivals or any(len(cluster.waiting) for cluster in clusters)):
            return [cluster.schedule() for cluster in clusters]
    raise InputError("capacity", f"jobs still wait {_LONGEST_DRAIN_DAYS} days after the last: the fleet is too small")


def _free(fleet: Fleet, clusters: Sequence[Cluster]) -> list[float]:
    return [
        scenario.capacity - cluster.service - cluster.running.amount.sum() - cluster.unstarted[cluster.waiting].sum()
        for scenario, cluster in zip(fleet.clusters, clusters, strict=True)
    ]


@dataclass(frozen=True)
class AtHome:
    fleet: Fleet

    def arriving(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        return self.fleet.home[jobs]

    waiting = arriving


class CleanestNow:
    """The rule of tools that shift work by place: each job goes at once to the cleanest cluster with room for it."""

    def __init__(self, fleet: Fleet) -> None:
        first = fleet.clusters[0]
        self._fleet, self._hours = fleet, range(int(first.start_s // HOUR_S), int(first.end_s // HOUR_S) + 1)
        self._ranks = np.argsort([scenario.carbon_over(self._hours) for scenario in fleet.clusters], axis=0).T

    def arriving(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        fleet, now_s, places = self._fleet, clusters[0].now_s, self._fleet.home[jobs]
        if now_s >= fleet.clusters[0].scored_from_s and len(jobs):
            free = _free(fleet, clusters)
            ranked = self._ranks[min(int(now_s // HOUR_S) - self._hours.start, len(self._hours) - 1)].tolist()
            for row, amount in enumerate(fleet.jobs.amount[jobs].tolist()):
                places[row] = next((index for index in ranked if free[index] >= amount), np.argmax(free))
                free[places[row]] -= amount
        return places

    waiting = arriving


class Dispatched:
    """The product as a rule: each cluster makes its own `decide`, and `dispatch` chooses among them."""

    def __init__(self, fleet: Fleet, settings: Settings, min_gain: float = 0.0) -> None:
        self._fleet, self._min_gain, self._plan = fleet, min_gain, FleetPlan()
        self.policies = [Shaped(scenario, settings, dispatched=True) for scenario in fleet.clusters]
        self._settings, self._is_shaping = settings, False

    def arriving(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        is_held = self._is_shaping & ~self.policies[0].falls_due(clusters[0], jobs)
        return np.where(is_held, HOLD, self._fleet.home[jobs])

    def waiting(self, clusters: Sequence[Cluster], jobs: Ints) -> Ints:
        fleet, now_s = self._fleet, clusters[0].now_s
        for policy, cluster in zip(self.policies, clusters, strict=True):
            policy.decide(cluster)
        decisions = [policy.decision for policy in self.policies]
        self._is_shaping = all(decision and decision.phase is Phase.SHAPING for decision in decisions)
        if not self._is_shaping:
            return fleet.home[jobs]
        members = [
            Member(name, self._settings, decision.state, policy.snapshot, self._min_gain)
            for name, policy, decision in zip(fleet.names, self.policies, decisions, strict=True)
            if decision
        ]
        choices = Choices(np.ones((len(jobs), len(members)), bool), fleet.home[jobs])
        waiting = self.policies[0].waiting(clusters[0], jobs)
        decided = dispatch(members, self._plan, waiting, choices, datetime.fromtimestamp(now_s, UTC))
        self._plan, places, free = decided.plan, decided.cluster, _free(fleet, clusters)
        for row in np.flatnonzero(places == ANYWHERE):
            places[row] = fleet.home[jobs[row]] if self._min_gain else np.argmax(free)
            free[places[row]] -= waiting.amount[row]
        return places
