"""What each member brings to the joint programme: work to place, or a peak that is taken as given."""

from dataclasses import dataclass, replace
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.campus.member import Member
from cics_engine.dayahead.planner import ClusterInputs, Posed, pose_day
from cics_engine.dayahead.problem import Problem, money_per_kwh, pose
from cics_engine.dayahead.programme import solve
from cics_engine.forecast.carbon import complete
from cics_engine.forecast.days import known_mean
from cics_engine.forecast.demand import mean_run_hours
from cics_engine.forecast.load import LoadForecast, forecast_load
from cics_engine.forecast.peak import expected_peak_usage, recent_usage
from cics_engine.forecast.power import cluster_power
from cics_engine.forecast.price import hourly_price
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.shaping import Strategy

# Adaptive needs no 97th percentile, but with no room above the expected load its backlog would never drain.
ADAPTIVE_HEADROOM = 1.25
# A member with no history that is idle now is not idle all day: it is planned for this share of its free capacity.
UNKNOWN_LOAD_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Need:
    problem: Problem
    """With all the flexible work that the member would like room for."""
    firm_mean: float
    """The hourly flexible usage that it must have room for."""
    full_watts: float
    """What it draws at capacity, beyond which a grant is of no use to it."""
    guessed: bool = False
    """Whether its load is taken from the present for want of a forecast."""

    def trimmed(self, kept: float) -> Problem:
        """The problem with this share of the work above `firm_mean`."""
        mean = self.firm_mean + kept * (self.problem.mean - self.firm_mean)
        return replace(self.problem, mean=mean, lower=np.minimum(self.problem.lower, mean))


def need_of(member: Member, day: date, zone: ZoneInfo) -> Need | None:
    """None for a member that will not be shaped on the campus's day."""
    if not member.steerable:
        return None
    hours = hours_of(day, zone)
    settings = member.settings.model_copy(update={"time_zone": zone.key})
    # A forecast that has yet to reach the day is no reason to leave the member out: it is planned for a flat grid.
    forecast = complete(member.carbon.forecast, hours)
    carbon = forecast.values if forecast else np.ones(len(hours))
    if settings.strategy is Strategy.DAY_AHEAD:
        cluster = ClusterInputs(
            settings, member.history, Carbon(Hourly(hours.start, carbon)), member.capacity, member.price
        )
        posed = pose_day(cluster, day)
        if not isinstance(posed, Posed) or (posed.problem.max_step and solve([posed.problem]) is None):
            return None
        return Need(posed.problem, posed.problem.mean, posed.power.watts(member.capacity))

    load = forecast_load(settings, member.history, member.capacity, day)
    if isinstance(load, LoadForecast):
        guessed, wanted = False, max(min(load.tau, ADAPTIVE_HEADROOM * load.flexible), load.flexible)
    else:
        guessed, (load, wanted) = True, _guess(member, hours)
    power = cluster_power(settings, member.history, member.capacity)
    per_kwh = money_per_kwh(settings, carbon, hourly_price(settings, member.price, hours))
    problem = pose(settings, load, power, member.capacity, per_kwh)
    # Adaptive shapes even a cluster that is too full, so it is planned for as much as fits.
    upper = np.maximum(problem.upper, 0.0)
    fits = min(float(upper.mean()), float(upper @ load.ratio / load.ratio.sum()))
    mean = min(wanted / len(hours), fits)
    lower = np.minimum(settings.curve.floor * mean, upper)
    problem = replace(problem, mean=mean, lower=lower, upper=upper, max_step=None)
    return Need(problem, min(load.flexible / len(hours), mean), power.watts(member.capacity), guessed)


def _guess(member: Member, hours: range) -> tuple[LoadForecast, float]:
    """The load from the last days, if any, and the present, and the flexible usage to find room for if there is any."""
    inflexible_days, flexible_days = recent_usage(member.history)
    usual = known_mean(inflexible_days, axis=0)[(np.array(hours) - member.history.hours.stop) % 24]
    inflexible = np.minimum(np.fmax(usual, member.inflexible_reserved), member.capacity)

    in_hand = (member.flexible_reserved + member.held) * mean_run_hours(member.history, member.history.hours)
    seen = flexible_days[np.isfinite(flexible_days)]
    firm = max(in_hand, seen.sum() / max(len(seen), 24) * len(hours))
    wanted = max(
        ADAPTIVE_HEADROOM * max(firm, member.flexible_reserved * len(hours)),
        UNKNOWN_LOAD_SHARE * (member.capacity - inflexible).sum(),
    )
    total = float(inflexible.sum() + firm)
    return LoadForecast(inflexible, inflexible, np.ones(len(hours)), firm, total, total), float(wanted)


def expected_peak_watts(member: Member) -> float:
    """The peak of a member that nothing limits. With no history it is judged by its load now, if that can be seen."""
    capacity = member.capacity or member.settings.capacity or 0.0
    seen = member.reachable or member.load > 0
    usage = expected_peak_usage(member.history, default=member.load if seen else capacity)
    # Whatever was held starts as soon as the limits are gone.
    if member.held > 0:
        usage = max(usage, member.load)
    return cluster_power(member.settings, member.history, capacity).watts(min(usage, capacity) if capacity else usage)
