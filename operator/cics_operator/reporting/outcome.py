"""What one pass over a ClusterShaping came to. Status, metrics and the campus all read this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cics_engine.control.decision import Decision, Phase
from cics_engine.control.due import let_in_by_s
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
    longest_held: str | None
    next_increase: str | None


@dataclass(frozen=True)
class Delivery:
    """How far the limits have got."""

    pending: int = 0
    """Tenants where admission does not see the wanted limit yet."""
    failure: Cause | None = None
    """Set once that has lasted too long to be Kubernetes' usual lag."""
    in_force: Mapping[str, float | None] = field(default_factory=dict)
    """While writes fail, the limit that admission sees where it is not the wanted one."""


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
    longest_held: Mapping[str, str]
    """By tenant, the run that has lost most."""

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
        since_s, by_s = np.full(count, np.inf), let_in_by_s(self.spec.slo, self.snapshot)
        np.minimum.at(since_s, waiting.tenant, waiting.submitted_s)
        amounts = (np.bincount(work.tenant, work.amount, count).round(3).tolist() for work in (running, waiting))
        columns = zip(self.snapshot.tenants, *amounts, since_s.tolist(), by_s.tolist(), strict=True)
        limits, rises = {**self.limits.shares, **self.delivery.in_force}, self.limits.next_increases
        return [
            TenantLoad(name, limits.get(name), used, held, since, by, self.longest_held.get(name), rises.get(name))
            for name, used, held, since, by in columns
        ]
