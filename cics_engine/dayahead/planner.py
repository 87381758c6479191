"""From history and a carbon forecast to a day's curves: forecast, pose, solve, check."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from cics_engine._deprecated import old_names
from cics_engine.dayahead.problem import INFEASIBLE, Problem, money_per_kwh, obstacle, pose
from cics_engine.dayahead.programme import Solution, solve
from cics_engine.dayahead.safety import unsafe
from cics_engine.forecast._month_peak import PAST_HOURS, free_peak
from cics_engine.forecast.carbon import complete
from cics_engine.forecast.load import INSUFFICIENT_HISTORY, Accuracy, LoadForecast, forecast_load
from cics_engine.forecast.peak import expected_peak_usage
from cics_engine.forecast.power import ClusterPower, cluster_power
from cics_engine.forecast.price import hourly_price
from cics_engine.model._months import month_of
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import KEPT_HOURS, History
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.model.snapshot import Carbon, Cause
from cics_engine.spec.shaping import Settings

NO_CARBON_FORECAST = "NoCarbonForecast"
_NO_PRICE = Hourly()
_NO_CURVE = Curve()


@dataclass(frozen=True, eq=False)
class DayPlan:
    day: date = date.min
    curve: Curve = field(default_factory=Curve)
    """At capacity in every hour if the day is unshaped. Its carbon is 0 if there was no forecast."""
    theta: float = 0.0
    """Θ, in unit-hours. This and the forecasts below are 0 where history is too short."""
    expected_reserved: float = 0.0
    """The day's forecast reservations, in unit-hours."""
    unshaped: Cause | None = None
    expected_flexible: float = 0.0
    """The day's forecast flexible usage, in unit-hours."""
    alpha: float | None = None
    """What that was multiplied by to reach Θ. None where it is 0."""
    expected_inflexible: Floats = field(default_factory=no_floats)
    """Forecast inflexible reservations by hour."""
    accuracy: Accuracy = field(default_factory=Accuracy)
    peak_watts: float = 0.0
    """The planned peak, or the expected one if the day is unshaped."""
    power_source: str = "default"
    carbon_hours_filled: int = 0
    """Hours for which the carbon forecast had no value of its own."""


@dataclass(frozen=True, eq=False)
class ClusterInputs:
    settings: Settings
    history: History
    carbon: Carbon
    capacity: float
    price: Hourly = field(default_factory=Hourly)
    billed_from_s: float = 0.0
    """When the bill begins. An earlier hour of the same month has paid for no peak."""


@dataclass(frozen=True, eq=False)
class JointPlan:
    plans: tuple[DayPlan, ...]
    shortfall_watts: float = 0.0
    """How far the peaks exceed the contract although they are as low as the day's work allows."""

    @property
    def peak_watts(self) -> float:
        return sum(plan.peak_watts for plan in self.plans)


@dataclass(frozen=True, eq=False)
class Posed:
    """A cluster that is ready to be solved."""

    cluster: ClusterInputs
    load: LoadForecast
    power: ClusterPower
    problem: Problem
    fallback: DayPlan
    """Its day without shaping, which lacks only a cause."""


def plan_day(
    settings: Settings,
    history: History,
    carbon: Carbon,
    capacity: float,
    day: date,
    *,
    price: Hourly = _NO_PRICE,
    peak_watts: float | None = None,
    follows: Curve = _NO_CURVE,
    billed_from_s: float = 0.0,
) -> DayPlan:
    """One cluster's curve, from the history before `day`.

    A `peak_watts` too low for the day's work gives the lowest peak that is not. `curve.maxStep` holds across midnight
    too if `follows` ends where the day begins and the day can be planned that way.
    """
    posed = pose_day(ClusterInputs(settings, history, carbon, capacity, price, billed_from_s), day)
    if isinstance(posed, DayPlan):
        return posed
    if follows and follows.hours.stop == posed.fallback.curve.first_hour and posed.problem.max_step:
        problem = posed.problem.starting_near(float(follows.vcc[-1]))
        if problem and (solution := solve([problem], peak_watts)):
            return _checked(posed, solution, 0)
    return _solve_together([posed], peak_watts).plans[0]


def plan_together(clusters: Sequence[ClusterInputs], day: date, contract_watts: float | None) -> JointPlan:
    """The curves of clusters whose peaks share a contract. One that is unshaped counts at its expected peak."""
    return _solve_together([pose_day(cluster, day) for cluster in clusters], contract_watts)


