"""The product as a policy: each step becomes a snapshot, and the cluster does what `decide` says."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.backtest.cluster import STEP_S, Cluster, Limiting, Starts, StepLimits
from cics_engine.backtest.scenario import FORECAST_HOURS as FORECAST_HOURS
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.control._power.shedding import NOTICING_S
from cics_engine.control.decide import decide
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import patience_s
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason
from cics_engine.model.arrays import Floats, Ints, Mask, no_ints
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon, Cause, Finished, Pausable, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Mode, Settings, Strategy

PLANNED_LEAD_HOURS = 12
# A pass this often is never saved. Only these look for work to pause for carbon, since prices change by the hour.
_REST_S = 1800
_RESTFUL_DELAY_S = 12 * HOUR_S
_NO_STARTS = Starts.joined([])
_WARMING_UP = Cause("WarmUp", "The warm-up runs unshaped")

Witness = Callable[[datetime, Snapshot, Decision], None]
"""Shown every decision and what it was made from."""


class Shaped(Limiting):
    """Holds work as an enforcer would, and notes what was decided, hour by hour."""

    def __init__(
        self, scenario: Scenario, settings: Settings, witness: Witness | None = None, *, dispatched: bool = False
    ) -> None:
        """A cluster to which work is `dispatched` holds none itself, and decides only to learn and to plan."""
        self._witness, self._is_dispatched = witness, dispatched
        self._scenario = scenario
        self._settings = settings.model_copy(update={"mode": Mode.ENFORCE})
        self._state, self._carbon, self._price = State(), Carbon(), Hourly()
        self._edition: tuple[int, int] | None = None
        self.decision: Decision | None = None
        self._step_s, self._by_workload = 0.0, scenario.admission is Admission.GATE
        self._released = np.full(len(scenario.jobs), dispatched or not self._by_workload)
        """For each job, whether nothing but its tenant's limit and the cluster's capacity keep it from starting."""
        self._held_jobs = self._pausable_jobs = no_ints()
        """The jobs that the rows of the latest snapshot stand for."""
        self.snapshot = Snapshot(scenario.capacity, 0.0, ())
        """What the latest decision was made from."""
        self._unseen: list[Starts] = []
        self._may_rest = not self._by_workload and settings.slo.max_delay.total_seconds() >= _RESTFUL_DELAY_S
        # Tenants are numbered as they first appear, so that one that comes later cannot change an earlier split.
        jobs = scenario.jobs
        namespaces, first = np.unique(jobs.namespace, return_index=True)
        order = np.argsort(first)
        self._names = tuple(jobs.namespaces[index] for index in namespaces[order])
        self._appears_s = jobs.submitted_s[first[order]]
        self._tenant = np.argsort(order)[np.searchsorted(namespaces, jobs.namespace)]
        self.notes: dict[str, dict[int, float]] = {
            name: {} for name in ("vcc", "budget", "paused", "carbon_planned", "service_planned")
        }

    def limits(self, cluster: Cluster, jobs: Ints) -> StepLimits:
        pauses = None
        if self._step_s != cluster.now_s:
            self._step_s, pauses = cluster.now_s, self._pauses(self.decide(cluster))
        limits = self.decision.limits if self.decision else None
        if limits is None:
            self._released[jobs] = True
        elif self._by_workload and not self.snapshot.power_limits:
            self._released[jobs[self.falls_due(cluster, jobs)]] = True
        if limits is None or self._by_workload:
            unlimited = np.full(len(self._names), np.inf)
            return StepLimits(self._tenant, unlimited, released=self._released[jobs], pauses=pauses)
        return self._quotas(cluster, jobs, limits, pauses)

    def _quotas(self, cluster: Cluster, jobs: Ints, limits: Floats, pauses: Ints | None) -> StepLimits:
        most = np.zeros(len(self._names))
        most[: len(limits)] = limits
        exempt, log = None, self._scenario.jobs
        released = self._released[jobs] if self._scenario.pausable else None
        if log.run is not None and not self.snapshot.power_limits:
            # The operator answers within seconds, so the next step of a run that is due does not wait for ours.
            lost_s = cluster.arrivals.wanted_s[jobs] - log.submitted_s[jobs] - cluster.done_s[jobs]
            exempt = lost_s >= patience_s(self._settings.slo)
            released = None if released is None else released | exempt
        return StepLimits(self._tenant, most, exempt, released, pauses)

    def falls_due(self, cluster: Cluster, jobs: Ints) -> Mask:
        """Which jobs cannot wait for the next step. The operator, which looks every few seconds, would let them in."""
        due_s = self._delayed_since_s(cluster, jobs) + patience_s(self._settings.slo)
        return due_s <= cluster.now_s + STEP_S

    def decide(self, cluster: Cluster) -> Decision | None:
        """Makes this step's decision, and returns it unless the last one stands."""
        self._unseen.append(cluster.finished)
        if self.decision is not None and self._resting(self.decision, cluster.now_s):
            self._note(self.decision, cluster)
            return None
        self.snapshot, now = self._snapshot(cluster), datetime.fromtimestamp(cluster.now_s, UTC)
        self.decision = decision = decide(self._settings, self._state, self.snapshot, now)
        self._state = decision.state
        if self._witness:
            self._witness(now, self.snapshot, decision)
        if decision.workloads and self._by_workload:
            self._released[self._held_jobs] = ~decision.workloads.held
        elif decision.workloads and self._scenario.pausable:
            # A quota holds the pods of a Job, and we hold the Job itself only while it is paused.
            waits = np.isin(decision.workloads.reason, (Reason.CLEANER_HOUR, Reason.POWER_LIMIT))
            is_paused = (cluster.done_s[self._held_jobs] > 0) & waits
            self._released[self._held_jobs] = ~is_paused
        self._note(decision, cluster)
        return decision

    def _pauses(self, decision: Decision | None) -> Ints | None:
        if decision is None or decision.pauses_until_s is None:
            return None
        paused = self._pausable_jobs[np.isfinite(decision.pauses_until_s)]
        self._released[paused] = False
        return paused

    def _resting(self, decision: Decision, now_s: float) -> bool:
        """Whether to save this pass. Nothing can slip in while every limit is zero, so that only delays an opening."""
        if now_s % _REST_S == 0:
            return False
        if now_s < self._scenario.scored_from_s:
            return True
        is_shut = decision.limits is not None and not decision.limits.any()
        return self._may_rest and is_shut and not self._has_power_limit(now_s)

    def _has_power_limit(self, now_s: float) -> bool:
        return bool(self._settings.power.cap_watts or self._scenario.limits_known_at(now_s))

    def _snapshot(self, cluster: Cluster) -> Snapshot:
        scenario, log = self._scenario, self._scenario.jobs
        self._read_sources(cluster.now_s)
        finished = self._take_finished(cluster.now_s)
        self._held_jobs = cluster.waiting[~self._released[cluster.waiting]] if self._by_workload else cluster.waiting
        may_pause = scenario.pausable and (not cluster.now_s % _REST_S or self._has_power_limit(cluster.now_s))
        is_warming_up = cluster.now_s < scenario.scored_from_s

        return Snapshot(
            capacity=scenario.capacity,
            inflexible_reserved=cluster.service,
            tenants=self._names[: self._appears_s.searchsorted(cluster.now_s)],
            running=self.placed(cluster),
            waiting=self.waiting(cluster, self._held_jobs),
            finished=Finished(
                **self._columns(finished.job, finished.amount),
                submitted_s=log.submitted_s[finished.job],
                started_s=cluster.begun_s(finished),
                ended_s=finished.ends_s(log),
            ),
            pausable=self._pausable(cluster) if may_pause else Pausable(),
            ordered=scenario.admission is not Admission.QUOTA,
            by_workload=self._by_workload,
            carbon=self._carbon,
            price=self._price,
            imported=scenario.imported,
            billed_from_s=scenario.scored_from_s,
            blocked=_WARMING_UP if is_warming_up else None,
            may_hold=not (is_warming_up or self._is_dispatched),
            power_limits=scenario.limits_known_at(cluster.now_s),
        )

    def _take_finished(self, now_s: float) -> Starts:
        """The work whose end this pass learns from. That is slow, so it is saved up unless a next step needs it."""
        if now_s % _REST_S and self._scenario.jobs.run is None and self._settings.strategy is Strategy.ADAPTIVE:
            return _NO_STARTS
        finished = Starts.joined(self._unseen)
        self._unseen = []
        return finished

    def placed(self, cluster: Cluster) -> Running:
        """The work that runs, and that which has been let in by itself and waits for the cluster to have room."""
        log, running = self._scenario.jobs, cluster.running
        jobs, amount, begun_s = running.job, running.amount, cluster.begun_s(running)
        sent = cluster.waiting[self._released[cluster.waiting]] if self._by_workload else no_ints()
        if len(sent):
            jobs, amount = np.concatenate((jobs, sent)), np.concatenate((amount, cluster.unstarted[sent]))
            begun_s = np.concatenate((begun_s, np.full(len(sent), cluster.now_s)))
        return Running(**self._columns(jobs, amount), submitted_s=log.submitted_s[jobs], started_s=begun_s)

    def waiting(self, cluster: Cluster, jobs: Ints) -> Waiting:
        """These jobs as waiting work."""
        scenario, amount = self._scenario, cluster.unstarted[jobs]
        if self._by_workload:
            is_due = self.falls_due(cluster, jobs)
        else:
            # A job that may be paused is one workload, so once part of it runs, the rest is not held.
            is_due = (amount < scenario.jobs.amount[jobs]) & scenario.pausable
        return Waiting(
            **self._columns(jobs, amount),
            submitted_s=self._delayed_since_s(cluster, jobs),
            piece=amount if self._by_workload else scenario.piece[jobs],
            due_s=np.where(is_due, cluster.now_s, np.inf),
            done_s=cluster.done_s[jobs] if scenario.pausable else None,
        )

    def _delayed_since_s(self, cluster: Cluster, jobs: Ints) -> Floats:
        """The present less each job's delay. The time for which it has run is no delay, and what it redoes is."""
        submitted_s = self._scenario.jobs.submitted_s[jobs]
        if not self._scenario.pausable:
            return submitted_s
        done_s = cluster.done_s[jobs]
        return np.asarray(submitted_s + done_s - REDONE_S * (done_s > 0))

    def _pausable(self, cluster: Cluster) -> Pausable:
        """The jobs that run, each as far on as its latest part."""
        log, running = self._scenario.jobs, cluster.running
        jobs, place = np.unique(running.job, return_inverse=True)
        begun_s, resumed_s = np.zeros((2, len(jobs)))
        np.maximum.at(begun_s, place, cluster.begun_s(running))
        np.maximum.at(resumed_s, place, running.start_s)
        amount = np.bincount(place, running.amount, len(jobs)).astype(float)
        is_whole = amount >= log.amount[jobs] - 1e-6
        if self._by_workload:
            amount += cluster.unstarted[jobs]
        self._pausable_jobs, done_s = jobs, cluster.now_s - begun_s
        return Pausable(
            **self._columns(jobs, np.where(is_whole, log.amount[jobs], amount)),
            submitted_s=log.submitted_s[jobs] + done_s,
            done_s=done_s,
            resumed_s=resumed_s,
            due_s=np.full(len(jobs), np.inf),
            # Work stops at once, but must do so at the last decision before a limit.
            grace_s=np.full(len(jobs), STEP_S - NOTICING_S),
            only_for_power=np.where(is_whole, 0.0, 1.0),
        )

    def _columns(self, jobs: Ints, amount: Floats) -> dict[str, Any]:
        """What every kind of row says of this much of each of these jobs."""
        log = self._scenario.jobs
        return {
            "tenant": self._tenant[jobs],
            "owner": log.owner[jobs],
            "amount": amount,
            "request": log.amount[jobs],
            "run": None if log.run is None else log.run[jobs],
            "expected_s": log.seconds[jobs] if self._scenario.told_lengths else None,
        }

    def _read_sources(self, now_s: float) -> None:
        """Takes in each new hour and each new issue of the forecast."""
        scenario, issues, hour = self._scenario, self._scenario.issues, int(now_s // HOUR_S)
        edition = hour, int(issues.latest(now_s)) if issues else 0
        if edition != self._edition:
            self._carbon = scenario.carbon_known_at(now_s)
            self._price = scenario.price_known_at(now_s)
            self._edition = edition

    def _note(self, decision: Decision, cluster: Cluster) -> None:
        hour, curve = int(cluster.now_s // HOUR_S), decision.curve
        means = {"paused": float(decision.phase is Phase.PAUSED), "vcc": np.nan, "budget": np.nan}
        if decision.limits is not None and decision.budget is not None:
            budget = min(decision.budget, max(0.0, self._scenario.capacity - cluster.service))
            means |= {"vcc": budget + cluster.service, "budget": budget}
        for name, value in means.items():
            self.notes[name][hour] = self.notes[name].get(hour, 0.0) + value * STEP_S / HOUR_S
        if cluster.now_s % HOUR_S == 0:
            for lead in range(min(len(curve), PLANNED_LEAD_HOURS + 1)):
                if hour + lead not in self.notes["carbon_planned"]:
                    self.notes["carbon_planned"][hour + lead] = curve.carbon[lead]
                    self.notes["service_planned"][hour + lead] = curve.vcc[lead] - curve.flexible[lead]
