"""Start or hold, and where, for work that is let in one workload at a time: under gates, Kueue or MultiKueue."""

from collections.abc import Sequence

import numpy as np

from cics_engine.adaptive._deadlines import URGENT_SHARE
from cics_engine.adaptive._rule import Choice
from cics_engine.control._choices import top_of_hour_s
from cics_engine.control._pending import Pending
from cics_engine.control._placing import Claim, Requests, Space, Tenants, place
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
    claim = by_rule.copy()
    if runs is not None:
        claim[runs.are_small(pending, choice)] = Claim.SMALL
    requests = Requests(
        amount=rows.amount,
        tenant=rows.tenant,
        due_s=pending.due_s,
        claim=claim,
        cost_now=np.zeros(claim.shape) if choice is None else choice.cost_now,
        loss=np.zeros(len(rows)) if choice is None else choice.loss,
    )
    is_allowed = requests.cost_now < np.inf
    claim[is_allowed & pending.is_due] = Claim.DUE
    claim[~is_allowed] = Claim.NONE
    cluster = place(requests, spaces, tenants)
    overflow = _beyond_backlog(pending, cluster == HOLD, max_backlog)
    if len(overflow):
        claim[:, overflow] = np.where(is_allowed[:, overflow], Claim.DUE, Claim.NONE)
        cluster = place(requests, spaces, tenants)

    if choice is None:
        later_s = np.full(len(rows), float(spaces[0].allowance.curve.next_increase_s))
        later_cluster = np.zeros_like(cluster)
    else:
        later_s = top_of_hour_s(pending.now_s, choice.later_hour)
        later_cluster = choice.later_cluster
    held = cluster == HOLD
    reason = _reasons(held, claim.min(axis=0), by_rule.min(axis=0), has_later_hour=later_s < np.inf)
    lacks_room = reason == Reason.NO_ROOM.value
    planned_s = np.where(lacks_room, pending.due_s, np.minimum(later_s, pending.due_s))
    planned_cluster = np.where(lacks_room | ~held, requests.cost_now.argmin(axis=0), later_cluster)
    return WorkloadDecisions(
        admitted=rows.amount * ~held,
        held=held,
        reason=reason,
        planned_start_s=np.where(held, planned_s, pending.now_s),
        latest_start_s=pending.due_s,
        cluster=cluster,
        planned_cluster=np.where(cluster > HOLD, cluster, planned_cluster),
    )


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
    return claim


def _reasons(held: Mask, claim: Ints, by_rule: Ints, *, has_later_hour: Mask) -> Ints:
    """Why each row starts or is held, from its strongest claim and the strongest that the rule alone gave it."""
    reason = np.full(len(held), Reason.WITHIN_BUDGET.value)
    reason[(claim == Claim.SMALL.value) & (by_rule > Claim.BEST_ON_EMPTY.value)] = Reason.SMALL.value
    reason[claim == Claim.DUE.value] = Reason.DUE.value
    reason[held] = Reason.NO_ROOM.value
    reason[held & has_later_hour & (claim > Claim.WORTH_ITS_ROOM.value)] = Reason.CLEANER_HOUR.value
    return reason


def _beyond_backlog(pending: Pending, held: Mask, max_backlog: float | None) -> Ints:
    """The most urgent held rows, as many as must start to bring the rest within `slo.maxBacklog`."""
    if max_backlog is None:
        return np.empty(0, np.int64)
    amount = pending.rows.amount
    excess = float(amount @ held) - max_backlog
    rows = np.flatnonzero(held)
    rows = rows[np.argsort(pending.due_s[rows], kind="stable")]
    return np.asarray(rows[amount[rows].cumsum() - amount[rows] < excess - NOTHING])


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
