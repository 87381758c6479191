"""One pass of the Adaptive strategy: learn, plan if a plan is due, and choose whose work starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, partial

import numpy as np

from cics_engine.adaptive import arrivals, grid, lengths, spare, timing, workloads
from cics_engine.adaptive.arrivals import Arrivals
from cics_engine.adaptive.backlog import Backlog, grouped_backlog, is_strained, patience_s
from cics_engine.adaptive.grid import Grid
from cics_engine.adaptive.lengths import Lengths
from cics_engine.adaptive.plan import Expected, Plan, horizon, make_plan
from cics_engine.adaptive.spare import Spare
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats, no_floats, no_ints
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

CURVE_HOURS = 24
_FORECAST_CHANGE = 0.02
# Shares of capacity.
_BACKLOG_CHANGE = 0.25
_INFLEXIBLE_CHANGE = 0.1
_CURVE_GRAIN = 0.05
_LEAST_PLAN_AGE_S = 10.0
_RETRY_S = 60.0
_LONGEST_GAP_HOURS = 2
# Before this, only the short jobs can have finished.
_FIRST_HOURS = 24
_NO_BACKLOG = Backlog(no_ints(), no_floats(), no_floats())
_NO_RELEASE = timing.Release(no_floats(), no_floats(), no_floats(), no_ints())


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """What the plan was made from."""

    made_s: float = 0.0
    forecasts: Floats = field(default_factory=no_floats)
    held: float = 0.0
    capacity: float = 0.0
    inflexible: float = 0.0


@dataclass(frozen=True, eq=False)
class Memory:
    """What the strategy keeps between passes. `Memory()` is the first day."""

    hour: int = 0
    """Of the latest pass."""
    strained: bool = False
    lengths: Lengths = field(default_factory=Lengths)
    usual: Floats = field(default_factory=no_floats)
    arrivals: Arrivals = field(default_factory=Arrivals)
    grid: Grid = field(default_factory=Grid)
    basis: PlanInputs = field(default_factory=PlanInputs)
    plan: Plan = field(default_factory=Plan)
    spare: Spare = field(default_factory=Spare)
    earlier_vcc: float | None = None
    """The planned curve in the hour before."""


@dataclass(frozen=True, eq=False)
class Step:
    memory: Memory
    curve: Curve = field(default_factory=Curve)
    """From the current hour on. Empty where nothing can be planned."""
    budget: float = 0.0
    wanted: Floats | None = None
    """For each tenant, the room it should get beyond what it runs: 0 if shut, infinity if open to any work."""
    opens_s: Floats | None = None
    """For each tenant, when it is next expected to get room. None where all follow the curve."""
    waits_until_s: Floats | None = None
    """For each waiting row that should wait for an hour of its own, that hour. NaN for any other."""
    pauses_until_s: Floats | None = None
    """For each row of `Snapshot.pausable` that should be paused, when it is expected to resume. NaN for any other."""


def step(
    settings: Settings, memory: Memory, history: History, snapshot: Snapshot, now: datetime, *, replan: bool
) -> Step:
    """Learns from the snapshot and gives this moment's budget. Call it on every pass, as finished work shows once."""
    now_s = now.timestamp()
    memory = _learn(settings, memory, history, snapshot, now_s)
    if snapshot.blocked:
        return Step(replace(memory, basis=PlanInputs(), plan=Plan(), spare=Spare()) if memory.basis.made_s else memory)
    probabilities = lengths.probabilities(memory.lengths, memory.usual, snapshot.waiting, snapshot.running, now_s)
    patience = patience_s(settings.slo, memory.strained)
    backlog = cache(partial(grouped_backlog, snapshot, probabilities, patience, now_s))

    ahead = range(memory.hour, memory.hour + horizon(settings))
    forecasts = np.concatenate((snapshot.carbon.forecast.within(ahead).values, snapshot.price.within(ahead).values))
    held, capacity = float(snapshot.waiting.amount.sum()), usable_capacity(settings, snapshot)
    basis = PlanInputs(now_s, forecasts, held, capacity, snapshot.inflexible_reserved)
    new_hour = memory.basis.made_s // HOUR_S != memory.hour
    if replan or (not new_hour and _forecasts_changed(memory.basis.forecasts, forecasts)):
        memory = replace(memory, spare=spare.withdrawn(memory.spare, now_s))
        memory = _plan(settings, memory, history, snapshot, backlog(), basis)
    elif (
        new_hour or _lacks_prices(memory.plan) or _cluster_changed(memory.basis, basis) or _retry_is_due(memory, now_s)
    ):
        memory = _plan(settings, memory, history, snapshot, backlog(), basis)

    if not len(memory.plan.vcc):
        return Step(replace(memory, spare=Spare()))
    if settings.curve.max_step is not None:
        # Releasing a tenant's work all at once is what a limit on the curve's steps is there to prevent.
        return _on_curve(memory, snapshot, memory.plan.vcc, None)
    return _by_tenant(settings, memory, snapshot, probabilities, backlog, now_s)


