"""When Adaptive plans again, and from what."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cics_engine.adaptive import arrivals, grid, lengths, spare
from cics_engine.adaptive._deadlines import longest_wait_s
from cics_engine.adaptive._memory import Memory, PlanInputs
from cics_engine.adaptive._planning import UNSOLVED, Demand, Site, hourly_prices, make_plans, waiting_price_of
from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.plan import Plan, horizon
from cics_engine.model._capacity import usable_capacity
from cics_engine.model._power import PowerLimit
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

# Sources revise their figures all the time, and a revision smaller than this share moves no start.
_FORECAST_CHANGE = 0.02
# A cluster's share of its campus's power limit moves with every job.
_WATTS_CHANGE = 0.02
# The shares of capacity by which the backlog must grow, or services change, before the price of room is out of date.
_BACKLOG_CHANGE = 0.25
_INFLEXIBLE_CHANGE = 0.1
# A burst of pods arrives over some seconds, and one plan after it will do.
_LEAST_PLAN_AGE_S = 10.0
# A solve that has failed may have taken all its time, so it is not tried at every pass.
_RETRY_S = 60.0


def with_current_plan(
    memory: Memory,
    settings: Settings,
    history: History,
    snapshot: Snapshot,
    now_s: float,
    *,
    backlog: Callable[[], Backlog],
    replan: bool,
    limited: Floats | None = None,
) -> Memory:
    """The memory with a new plan if one is due. Only then is the `backlog` asked for.

    `limited` is the flexible room that the snapshot's power limits leave in each hour of the plan.
    """
    ahead = range(memory.hour, memory.hour + horizon(settings))
    inputs = PlanInputs(
        made_s=now_s,
        forecasts=np.concatenate((snapshot.carbon.forecast.within(ahead).values, snapshot.price.within(ahead).values)),
        held=float(snapshot.waiting.amount.sum()),
        capacity=usable_capacity(settings, snapshot),
        inflexible=snapshot.inflexible_reserved,
        limits=snapshot.power_limits,
    )
    replan = replan or _limits_changed(memory.basis.limits, inputs.limits)
    is_new_hour = memory.basis.made_s // HOUR_S != memory.hour
    if replan or (not is_new_hour and _forecasts_changed(memory.basis.forecasts, inputs.forecasts)):
        memory = replace(memory, spare=spare.withdrawn(memory.spare, now_s))
    elif not (is_new_hour or cluster_changed(memory.basis, inputs) or _is_unfit(memory, now_s)):
        return memory
    past, carbon = grid.outlook(memory.grid, snapshot.carbon, memory.hour, len(ahead) + lengths.KERNEL_HOURS)
    plan = Plan() if carbon is None else _plan(memory, settings, history, snapshot, now_s, carbon, backlog(), limited)
    return replace(memory, grid=past, basis=inputs, plan=plan)


def cluster_changed(planned: PlanInputs, latest: PlanInputs) -> bool:
    """Whether the capacity, the backlog or the services have changed enough since a plan was made."""
    return abs(latest.made_s - planned.made_s) >= _LEAST_PLAN_AGE_S and (
        latest.capacity != planned.capacity
        or latest.held - planned.held > _BACKLOG_CHANGE * max(latest.capacity, planned.held)
        or abs(latest.inflexible - planned.inflexible) > _INFLEXIBLE_CHANGE * latest.capacity
    )


def _forecasts_changed(planned: Floats, latest: Floats) -> bool:
    if planned.tobytes() == latest.tobytes():
        return False
    return len(planned) != len(latest) or not np.allclose(planned, latest, rtol=_FORECAST_CHANGE, equal_nan=True)


def _limits_changed(planned: Sequence[PowerLimit], latest: Sequence[PowerLimit]) -> bool:
    if len(planned) != len(latest):
        return True
    return any(
        old._replace(watts=new.watts) != new or not math.isclose(old.watts, new.watts, rel_tol=_WATTS_CHANGE)
        for old, new in zip(planned, latest, strict=True)
    )


def _is_unfit(memory: Memory, now_s: float) -> bool:
    """Whether the plan failed a while ago, or has no prices because version 0.1 stored it."""
    if memory.plan.failure is not None:
        return abs(now_s - memory.basis.made_s) >= _RETRY_S
    return len(memory.plan.vcc) > 0 and not len(memory.plan.prices)


def _plan(
    memory: Memory,
    settings: Settings,
    history: History,
    snapshot: Snapshot,
    now_s: float,
    carbon: Floats,
    backlog: Backlog,
    limited: Floats | None,
) -> Plan:
    hours = range(memory.hour, memory.hour + horizon(settings))
    prices, per_kwh = hourly_prices(settings, snapshot, carbon, hours)
    site = Site(
        settings=settings,
        history=history,
        snapshot=snapshot,
        carbon=carbon,
        prices=prices,
        per_kwh=per_kwh,
        running=lengths.remaining(memory.lengths, memory.usual, snapshot.running, now_s, len(hours)),
        earlier_vcc=memory.earlier_vcc,
        limited=limited,
    )
    demand = Demand(
        backlog=backlog,
        arrivals=arrivals.expected(memory.arrivals, hours),
        usual=memory.usual,
        are_lengths_trusted=memory.lengths.trusted and memory.has_watched_a_day,
        longest_wait_s=longest_wait_s(settings.slo, memory.strained),
        waiting_price=waiting_price_of(settings),
    )
    plans = make_plans([site], demand, now_s)
    return plans[0] if plans else UNSOLVED
