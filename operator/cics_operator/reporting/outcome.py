"""What one pass over a ClusterShaping came to. Status, metrics and the campus all read this."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import patience_s
from cics_engine.dayahead.planner import DayPlan
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.savings.tally import Savings
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.limits import Limits
from cics_operator.observe.findings import Finding
from cics_operator.sources.feeds import Readings


class TenantLoad(NamedTuple):
    name: str
    limit: float | None
    used: float
    held: float
    held_since_s: float
    let_in_by_s: float


@dataclass(frozen=True)
class Delivery:
    """How far the limits have got."""

    pending: int = 0
    """Tenants where admission does not see the wanted limit yet."""
    failure: Cause | None = None
    """Set once that has lasted too long to be Kubernetes' usual lag."""


@dataclass(frozen=True, eq=False)
class Halt:
    """A pass that could not get as far as a decision."""

    phase: Phase
    cause: Cause


@dataclass(frozen=True, eq=False)
class Outcome:
    at: datetime
    spec: ShapingSpec
    snapshot: Snapshot
    findings: tuple[Finding, ...]
    readings: Readings
    decision: Decision
    limits: Limits
    delivery: Delivery
    savings: Savings
    lost_runs: int
    problems: tuple[Cause, ...]
    """What is wrong without stopping the pass."""

    @property
    def phase(self) -> Phase:
        return self.decision.phase

    @property
    def cause(self) -> Cause:
        return self.decision.cause

    @property
    def day_plan(self) -> DayPlan | None:
        return next((p for p in self.decision.state.plans if hour_of(self.at) in p.curve.hours and p.theta), None)

    @cached_property
    def tenants(self) -> list[TenantLoad]:
        running, waiting, count = self.snapshot.running, self.snapshot.waiting, len(self.snapshot.tenants)
        since_s, by_s = np.full(count, np.inf), np.full(count, np.inf)
        np.minimum.at(since_s, waiting.tenant, waiting.submitted_s)
        np.minimum.at(by_s, waiting.tenant, np.minimum(waiting.submitted_s + patience_s(self.spec.slo), waiting.due_s))
        used, held = (np.bincount(work.tenant, work.amount, count).round(3) for work in (running, waiting))
        columns = zip(self.snapshot.tenants, used.tolist(), held.tolist(), since_s.tolist(), by_s.tolist(), strict=True)
        return [TenantLoad(name, self.limits.shares.get(name), *values) for name, *values in columns]
