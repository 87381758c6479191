"""What one pass over a ClusterShaping came to. Status, metrics and the campus all read this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from cics_engine.control.decision import Decision, Phase
from cics_engine.control.workloads import Reason
from cics_engine.dayahead.planner import DayPlan
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import hour_of, rfc3339
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.savings._bookkeeping import Counter, Part
from cics_engine.savings.places import Dispatched
from cics_engine.savings.summary import Savings
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.enforcers.holds import REFUSED
from cics_operator.enforcers.limits import Limits
from cics_operator.enforcers.writing import Unreleased
from cics_operator.observe.capacity import Source
from cics_operator.observe.findings import Finding
from cics_operator.observe.passing import Creator
from cics_operator.reporting.power import PowerNow, power_now
from cics_operator.reporting.schema import Tenant
from cics_operator.reporting.small import SmallRuns
from cics_operator.sources.feeds import Readings


@dataclass(frozen=True)
class Convergence:
    """How far the limits have got."""

    pending: int = 0
    """Tenants where admission does not see the wanted limit yet."""
    failure: Cause | None = None
    """Set once that has lasted too long to be Kubernetes' usual lag."""
    in_force: Mapping[str, float | None] = field(default_factory=dict)
    """While writes fail, the limit that admission sees where it is not the wanted one."""
    unreleased: Sequence[Unreleased] = ()
    no_effect: Cause | None = None
    """Why the limits would hold nothing even once they are written."""


@dataclass(frozen=True, eq=False)
class Undecided:
    """A pass that could not get as far as a decision."""

    phase: Phase
    cause: Cause


@dataclass(frozen=True, eq=False)
class Reconciled:
    at: datetime
    spec: ShapingSpec
    """With the watts of its GPUs' model where `written_spec` gives none."""
    written_spec: ShapingSpec
    capacity_source: Source
    gpu_models: str
    snapshot: Snapshot
    runs: Sequence[str]
    """The name of each waiting row's run."""
    findings: tuple[Finding, ...]
    passing: Sequence[Creator]
    readings: Readings
    decision: Decision
    limits: Limits
    convergence: Convergence
    savings: Savings
    lost_runs: int
    problems: tuple[Cause, ...]
    """What is wrong without stopping the pass."""
    awaited: float = 0.0
    """Under MultiKueue, the held work that is expected to come here."""
    dispatched: Dispatched = field(default_factory=Dispatched)
    small_runs: SmallRuns = field(default_factory=SmallRuns)
    month: Part | None = None
    """What the books have of the present month, as last stored."""
    counters: Mapping[str, Counter] = field(default_factory=dict)

    @property
    def phase(self) -> Phase:
        return Phase.UNSHAPED if self._shapes_in_vain else self.decision.phase

    @property
    def cause(self) -> Cause:
        no_effect = self.convergence.no_effect
        return no_effect if no_effect and self._shapes_in_vain else self.decision.cause

    @property
    def _shapes_in_vain(self) -> bool:
        """Whether it has decided to shape, with limits that have no effect and no work that was held otherwise."""
        has_waiting = len(self.snapshot.waiting.amount) > 0
        return self.decision.phase is Phase.SHAPING and self.convergence.no_effect is not None and not has_waiting

    @property
    def day_plan(self) -> DayPlan | None:
        return next((p for p in self.decision.state.plans if hour_of(self.at) in p.curve.hours and p.theta), None)

    @cached_property
    def held(self) -> Floats:
        """For each waiting row, what we keep out. One that we have released by itself waits for something else."""
        amount, workloads = self.snapshot.waiting.amount, self.decision.workloads
        return amount * workloads.held if workloads and self.snapshot.by_workload else amount

    @cached_property
    def tenants(self) -> list[Tenant]:
        """Each tenant's load, and what the decision says of its run that has lost most."""
        snapshot, waiting, workloads = self.snapshot, self.snapshot.waiting, self.decision.workloads
        count, wanted = len(snapshot.tenants), self.limits.tenants
        limits = {name: limit.share for name, limit in wanted.items()} | dict(self.convergence.in_force)
        used = np.bincount(snapshot.running.tenant, snapshot.running.amount, count).round(3).tolist()
        held = np.bincount(waiting.tenant, self.held, count).round(3).tolist()
        rows = np.argsort(waiting.submitted_s, kind="stable")[::-1]
        oldest = {int(waiting.tenant[row]): row for row in rows[self.held[rows] > 0]}
        let_in_by_s = np.full(count, np.inf)
        np.minimum.at(let_in_by_s, waiting.tenant, workloads.latest_start_s if workloads else np.inf)
        tenants = []
        for index, name in enumerate(snapshot.tenants):
            tenant = {"name": name, "limit": limits.get(name), "used": used[index], "held": held[index]}
            if workloads and (row := oldest.get(index)) is not None:
                tenant |= {"heldSince": rfc3339(waiting.submitted_s[row]), "letInBy": rfc3339(let_in_by_s[index])}
                tenant |= {"longestHeld": self.runs[row], "reason": Reason(workloads.reason[row]).title}
            rises = wanted[name].next_increase if name in wanted else None
            tenants.append(Tenant.model_validate(tenant | {"nextIncrease": rises}))
        return _with_unreleased(tenants, self.convergence.unreleased)

    @cached_property
    def power(self) -> PowerNow:
        return power_now(self.spec, self.snapshot, self.decision, self.at)

    @property
    def late_for_power_limit(self) -> float:
        """The held work that is due, and waits for a firm power limit."""
        return self.decision.power.late if self.decision.power else 0.0

    @property
    def held_amount(self) -> float:
        return float(self.held.sum()) + sum(each.amount for each in self.convergence.unreleased)


def _with_unreleased(tenants: Sequence[Tenant], unreleased: Sequence[Unreleased]) -> list[Tenant]:
    """Work waits for as long as the API server shows it held, whatever was decided and whoever is still shaped."""
    by_name = {tenant.name: tenant for tenant in tenants}
    for each in unreleased:
        tenant = by_name.get(each.tenant) or Tenant(name=each.tenant, used=0.0, held=0.0)
        is_refused = each.error is not None and not each.error.is_passing
        changes = {"held": round(tenant.held + each.amount, 3), "reason": REFUSED if is_refused else tenant.reason}
        by_name[each.tenant] = tenant.model_copy(update=changes)
    return list(by_name.values())
