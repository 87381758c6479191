"""The product as a policy: each step becomes a snapshot, and `decide` sets the limits."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cics_engine.backtest.cluster import STEP_S, Cluster, Limiting, Starts, StepLimits
from cics_engine.backtest.scenario import Admission, Scenario
from cics_engine.control.decide import decide
from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import patience_s
from cics_engine.control.state import State
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon, Cause, Finished, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Mode, Settings

FORECAST_HOURS = 24
PLANNED_LEAD_HOURS = 12
_PAST_HOURS = 7 * 24
_REST_S = 1800
_RESTFUL_DELAY_S = 12 * HOUR_S
_WARMING_UP = Cause("WarmUp", "The warm-up runs unshaped")

Witness = Callable[[datetime, Snapshot, Decision], None]
"""Shown every decision and what it was made from."""


class Shaped(Limiting):
    """Limits each namespace as the operator would, and notes what was decided, hour by hour."""

    def __init__(self, scenario: Scenario, settings: Settings, witness: Witness | None = None) -> None:
        self._witness = witness
        self._scenario = scenario
        self._settings = settings.model_copy(update={"mode": Mode.ENFORCE})
        self._state, self._carbon, self._price = State(), Carbon(), Hourly()
        self._edition: tuple[int, int] | None = None
        self._decision: Decision | None = None
        self._step: tuple[float, StepLimits] | None = None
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
        if self._step is None or self._step[0] != cluster.now_s:
            self._step = cluster.now_s, self._decided(cluster)
        log = self._scenario.jobs
        if log.run is None:
            return self._step[1]
        # The operator answers within seconds, so a run that has lost all it may does not wait for the next step.
        lost_s = cluster.arrivals.wanted_s[jobs] - log.submitted_s[jobs]
        return replace(self._step[1], exempt=lost_s >= patience_s(self._settings.slo))

    def _decided(self, cluster: Cluster) -> StepLimits:
        self._unseen.append(cluster.finished)
        if self._decision is None or not self._resting(self._decision, cluster.now_s):
            snapshot, now = self._snapshot(cluster), datetime.fromtimestamp(cluster.now_s, UTC)
            self._decision, self._unseen = decide(self._settings, self._state, snapshot, now), []
            self._state = self._decision.state
            if self._witness:
                self._witness(now, snapshot, self._decision)
        decision = self._decision
        self._note(decision, cluster)
        if decision.limits is None:
            return StepLimits(self._tenant, np.full(len(self._names), np.inf))
        most = np.zeros(len(self._names))
        most[: len(decision.limits)] = decision.limits
        return StepLimits(self._tenant, most)

    def _resting(self, decision: Decision, now_s: float) -> bool:
        """Whether to save this pass. Nothing can slip in while every limit is zero, so that only delays an opening."""
        if now_s % _REST_S == 0:
            return False
        if now_s < self._scenario.scored_from_s:
            return True
        return self._may_rest and decision.limits is not None and not decision.limits.any()

    def _snapshot(self, cluster: Cluster) -> Snapshot:
        scenario, log = self._scenario, self._scenario.jobs
        self._read_sources(cluster.now_s)
        running, finished, waiting = cluster.running, Starts.joined(self._unseen), cluster.waiting

        def work(jobs: Ints, amount: Floats) -> tuple[Ints, Ints, Floats, Floats]:
            return self._tenant[jobs], log.owner[jobs], amount, log.submitted_s[jobs]

        return Snapshot(
            capacity=scenario.capacity,
            inflexible_reserved=cluster.service,
            tenants=self._names[: self._appears_s.searchsorted(cluster.now_s)],
            running=Running(*work(running.job, running.amount), running.start_s),
            waiting=Waiting(
                *work(waiting, cluster.unstarted[waiting]), np.zeros(len(waiting)), np.full(len(waiting), np.inf)
            ),
            finished=Finished(
                *work(finished.job, finished.amount), finished.start_s, finished.start_s + log.seconds[finished.job]
            ),
            ordered=scenario.admission is Admission.QUEUE,
            carbon=self._carbon,
            price=self._price,
            imported=scenario.imported,
            blocked=_WARMING_UP if cluster.now_s < scenario.scored_from_s else None,
        )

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
