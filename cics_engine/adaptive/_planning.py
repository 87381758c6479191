"""Makes the plan of one cluster, or the joint plans of several that may each run any of the work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cics_engine.adaptive import grid, programme
from cics_engine.adaptive._deadlines import longest_wait_s, priced_starts
from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import KERNEL_HOURS, KERNELS, MEAN_HOURS
from cics_engine.adaptive.plan import Plan
from cics_engine.adaptive.room import Room, room_for
from cics_engine.forecast._month_peak import PAST_HOURS, free_peak
from cics_engine.forecast._tariff import MONTH_HOURS
from cics_engine.forecast.price import hourly_price
from cics_engine.model._capacity import usable_capacity
from cics_engine.model._months import months_of
from cics_engine.model.arrays import Floats, Mask, no_floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, Hourly, day_of, hours_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings

UNSOLVED = Plan(failure=Cause("SolverFailed", "The solver found no plan in time. It tries again every minute"))
# Hours within this part of the day's range count as its cleanest.
_CLEANEST = 0.1
# Waiting always costs something, so that of two equal hours the earlier wins.
_LEAST_WAITING_PRICE = 1e-6
# A cap on power is kept against the part of new work that has at least this chance of still running.
_LIKELY = 0.1
# The price of room is a guess, good to about this share of itself. A quota's guess is the rougher, for it lets in
# whole backlogs.
_TIE_SHARE, _TIE_SHARE_BY_WORKLOAD = 0.05, 0.02
# Work comes in bursts, so most days bring less than the mean, and a burst makes a new plan. Where each workload can
# then be moved by itself, room is priced for such a day.
_ARRIVING_BY_WORKLOAD = 0.75
# The least covers the solver's tolerance. Beyond the most, a crowded day would give up savings that are real.
_LEAST_TIE, _MOST_TIE = 0.0005, 0.03
# A curve that may move only in steps leaves this much more than the planned load, since it cannot catch up.
_STEP_HEADROOM = 1.2
# Work does not come in the sizes planned.
_USABLE = 0.97


@dataclass(frozen=True, eq=False)
class Site:
    """One cluster as a plan sees it. Series are by hour, from the present one."""

    settings: Settings
    history: History
    snapshot: Snapshot
    carbon: Floats
    prices: Floats
    """The cost of a unit-hour, until `KERNEL_HOURS` past the last hour of `running`."""
    per_kwh: float
    """What a price of 1 stands for here, in money."""
    running: Floats
    """The load that work already admitted leaves in each hour of the plan."""
    earlier_vcc: float | None
    """The curve in the hour before, from which `curve.maxStep` counts."""
    limited: Floats | None = None
    """The flexible room that power limits leave in each hour of the plan."""


@dataclass(frozen=True, eq=False)
class Demand:
    """The work to plan for."""

    backlog: Backlog
    arrivals: Floats
    """The unit-hours expected to be submitted in each hour of the plan."""
    usual: Floats
    """The probability of each bin of length for that work."""
    are_lengths_trusted: bool
    longest_wait_s: float
    waiting_price: float
    """The cost of delaying a unit-hour of work by an hour."""


def hourly_prices(settings: Settings, snapshot: Snapshot, carbon: Floats, hours: range) -> tuple[Floats, float]:
    """The cost of each hour of `carbon`, where the mean of the plan's `hours` costs 1, and that mean for a kWh."""
    costs = settings.costs
    electricity = hourly_price(settings, snapshot.price, range(hours.start, hours.stop + KERNEL_HOURS))
    per_kwh = carbon * costs.carbon_per_tonne / 1e6 + electricity
    peak_per_hour = costs.peak_per_kilowatt_day / 24 + costs.peak_per_kilowatt_month / MONTH_HOURS
    # Both kinds of cost grow with the same power curve, so its slope drops out of the comparison.
    mean = float(np.abs(per_kwh[: len(hours)]).mean()) or peak_per_hour or 1.0
    return per_kwh / mean, mean