def _learn(settings: Settings, memory: Memory, history: History, snapshot: Snapshot, now_s: float) -> Memory:
    if len(snapshot.finished):
        memory = replace(
            memory,
            lengths=lengths.learned(memory.lengths, snapshot.finished),
            arrivals=arrivals.learned(memory.arrivals, snapshot.finished),
        )
    hour = int(now_s // HOUR_S)
    if hour == memory.hour:
        return memory
    return replace(
        memory,
        hour=hour,
        strained=is_strained(settings.slo, history, hour),
        lengths=lengths.faded(memory.lengths, 1),
        usual=lengths.typical(memory.lengths, snapshot.running, now_s),
        arrivals=arrivals.entered(memory.arrivals, hour),
        grid=grid.remembered(memory.grid, snapshot.carbon, hour),
        # Limits lapse during an outage, so nothing has been kept out.
        spare=memory.spare if 0 < hour - memory.hour <= _LONGEST_GAP_HOURS else Spare(),
        earlier_vcc=float(memory.plan.vcc[0]) if hour == memory.hour + 1 and len(memory.plan.vcc) else None,
    )


def _forecasts_changed(planned: Floats, latest: Floats) -> bool:
    if planned.tobytes() == latest.tobytes():
        return False
    return len(planned) != len(latest) or not np.allclose(planned, latest, rtol=_FORECAST_CHANGE, equal_nan=True)


def _cluster_changed(planned: PlanInputs, latest: PlanInputs) -> bool:
    return abs(latest.made_s - planned.made_s) >= _LEAST_PLAN_AGE_S and (
        latest.capacity != planned.capacity
        or latest.held - planned.held > _BACKLOG_CHANGE * max(latest.capacity, planned.held)
        or abs(latest.inflexible - planned.inflexible) > _INFLEXIBLE_CHANGE * latest.capacity
    )


def _lacks_prices(plan: Plan) -> bool:
    """As a plan does that version 0.1 stored."""
    return len(plan.vcc) > 0 and not len(plan.prices)


def _retry_is_due(memory: Memory, now_s: float) -> bool:
    return memory.plan.failure is not None and abs(now_s - memory.basis.made_s) >= _RETRY_S


def _plan(
    settings: Settings, memory: Memory, history: History, snapshot: Snapshot, backlog: Backlog, basis: PlanInputs
) -> Memory:
    hour, count = memory.hour, horizon(settings)
    past, carbon = grid.outlook(memory.grid, snapshot.carbon, hour, count + lengths.KERNEL_HOURS)
    if carbon is None:
        return replace(memory, grid=past, basis=basis, plan=Plan())
    expected = Expected(
        carbon=carbon,
        arrivals=arrivals.expected(memory.arrivals, range(hour, hour + count)),
        running=lengths.remaining(memory.lengths, memory.usual, snapshot.running, basis.made_s, count),
        usual=memory.usual,
        trusted=memory.lengths.trusted and float(memory.arrivals.watched.sum()) >= _FIRST_HOURS,
        patience_s=patience_s(settings.slo, memory.strained),
    )
    plan = make_plan(settings, history, snapshot, basis.made_s, backlog, expected, memory.earlier_vcc)
    return replace(memory, grid=past, basis=basis, plan=plan)


def _by_tenant(
    settings: Settings,
    memory: Memory,
    snapshot: Snapshot,
    probabilities: Floats,
    whole_backlog: Callable[[], Backlog],
    now_s: float,
) -> Step:
    plan, count, patience = memory.plan, len(snapshot.tenants), patience_s(settings.slo, memory.strained)
    running, inflexible = float(snapshot.running.amount.sum()), snapshot.inflexible_reserved
    later = timing.later_starts(plan, now_s / HOUR_S - memory.hour)
    moment, free = workloads.Moment(plan, later, now_s, patience), plan.ceiling[0] - inflexible - running
    pauses_s = None
    if len(pausable := snapshot.pausable):
        likely = lengths.probabilities(memory.lengths, memory.usual, pausable, snapshot.running, now_s)
        pauses_s = workloads.pauses(moment, pausable, likely)

    wanted, holding, coming, waits_s = np.zeros(count), np.zeros(count, dtype=bool), np.zeros(len(plan.vcc)), None
    if (alone := workloads.timed_alone(snapshot.waiting, snapshot.by_workload)).any():
        rows = snapshot.waiting if alone.all() else snapshot.waiting.where(alone)
        ready, planned_s = workloads.starting(moment, rows, probabilities[alone], free)
        waits_s = np.full(len(alone), np.nan)
        waits_s[alone] = np.where(ready, np.nan, planned_s)
        wanted += np.bincount(rows.tenant, rows.amount * ready, count)
        coming += np.bincount((planned_s // HOUR_S).astype(int) - memory.hour, rows.amount * ~ready, len(coming))
        holding[rows.tenant[~ready]] = snapshot.by_workload
        rest = replace(snapshot, waiting=snapshot.waiting.where(~alone))
        backlog = grouped_backlog(rest, probabilities[~alone], patience, now_s) if len(rest.waiting) else _NO_BACKLOG
    else:
        backlog = whole_backlog()
    release = _NO_RELEASE
    if len(backlog.tenants):
        release = timing.release(backlog, later, free - wanted.sum(), patience / HOUR_S)
        wanted[backlog.tenants] += release.now
        holding[backlog.tenants] = release.holding
        coming += np.bincount(release.later_hour, release.later, len(coming))
    room, is_open = spare.opened(
        memory.spare,
        snapshot.tenants,
        now_s,
        usual=memory.usual,
        later=later,
        patience_s=patience,
        holding=holding,
        releasing=wanted > 0,
    )
    memory = replace(memory, spare=Spare() if snapshot.pause or plan.all_open else room)
    wanted[is_open | plan.all_open] = np.inf
    opens_s = _openings(memory, backlog, release, later, wanted, patience)

    # The curve moves in grains, so that the status is not rewritten for every job.
    grain = _CURVE_GRAIN * snapshot.capacity
    coming = np.ceil(coming / grain) * grain
    vcc = np.minimum(np.maximum(plan.vcc, plan.inflexible + coming), plan.ceiling)
    needed = running + wanted.sum() if wanted.any() else 0.0
    if needed < plan.floor:
        vcc[0] = min(inflexible + plan.floor, plan.ceiling[0])
        return _on_curve(memory, snapshot, vcc, None)
    if needed:
        ceiling = plan.ceiling[0]
        if len(snapshot.waiting) and inflexible + running - 1e-6 <= ceiling < plan.room_now:
            # A peak is only a cost, and a pod larger than what it leaves would wait for nothing.
            piece = snapshot.waiting.piece[wanted[snapshot.waiting.tenant] > 0].max(initial=0.0)
            ceiling = min(max(ceiling, inflexible + running + piece), plan.room_now)
        vcc[0] = min(math.ceil(min(inflexible + needed, ceiling) / grain) * grain, ceiling)
    else:
        vcc[0] = min(inflexible, plan.inflexible[0])
    return replace(
        _on_curve(memory, snapshot, vcc, wanted), opens_s=opens_s, waits_until_s=waits_s, pauses_until_s=pauses_s
    )


def _openings(
    memory: Memory,
    backlog: Backlog,
    release: timing.Release,
    later: timing.LaterStarts,
    wanted: Floats,
    patience: float,
) -> Floats:
    """For each tenant, the top of the hour at which it next gets room. Infinity where it lacks none."""
    # A tenant that holds nothing is opened for typical work, at the latest once it has been shut for `patience`.
    shut_since_s = memory.spare.until_s if len(memory.spare.until_s) else np.zeros(len(wanted))
    latest = np.maximum((shut_since_s + patience) // HOUR_S - memory.hour, 0)
    in_time = np.arange(len(later.hours)) <= latest[:, None]
    on_empty, priced = (np.where(in_time, costs, np.inf) for costs in memory.usual @ later.costs)
    hour = later.first_best(on_empty, priced, np.full(len(wanted), memory.usual @ lengths.MEAN_HOURS))
    lacking = wanted == 0
    hour[backlog.tenants], lacking[backlog.tenants] = release.later_hour, release.later > 0
    return np.where(lacking & np.isfinite(wanted), (memory.hour + hour) * HOUR_S, np.inf)


def _on_curve(memory: Memory, snapshot: Snapshot, vcc: Floats, wanted: Floats | None) -> Step:
    plan, vcc = memory.plan, vcc[:CURVE_HOURS]
    budget = max(0.0, float(vcc[0]) - snapshot.inflexible_reserved)
    flexible = np.maximum(vcc - plan.inflexible[:CURVE_HOURS], 0.0)
    return Step(memory, Curve(memory.hour, vcc, flexible, plan.carbon[:CURVE_HOURS]), budget, wanted)
