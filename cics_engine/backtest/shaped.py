"""The product as a policy: each step becomes a snapshot, and `decide` sets the limits."""

from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from cics_engine.adaptive.pausing import REDONE_S
from cics_engine.adaptive.workloads import timed_alone
from cics_engine.backtest.cluster import STEP_S, Cluster, Limiting, Starts, StepLimits
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.control.decide import decide
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import patience_s
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason
from cics_engine.model.arrays import Floats, Ints, no_ints
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon, Cause, Finished, Pausable, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Mode, Settings

FORECAST_HOURS = 24
PLANNED_LEAD_HOURS = 12
_PAST_HOURS = 7 * 24
# A pass this often is never saved. Only these look for work to pause, since prices change by the hour.
_REST_S = 1800
_RESTFUL_DELAY_S = 12 * HOUR_S
_WARMING_UP = Cause("WarmUp", "The warm-up runs unshaped")

Witness = Callable[[datetime, Snapshot, Decision], None]
"""Shown every decision and what it was made from."""


class Shaped(Limiting):
    """Limits each namespace as the operator would, and notes what was decided, hour by hour."""

    def __init__(
        self, scenario: Scenario, settings: Settings, witness: Witness | None = None, *, dispatched: bool = False
    ) -> None:
        """A cluster to which work is `dispatched` holds none itself, and decides only to learn and to plan."""
        self._witness, self._dispatched = witness, dispatched
        self._scenario = scenario
        self._settings = settings.model_copy(update={"mode": Mode.ENFORCE})
        self._state, self._carbon, self._price = State(), Carbon(), Hourly()
        self._edition: tuple[int, int] | None = None
        self.decision: Decision | None = None
        self._step_s, self._by_workload = 0.0, scenario.admission is Admission.GATE
        self._released, self._pausable_jobs = np.full(len(scenario.jobs), not self._by_workload), no_ints()
        self.snapshot = Snapshot(scenario.capacity, 0.0, ())
        """What the latest decision was made from."""
        self._unseen: list[Starts] = []
        self._may_rest = settings.slo.max_delay.total_seconds() >= _RESTFUL_DELAY_S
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
        log, decision = self._scenario.jobs, self.decision
        if decision is None or decision.limits is None:
            return StepLimits(self._tenant, np.full(len(self._names), np.inf))
        most = np.zeros(len(self._names))
        most[: len(decision.limits)] = decision.limits
        exempt = released = None
        if self._by_workload or self._scenario.pausable:
            released = self._released[jobs]
        if log.run is not None or self._by_workload:
            # The operator answers within seconds, so work that falls due does not wait for the next step.
            since_s = log.submitted_s[jobs] + cluster.done_s[jobs]
            until_s = cluster.now_s + STEP_S if self._by_workload else cluster.arrivals.wanted_s[jobs]
            exempt = until_s - since_s >= patience_s(self._settings.slo)
            released = None if released is None else released | exempt
        return StepLimits(self._tenant, most, exempt, released, pauses)

    def decide(self, cluster: Cluster) -> Decision | None:
        """Makes this step's decision, and returns it unless the last one stands."""
        self._unseen.append(cluster.finished)
        if self.decision is not None and self._resting(self.decision, cluster.now_s):
            self._note(self.decision, cluster)
            return None
        self.snapshot, now = self._snapshot(cluster), datetime.fromtimestamp(cluster.now_s, UTC)
        self.decision = decision = decide(self._settings, self._state, self.snapshot, now)
        self._state, self._unseen = decision.state, []
        if self._witness:
            self._witness(now, self.snapshot, decision)
        if decision.workloads and len(self.snapshot.waiting) and (self._by_workload or self._scenario.pausable):
            alone = timed_alone(self.snapshot.waiting, self._by_workload)
            self._released[cluster.waiting] = ~alone | (decision.workloads.reason != Reason.CLEANER_HOUR)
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
        if now_s < self._scenario.scored_from_s or self._dispatched:
            return True
        return self._may_rest and decision.limits is not None and not decision.limits.any()

    def _snapshot(self, cluster: Cluster) -> Snapshot:
        scenario, log = self._scenario, self._scenario.jobs
        self._read_sources(cluster.now_s)
        finished = Starts.joined(self._unseen)

        def work(jobs: Ints, amount: Floats) -> tuple[Ints, Ints, Floats, Floats]:
            return self._tenant[jobs], log.owner[jobs], amount, log.submitted_s[jobs]

        return Snapshot(
            capacity=scenario.capacity,
            inflexible_reserved=cluster.service,
            tenants=self._names[: self._appears_s.searchsorted(cluster.now_s)],
            running=self.placed(cluster),
            waiting=self.waiting(cluster, no_ints() if self._dispatched else cluster.waiting),
            finished=Finished(*work(finished.job, finished.amount), cluster.begun_s(finished), finished.ends_s(log)),
            pausable=self._pausable(cluster) if scenario.pausable and not cluster.now_s % _REST_S else Pausable(),
            ordered=scenario.admission is not Admission.QUOTA,
            by_workload=self._by_workload,
            carbon=self._carbon,
            price=self._price,
            imported=scenario.imported,
            blocked=_WARMING_UP if cluster.now_s < scenario.scored_from_s else None,
        )

    def placed(self, cluster: Cluster) -> Running:
        """The work that runs and, in a fleet, that which has been sent here and waits for the cluster."""
        log, running = self._scenario.jobs, cluster.running
        jobs, amount, begun_s = running.job, running.amount, cluster.begun_s(running)
        if self._dispatched and len(sent := cluster.waiting):
            jobs, amount = np.concatenate((jobs, sent)), np.concatenate((amount, cluster.unstarted[sent]))
            begun_s = np.concatenate((begun_s, np.full(len(sent), cluster.now_s)))
        work = self._tenant[jobs], log.owner[jobs], amount, log.submitted_s[jobs]
        return Running(*work, begun_s, expected_s=self._told_s(jobs))

    def waiting(self, cluster: Cluster, jobs: Ints) -> Waiting:
        """These jobs as waiting work. The time for which one has run is no part of its delay."""
        log, done_s = self._scenario.jobs, cluster.done_s[jobs]
        return Waiting(
            self._tenant[jobs],
            log.owner[jobs],
            cluster.unstarted[jobs],
            log.submitted_s[jobs] + done_s - REDONE_S * (done_s > 0),
            piece=np.zeros(len(jobs)),
            due_s=np.where(self._is_under_way(cluster, jobs), cluster.now_s, np.inf),
            expected_s=self._told_s(jobs),
            done_s=done_s if self._scenario.pausable else None,
        )

    def _is_under_way(self, cluster: Cluster, jobs: Ints) -> np.ndarray:
        """A job that may be paused is one workload, so once part of it runs, the rest is not held."""
        return np.asarray((cluster.unstarted[jobs] < self._scenario.jobs.amount[jobs]) & self._scenario.pausable)

    def _pausable(self, cluster: Cluster) -> Pausable:
        """The jobs all of whose cores run, each as far on as its latest part."""
        log, running = self._scenario.jobs, cluster.running
        jobs, place = np.unique(running.job, return_inverse=True)
        begun_s, resumed_s = np.zeros((2, len(jobs)))
        np.maximum.at(begun_s, place, cluster.begun_s(running))
        np.maximum.at(resumed_s, place, running.start_s)
        whole = np.bincount(place, running.amount, len(jobs)) >= log.amount[jobs] - 1e-6
        self._pausable_jobs = jobs = jobs[whole]
        done_s = cluster.now_s - begun_s[whole]
        work = self._tenant[jobs], log.owner[jobs], log.amount[jobs], log.submitted_s[jobs] + done_s
        return Pausable(*work, done_s, resumed_s[whole], np.full(len(jobs), np.inf), expected_s=self._told_s(jobs))

    def _told_s(self, jobs: Ints) -> Floats | None:
        return self._scenario.jobs.seconds[jobs] if self._scenario.told_lengths else None

    def _read_sources(self, now_s: float) -> None:
        """Takes in each new hour and each new issue of the forecast."""
        scenario, issues, hour = self._scenario, self._scenario.forecasts, int(now_s // HOUR_S)
        edition = hour, int(issues.latest(now_s)) if issues else 0
        if edition != self._edition:
            seen = range(hour - _PAST_HOURS, hour + FORECAST_HOURS)
            forecast = issues.known_at(now_s, _PAST_HOURS) if issues else scenario.forecast.within(seen)
            self._carbon = Carbon(forecast, scenario.carbon.actual.within(seen[:_PAST_HOURS]))
            self._price, self._edition = scenario.price.within(seen), edition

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