def waiting_price_of(settings: Settings) -> float:
    """The cost of delaying a unit-hour of work by an hour, where the mean hour costs 1."""
    return max(settings.costs.waiting_percent_per_hour / 100, _LEAST_WAITING_PRICE)


def daily_savings(settings: Settings, snapshot: Snapshot, hour: int) -> Floats:
    """What waiting would save a unit that is submitted in the coming day, by UTC hour and bin of length, flattened.

    It goes by the source's forecast as it stands, so it needs no plan. It is empty without a forecast.
    """
    hours = range(hour, hour + 48)
    _, carbon = grid.outlook(grid.Grid(), snapshot.carbon, hour, len(hours) + KERNEL_HOURS)
    if carbon is None:
        return no_floats()
    prices, _ = hourly_prices(settings, snapshot, carbon, hours)
    costs = programme.start_costs(prices, waiting_price_of(settings), len(hours))
    saved = _saved_by_waiting(costs, longest_wait_s(settings.slo, strained=False) / HOUR_S)
    return np.roll(saved.T[:24], hour % 24, axis=0).ravel()


def make_plans(sites: Sequence[Site], demand: Demand, now_s: float) -> list[Plan] | None:
    """Each site's plan, from one programme over all. None if the solver fails."""
    hour = int(now_s // HOUR_S)
    hours = range(hour, hour + len(demand.arrivals))
    rooms = [room_for(site.settings, site.history, site.snapshot, hours) for site in sites]
    problems = [_problem(site, room, demand, now_s) for site, room in zip(sites, rooms, strict=True)]
    solutions = programme.solve_together(problems)
    if solutions is None:
        return None
    highest_crowding = max(solution.crowding[:24].max() for solution in solutions)
    tie_share = _TIE_SHARE_BY_WORKLOAD if sites[0].snapshot.by_workload else _TIE_SHARE
    tie = float(np.clip(tie_share * highest_crowding, _LEAST_TIE, _MOST_TIE))
    if any(problem.month_price for problem in problems):
        # Room then costs many times what any hour does, and what is left unused now raises the peak later.
        tie = max(tie, _TIE_SHARE * float(highest_crowding))
    lowest_prices = np.min([site.prices[:24] for site in sites], axis=0)
    cleanest_price = lowest_prices.min() + _CLEANEST * np.ptp(lowest_prices)
    plans = []
    for site, room, solution in zip(sites, rooms, solutions, strict=True):
        is_cleanest = site.prices[: len(hours)] <= cleanest_price
        plans.append(replace(_plan(site, room, solution, demand, is_cleanest, hour), tie=tie))
    return plans


def without_price_of_room(plan: Plan, site: Site, demand: Demand) -> Plan:
    """A cluster's own plan at the site's prices, for when the joint programme cannot be solved."""
    starts = min(priced_starts(demand.longest_wait_s), len(site.running))
    costs = programme.start_costs(np.array([site.prices, site.prices]), demand.waiting_price, starts)
    return replace(
        plan,
        costs=costs.ravel(),
        tie=_LEAST_TIE,
        all_open=False,
        prices=site.prices,
        crowding=np.zeros(len(site.prices)),
        waiting_price=demand.waiting_price,
        per_kwh=site.per_kwh,
    )


def _problem(site: Site, room: Room, demand: Demand, now_s: float) -> programme.Problem:
    hour = int(now_s // HOUR_S)
    hours_ahead = np.arange(len(site.running))
    peak_price = site.settings.costs.peak_per_kilowatt_day
    today = hours_of(day_of(hour, site.settings.zone), site.settings.zone)
    flexible = _reachable(site, room) if site.limited is None else np.minimum(_reachable(site, room), site.limited)
    problem = programme.Problem(
        prices=site.prices,
        waiting_price=demand.waiting_price,
        room=flexible * np.where(hours_ahead > 0, _USABLE, 1.0),
        running=site.running,
        backlog=demand.backlog,
        into_hour=now_s / HOUR_S - hour,
        arrivals=demand.arrivals * (_ARRIVING_BY_WORKLOAD if site.snapshot.by_workload else 1.0),
        usual=demand.usual,
        patience_hours=demand.longest_wait_s / HOUR_S,
        peak_price=peak_price / site.per_kwh,
        day=(hour + hours_ahead - today.stop) // 24 + 1,
        beside=room.inflexible_usage / room.usage_per_reserved,
        peak_so_far=_peak(site.history, room, range(today.start, hour)) if peak_price else 0.0,
    )
    if not site.settings.costs.peak_per_kilowatt_month:
        return problem
    return _with_demand_charge(problem, site, room, demand, hour)


def _with_demand_charge(
    problem: programme.Problem, site: Site, room: Room, demand: Demand, hour: int
) -> programme.Problem:
    """The problem with a price on the peak of each month that it reaches into."""
    settings, hours = site.settings, range(hour, hour + len(site.running))
    months = months_of(hours, settings.zone)
    inflexible, flexible = _loads(site.history, room, range(hour - PAST_HOURS, hour))
    billed_from_s = site.snapshot.billed_from_s
    free_peaks = [free_peak(inflexible, flexible, month, settings.slo, billed_from_s=billed_from_s) for month in months]
    return replace(
        problem,
        # A month's peak is set on its busiest day, so the work is not planned for as on a quiet one.
        arrivals=demand.arrivals,
        month_price=settings.costs.peak_per_kilowatt_month / site.per_kwh,
        month=np.searchsorted([month.end_hour for month in months], hours, side="right"),
        free_peaks=np.array(free_peaks),
        cleared_hour=None if site.snapshot.ordered else _backlogs_end(demand),
    )


def _backlogs_end(demand: Demand) -> int:
    """When the backlog falls due, on average. A quota has no order, so it must then let in all that has come since."""
    work = (demand.backlog.mixes @ MEAN_HOURS).ravel()
    if not work.any():
        return int(demand.longest_wait_s // HOUR_S)
    return max(int(np.average(demand.backlog.hours_left.ravel()[work > 0], weights=work[work > 0])), 0)


def _reachable(site: Site, room: Room) -> Floats:
    """The flexible room of each hour, as far as `curve.maxStep` lets the curve rise by then."""
    step = site.settings.curve.max_step
    if step is None or site.earlier_vcc is None:
        return room.flexible
    highest_vcc = site.earlier_vcc + step * np.arange(1, len(room.flexible) + 1)
    return np.asarray(np.clip(highest_vcc - room.inflexible, 0.0, room.flexible))


def _plan(site: Site, room: Room, solution: programme.Solution, demand: Demand, is_cleanest: Mask, hour: int) -> Plan:
    """The prices and the curve that follow from the programme's solution for one site."""
    settings = site.settings
    hour_count = len(site.running)
    flexible = np.minimum(_reachable(site, room), solution.below_peak)
    room_now = _safe_now(room.flexible, site, demand) if room.capped else float(room.flexible[0])
    flexible[0] = min(flexible[0], room_now)
    has_demand_charge = settings.costs.peak_per_kilowatt_month > 0
    if has_demand_charge:
        flexible[0] = min(flexible[0], _safe_now(solution.below_peak, site, demand))
    ceiling = np.minimum(room.inflexible + flexible, usable_capacity(settings, site.snapshot))

    crowding = np.concatenate((solution.crowding, np.resize(solution.crowding[-24:], KERNEL_HOURS)))
    both_prices = np.array([site.prices, site.prices + crowding])
    costs = programme.start_costs(both_prices, demand.waiting_price, hour_count)

    patience_hours = demand.longest_wait_s / HOUR_S
    is_open = _saved_by_waiting(demand.usual @ costs, patience_hours).min(axis=0) <= 1e-9
    if not demand.are_lengths_trusted:
        is_open |= is_cleanest
    floor = settings.curve.floor and settings.curve.floor * _mean_load(site.history, hour, solution.load)
    limit = np.where(is_open, flexible, np.where(solution.released > 1e-6, solution.load, 0.0))
    vcc = np.minimum(room.inflexible + np.maximum(limit, floor), ceiling)
    if settings.curve.max_step is not None:
        vcc = _stepped(vcc, ceiling, room.inflexible, solution.load, settings.curve.max_step, site.earlier_vcc)
    return Plan(
        carbon=site.carbon[:hour_count],
        costs=costs[..., : priced_starts(demand.longest_wait_s)].ravel(),
        inflexible=room.inflexible,
        ceiling=ceiling,
        vcc=vcc,
        floor=floor,
        room_now=float(room.inflexible[0] + room_now),
        all_open=bool(is_cleanest[0]) and not demand.are_lengths_trusted,
        prices=site.prices,
        crowding=crowding,
        waiting_price=demand.waiting_price,
        per_kwh=site.per_kwh,
        is_ceiling_firm=has_demand_charge,
    )


def _saved_by_waiting(costs: Floats, patience_hours: float) -> Floats:
    """What new work saves at its cheapest start within its deadline. Both have the hours as their second axis."""
    count = costs.shape[1]
    later = np.minimum(np.arange(count)[:, None] + np.arange(1, max(1, int(patience_hours)) + 1), count - 1)
    return np.asarray(np.maximum(costs - costs[:, later].min(axis=2), 0.0))


def _safe_now(room: Floats, site: Site, demand: Demand) -> float:
    """The most that may run now if what starts is to stay within the room of the hours through which it runs."""
    mix = demand.backlog.mixes.sum(axis=(0, 1)) + 1e-9 * demand.usual
    kernel = mix @ KERNELS / mix.sum()
    likely = np.flatnonzero(kernel >= _LIKELY)[1:]
    extra = np.maximum(room - site.running, 0.0)[likely] / kernel[likely]
    return float(min(room[0], site.snapshot.running.amount.sum() + extra.min(initial=np.inf)))


def _peak(history: History, room: Room, hours: range) -> float:
    """The highest load of these hours, in units of flexible reservations."""
    inflexible, flexible = _loads(history, room, hours)
    load = inflexible.values + flexible.values
    return float(load[np.isfinite(load)].max(initial=0.0))


def _loads(history: History, room: Room, hours: range) -> tuple[Hourly, Hourly]:
    """The inflexible and the flexible load of these hours, both in units of flexible reservations."""
    inflexible = history.inflexible_usage.over(hours)
    share = room.inflexible_usage[0] / room.inflexible[0] if room.inflexible[0] else 1.0
    inflexible = np.where(np.isnan(inflexible), history.inflexible_reserved.over(hours) * share, inflexible)
    flexible = history.flexible_reserved.over(hours)
    flexible = np.where(np.isnan(flexible), history.flexible_usage.over(hours) / room.usage_per_reserved, flexible)
    return Hourly(hours.start, inflexible / room.usage_per_reserved), Hourly(hours.start, flexible)


def _mean_load(history: History, hour: int, planned: Floats) -> float:
    week = history.flexible_reserved.filled_from(history.flexible_usage).over(range(hour - 168, hour))
    known = week[np.isfinite(week)]
    return float(known.mean() if len(known) >= 24 else planned[:24].mean())


def _stepped(
    vcc: Floats, ceiling: Floats, inflexible: Floats, load: Floats, step: float, earlier: float | None
) -> Floats:
    """A curve near `vcc` that moves by no more than `step` an hour and leaves room for the day's planned load.

    Any blend of two curves within the step is within it too. Only a ceiling that falls faster can break it.
    """
    hours = np.arange(len(vcc))
    reach = step * np.abs(hours[:, None] - hours)
    above, below = (vcc - reach).max(axis=1), (vcc + reach).min(axis=1)
    lacking = _STEP_HEADROOM * load[:24].sum() - (below - inflexible)[:24].sum()
    blend = np.clip(lacking / max((above - below)[:24].sum(), 1e-9), 0.5, 1.0)
    curve = below + blend * (above - below)
    if earlier is not None:
        curve = np.clip(curve, earlier - step * (hours + 1), earlier + step * (hours + 1))
    return np.asarray(np.minimum(curve, (ceiling + reach).min(axis=1)))