def pose_day(cluster: ClusterInputs, day: date) -> Posed | DayPlan:
    """The cluster's problem, or its unshaped day if it has none."""
    settings, capacity = cluster.settings, cluster.capacity
    hours = hours_of(day, settings.zone)
    history = cluster.history.within(range(hours.start - KEPT_HOURS - 1, hours.start))
    power = cluster_power(settings, history, capacity)
    carbon = complete(cluster.carbon.forecast, hours)
    whole = np.full(len(hours), float(capacity))
    plan = DayPlan(
        day,
        Curve(hours.start, whole, whole, carbon.values if carbon else np.zeros(len(hours))),
        peak_watts=power.watts(min(expected_peak_usage(history, default=capacity), capacity)),
        power_source=power.source,
        carbon_hours_filled=int(carbon.filled.sum()) if carbon else len(hours),
    )
    load = forecast_load(settings, history, capacity, day)
    if isinstance(load, Cause):
        return replace(plan, unshaped=load)

    plan = _with_forecast(plan, load, capacity)
    if carbon is None:
        known = np.isfinite(cluster.carbon.forecast.over(hours)).sum()
        message = f"the carbon forecast covers {known} of the {len(hours)} hours of {day}"
        return replace(plan, unshaped=Cause(NO_CARBON_FORECAST, message))
    problem = pose(
        settings,
        load,
        power,
        capacity,
        money_per_kwh(settings, carbon.values, hourly_price(settings, cluster.price, hours)),
    )
    if settings.costs.peak_per_kilowatt_month:
        free_watts = power.watts(_free_usage(cluster, history, hours.start))
        problem = replace(problem, new_peak_cost=settings.costs.peak_per_kilowatt_month / 1000, free_watts=free_watts)
    cause = obstacle(settings, load, problem, capacity)
    if cause is None and problem.mean <= 1e-6 * capacity:
        # A curve with no room in it would hold whatever does come for the whole day.
        cause = Cause(INSUFFICIENT_HISTORY, f"history gives a forecast of 0 flexible work for {day}")
    return replace(plan, unshaped=cause) if cause else Posed(cluster, load, power, problem, plan)


def _free_usage(cluster: ClusterInputs, history: History, hour: int) -> float:
    """The highest usage that adds nothing to the demand charge of the month of this hour."""
    settings, past = cluster.settings, range(hour - PAST_HOURS, hour)
    inflexible = Hourly(past.start, history.inflexible_usage.filled_from(history.inflexible_reserved).over(past))
    flexible = Hourly(past.start, history.flexible_usage.filled_from(history.flexible_reserved).over(past))
    month = month_of(hour, settings.zone)
    return free_peak(inflexible, flexible, month, settings.slo, billed_from_s=cluster.billed_from_s)


def _with_forecast(plan: DayPlan, load: LoadForecast, capacity: float) -> DayPlan:
    inflexible = load.inflexible * load.ratio
    return replace(
        plan,
        curve=replace(plan.curve, flexible=np.maximum(capacity - inflexible, 0.0)),
        theta=load.theta,
        expected_reserved=load.reserved,
        expected_flexible=load.flexible,
        alpha=load.tau / load.flexible if load.flexible > 1e-9 else None,
        expected_inflexible=inflexible,
        accuracy=load.accuracy,
    )


def _solve_together(entries: list[Posed | DayPlan], contract_watts: float | None) -> JointPlan:
    """A cluster that drops out takes more of the contract than it was planned with, so the rest are solved again."""
    while True:
        posed = {index: entry for index, entry in enumerate(entries) if isinstance(entry, Posed)}
        settled = {index: entry for index, entry in enumerate(entries) if isinstance(entry, DayPlan)}
        left = None if contract_watts is None else contract_watts - sum(plan.peak_watts for plan in settled.values())
        solution = solve([entry.problem for entry in posed.values()], left)
        if solution is None:
            stuck = [index for index, entry in posed.items() if solve([entry.problem]) is None] or list(posed)
            plans = {index: _unsolved(posed[index]) for index in stuck}
        else:
            plans = {index: _checked(entry, solution, place) for place, (index, entry) in enumerate(posed.items())}
            if not any(plan.unshaped for plan in plans.values()):
                joint = JointPlan(tuple(plan for _, plan in sorted((settled | plans).items())))
                if contract_watts is None or not solution.shortfall_watts:
                    return joint
                return replace(joint, shortfall_watts=max(joint.peak_watts - contract_watts, 0.0))
        entries = [plans[i] if i in plans and plans[i].unshaped else entry for i, entry in enumerate(entries)]


def _unsolved(posed: Posed) -> DayPlan:
    step = posed.problem.max_step
    jump = np.abs(np.diff(posed.fallback.expected_inflexible)).max()
    message = (
        f"no curve within curve.maxStep of {step:,.1f} fits the day: inflexible work alone steps by up to {jump:,.1f}"
        if step
        else f"the solver found no curve that sums to {posed.load.theta:,.0f}"
    )
    return replace(posed.fallback, unshaped=Cause(INFEASIBLE, message))


def _checked(posed: Posed, solution: Solution, place: int) -> DayPlan:
    settings, capacity = posed.cluster.settings, posed.cluster.capacity
    vcc = posed.problem.vcc(solution.flexible[place])
    flexible = solution.flexible[place] * posed.load.ratio
    if settings.whole_units:
        vcc = np.minimum(np.ceil(vcc - 1e-7) + 0.0, capacity)
        flexible = np.maximum(np.round(vcc - posed.fallback.expected_inflexible), 0.0)
    curve = replace(posed.fallback.curve, vcc=vcc, flexible=flexible)
    if cause := unsafe(settings, curve, posed.load, posed.power, capacity):
        return replace(posed.fallback, unshaped=cause)
    curve = replace(curve, vcc=np.minimum(vcc, capacity))
    peak_watts = solution.peak_watts[place]
    if settings.whole_units:
        peak_watts = posed.power.watts(curve.vcc / posed.load.ratio).max()
    return replace(posed.fallback, curve=curve, peak_watts=float(peak_watts))


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, Cluster="dayahead.planner:ClusterInputs")
