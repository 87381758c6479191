"""Asks the rule about single workloads: those that wait, and those that run and could be paused."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cics_engine.adaptive._costs import RowLengths, StartCosts, start_costs
from cics_engine.adaptive._memory import Memory
from cics_engine.adaptive._pausing import LEAST_RUN_S, SHORTEST_S, pausing_costs, progress
from cics_engine.adaptive._rule import Choice, choose
from cics_engine.adaptive.plan import Plan
from cics_engine.control import due
from cics_engine.control._allowance import Allowance
from cics_engine.control._pending import Pending, lengths_of, own_due_s, planned_by_s
from cics_engine.control._power.lengths import MEDIAN
from cics_engine.control._power.reserve import reserve_s
from cics_engine.control._small import are_small_to_pause
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Pausable, Snapshot
from cics_engine.spec.shaping import Slo


def top_of_hour_s(now_s: float, hours_ahead: Ints) -> Floats:
    return np.asarray((now_s // HOUR_S + hours_ahead) * HOUR_S, float)


def costs_of_waiting(plans: Sequence[Plan], pending: Pending) -> StartCosts:
    """The cost of each start of each row, were it to run to its end."""
    return start_costs(plans, pending.lengths, into_hour=pending.now_s % HOUR_S / HOUR_S)


def choice_for(plans: Sequence[Plan], pending: Pending, costs: StartCosts) -> Choice:
    """What the rule says of each waiting row. On a single cluster, long work that may be paused is priced as such."""
    hours_left = pending.hours_left
    if len(plans) == 1 and pending.rows.done_s is not None:
        hours_left = _price_pauses(plans[0], pending, pending.rows.done_s, costs)
    choice = choose(costs, hours_left)
    all_open = np.array([plan.all_open for plan in plans])
    if not all_open.any():
        return choice
    # Too little is known of lengths to hold anything in the cleanest hours, unless it states its own.
    is_unknown = np.isnan(pending.lengths.stated_hours) & np.isfinite(choice.cost_now)
    return replace(choice, worth_its_room=choice.worth_its_room | (all_open[:, None] & is_unknown))


def _price_pauses(plan: Plan, pending: Pending, done_s: Floats, costs: StartCosts) -> Floats:
    """Overwrites the costs of the rows that may be paused. Those keep their deadlines, so it gives the hours left."""
    may_pause = np.isfinite(done_s)
    if not may_pause.any():
        return pending.hours_left
    lengths = pending.lengths
    work = progress(
        done_s=np.where(may_pause, done_s, 0.0),
        expected_s=lengths.stated_hours * HOUR_S,
        probabilities=lengths.probabilities,
        may_lose_s=pending.planned_by_s - pending.now_s,
    )
    may_pause &= (work.left * HOUR_S >= SHORTEST_S) | (done_s > 0)
    if may_pause.any():
        own = pausing_costs(plan, work.where(may_pause), pending.now_s % HOUR_S / HOUR_S, is_running=False)
        costs.on_empty[..., may_pause] = own.on_empty
        costs.priced[..., may_pause] = own.priced
    return np.where(may_pause, np.inf, pending.hours_left)


def pauses_until_s(
    slo: Slo,
    memory: Memory,
    snapshot: Snapshot,
    allowance: Allowance,
    now_s: float,
    *,
    small_below: float = 0.0,
    keeps_reserve: bool = False,
) -> Floats | None:
    """When each running workload that should be paused is expected to resume, and NaN for the others."""
    work = snapshot.pausable
    if allowance.plan is None or not len(work):
        return None
    lengths = lengths_of(work, memory, snapshot.running, now_s)
    due_s = own_due_s(work, memory.lengths, snapshot.running, now_s)
    may_lose_s = planned_by_s(slo, memory, work.submitted_s, due_s) - now_s
    if keeps_reserve:
        may_lose_s = may_lose_s - reserve_s(slo, lengths.left_s(work.done_s, quantile=MEDIAN), may_pause=True)
    for crowded in allowance.windows.crowded(float(snapshot.waiting.amount.sum())) if allowance.windows else ():
        # What a coming limit may take of the delay is not spent on carbon.
        may_lose_s = may_lose_s - crowded.lost_s * (now_s + may_lose_s < crowded.until_s)
    resumes_s = resumptions_s(allowance.plan, work, lengths, may_lose_s, now_s)
    if work.only_for_power is not None:
        resumes_s[work.only_for_power > 0] = np.nan
    if small_below:
        resumes_s[are_small_to_pause(work, lengths, memory, small_below)] = np.nan
    if allowance.floor > 0:
        # What fits under the floor beside the work that stays would only be started again.
        stopping = work.amount * np.isfinite(resumes_s)
        staying = snapshot.running.amount.sum() - stopping.sum()
        resumes_s[staying + stopping.cumsum() <= allowance.floor] = np.nan
    return due.within_backlog(slo, snapshot, resumes_s)


def resumptions_s(plan: Plan, work: Pausable, lengths: RowLengths, may_lose_s: Floats, now_s: float) -> Floats:
    """When each running row would resume, where the rule finds that cheaper than running on. NaN for the others."""
    so_far = progress(work.done_s, lengths.stated_hours * HOUR_S, lengths.probabilities, may_lose_s)
    is_long = so_far.left * HOUR_S >= SHORTEST_S
    could_gain = is_long & (may_lose_s > HOUR_S) & (now_s - work.resumed_s >= LEAST_RUN_S)
    resumes_s = np.full(len(work), np.nan)
    if could_gain.any():
        costs = pausing_costs(plan, so_far.where(could_gain), now_s % HOUR_S / HOUR_S, is_running=True)
        choice = choose(costs, hours_left=np.full(could_gain.sum(), np.inf))
        resumes_s[could_gain] = np.where(choice.prefers_now, np.nan, top_of_hour_s(now_s, choice.later_hour))
    return resumes_s
