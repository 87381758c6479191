"""Start or hold, and where, for work that is let in one workload at a time: under gates, Kueue or MultiKueue."""

from collections.abc import Sequence

import numpy as np

from cics_engine.adaptive._deadlines import URGENT_SHARE
from cics_engine.adaptive._rule import Choice
from cics_engine.control._allowance import Allowance
from cics_engine.control._choices import top_of_hour_s
from cics_engine.control._pending import Pending
from cics_engine.control._placing import Claim, Requests, Space, Tenants, place
from cics_engine.control._power.starts import PowerRoom
from cics_engine.control._small import Runs
from cics_engine.control.workloads import HOLD, NOTHING, Reason, WorkloadDecisions
from cics_engine.model.arrays import Floats, Ints, Mask
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings


def decide_workloads(
    pending: Pending,
    choice: Choice | None,
    spaces: Sequence[Space],
    tenants: Tenants,
    *,
    runs: Runs | None,
    max_backlog: float | None,
) -> WorkloadDecisions:
    """The record for these rows. Without a `choice` only the curve holds them, and without `runs` none is small."""
    rows = pending.rows
    by_rule = _claims_by_rule(pending, choice, spaces)
    claim = by_rule if runs is None else _with_small_runs(by_rule, runs.are_small(pending, choice), runs.are_tiny)
    cost_now = np.zeros(claim.shape) if choice is None else choice.cost_now
    requests = Requests(
        amount=rows.amount,
        tenant=rows.tenant,
        due_s=pending.due_s,
        claim=np.where(cost_now < np.inf, claim, Claim.NONE.value),
        cost_now=cost_now,
        loss=np.zeros(len(rows)) if choice is None else choice.loss,
    ).with_due(pending.is_due)
    power = _power_room(pending, spaces[0].allowance)
    cluster = place(requests, spaces, tenants, power)
    if max_backlog is not None and (overflow := _beyond_backlog(pending, cluster == HOLD, max_backlog)).any():
        requests = requests.with_due(overflow)
        power = _power_room(pending, spaces[0].allowance)
        cluster = place(requests, spaces, tenants, power)

    if choice is None:
        later_s = np.full(len(rows), float(spaces[0].allowance.curve.next_increase_s))
        later_cluster = np.zeros_like(cluster)
    else:
        later_s = top_of_hour_s(pending.now_s, choice.later_hour)
        later_cluster = choice.later_cluster
    held = cluster == HOLD
    reason = _reasons(held, requests.claim.min(axis=0), by_rule.min(axis=0), has_later_hour=later_s < np.inf)
    lacks_room = reason == Reason.NO_ROOM.value
    planned_s = np.where(lacks_room, pending.due_s, np.minimum(later_s, pending.due_s))
    planned_cluster = np.where(lacks_room | ~held, cost_now.argmin(axis=0), later_cluster)
    decided = WorkloadDecisions(
        admitted=rows.amount * ~held,
        held=held,
        reason=reason,
        planned_start_s=np.where(held, planned_s, pending.now_s),
        latest_start_s=pending.due_s,
        cluster=cluster,
        planned_cluster=np.where(cluster > HOLD, cluster, planned_cluster),
    )
    if power is None:
        return decided
    lacking_until_s = power.lacking_until_s(rows.amount, pending.is_due)
    return decided.waiting_for_power(lacking_until_s, power.firm_until_s(rows.amount))


def _power_room(pending: Pending, allowance: Allowance) -> PowerRoom | None:
    if allowance.windows is None or pending.needs_power_s is None:
        return None
    return PowerRoom(allowance.windows, needs_power_s=pending.needs_power_s, due_s=pending.due_s)


def _claims_by_rule(pending: Pending, choice: Choice | None, spaces: Sequence[Space]) -> Ints:
    """By cluster and row, the claim to start there now that a row has unless it is small or due."""
    has_floor = [space.running < space.allowance.floor for space in spaces]
    claim = np.empty((len(spaces), len(pending)), np.int64)
    claim[:] = np.where(has_floor, Claim.UNDER_THE_FLOOR.value, Claim.NONE.value)[:, None]
    if choice is not None:
        is_urgent = pending.planned_by_s - pending.now_s < URGENT_SHARE * pending.longest_wait_s
        claim[choice.best_on_empty] = Claim.BEST_ON_EMPTY
        claim[choice.worth_its_room] = Claim.WORTH_ITS_ROOM
        claim[choice.worth_its_room & is_urgent] = Claim.URGENT
    if pending.is_hurried is not None:
        claim[:, pending.is_hurried] = Claim.URGENT
    return claim


def _with_small_runs(by_rule: Ints, is_small: Mask, is_tiny: Mask) -> Ints:
    """A large run is small when it has little to gain. It then starts too, but takes room from nobody."""
    claim = np.where(is_tiny, Claim.TINY.value, np.minimum(by_rule, Claim.BEST_ON_EMPTY.value))
    return np.where(is_small, claim, by_rule)


def _reasons(held: Mask, claim: Ints, by_rule: Ints, *, has_later_hour: Mask) -> Ints:
    """Why each row starts or is held, from its strongest claim and the strongest that the rule alone gave it."""
    reason = np.full(len(held), Reason.WITHIN_BUDGET.value)
    reason[(claim < by_rule) & (by_rule > Claim.BEST_ON_EMPTY.value)] = Reason.SMALL.value
    reason[claim == Claim.DUE.value] = Reason.DUE.value
    reason[held] = Reason.NO_ROOM.value
    reason[held & has_later_hour & (claim > Claim.WORTH_ITS_ROOM.value)] = Reason.CLEANER_HOUR.value
    return reason


def _beyond_backlog(pending: Pending, held: Mask, max_backlog: float) -> Mask:
    """The most urgent held rows, as many as must start to bring the rest within `slo.maxBacklog`."""
    amount = pending.rows.amount * held
    by_urgency = np.argsort(pending.due_s, kind="stable")
    more_urgent = np.empty(len(amount))
    more_urgent[by_urgency] = amount[by_urgency].cumsum() - amount[by_urgency]
    return np.asarray(held & (more_urgent < amount.sum() - max_backlog - NOTHING))


def tenants_of(settings: Settings, snapshot: Snapshot) -> Tenants:
    """What each of a snapshot's tenants has, and may have."""
    count = len(snapshot.tenants)
    running: Floats = np.bincount(snapshot.running.tenant, snapshot.running.amount, count).astype(float)
    weights = [settings.weights.get(tenant, 1.0) for tenant in snapshot.tenants]
    return Tenants(
        running=running,
        weight=np.array(weights, float),
        own_room=np.full(count, np.inf) if snapshot.ceilings is None else np.maximum(snapshot.ceilings - running, 0.0),
    )
