"""When plans are made, and when a stored one is out of date."""

import zlib
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from cics_engine.dayahead.planner import DayPlan, plan_day
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import day_of, hours_of
from cics_engine.model.snapshot import Snapshot
from cics_engine.spec.shaping import Settings

# Late enough to have most of today's load and tomorrow's forecast, early enough to check and roll out the curve.
LEAD_HOURS = 2
_CAPACITY_CHANGE = 0.1
# Planning again in mid-day can move work into hours that are already over, so a forecast's usual drift must not.
_CARBON_CHANGE = 0.25
# The last three reach a plan only through the capacity.
_NOT_PLANNED_FROM = {"mode", "weights", "pass_smallest", "node_selector", "capacity_from", "equivalents"}


@dataclass(frozen=True)
class Basis:
    """What the stored plans were made from."""

    settings: int = 0
    imported_revision: int = 0
    capacity: float = 0.0
    peak_watts: float | None = None
    has_prices: bool = False
    """Whether a series of prices had come. Nothing waits for a provider's first answer."""


@dataclass(frozen=True, eq=False)
class _Same:
    """Settings as a key by identity. They hold a dict, so they have no hash of their own."""

    settings: Settings

    def __hash__(self) -> int:
        return id(self.settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.settings is self.settings


@lru_cache(maxsize=16)
def _checksum(key: _Same) -> int:
    return zlib.crc32(key.settings.model_dump_json(exclude=_NOT_PLANNED_FROM).encode())


def basis_of(settings: Settings, snapshot: Snapshot, previous: Basis) -> Basis:
    """Equal to `previous` unless something changed enough to plan again."""
    resized = abs(snapshot.capacity - previous.capacity) > _CAPACITY_CHANGE * previous.capacity
    capacity, grant = snapshot.capacity if resized else previous.capacity, snapshot.grant
    return Basis(
        settings=_checksum(_Same(settings)),
        imported_revision=snapshot.imported_revision,
        capacity=capacity,
        peak_watts=grant.peak_watts if grant else None,
        has_prices=bool(snapshot.price),
    )


def planned(
    plans: tuple[DayPlan, ...],
    settings: Settings,
    history: History,
    snapshot: Snapshot,
    hour: int,
    *,
    replan: bool,
    retry: bool,
) -> tuple[DayPlan, ...]:
    """The plans with today's in place, and tomorrow's once it is near. `retry` tries unshaped days again."""
    today = day_of(hour, settings.zone)
    by_day = {plan.day: plan for plan in plans if -2 <= (plan.day - today).days <= (-1 if replan else 1)}
    tomorrow = [today + timedelta(days=1)] if day_of(hour + LEAD_HOURS, settings.zone) != today else []
    for day in (today, *tomorrow):
        plan = by_day.get(day)
        if plan and not (plan.unshaped and retry) and not _carbon_changed(plan, snapshot, hour):
            continue
        if _cleared(settings, snapshot, day):
            before = by_day.get(day - timedelta(days=1))
            by_day[day] = plan_day(
                settings,
                history,
                snapshot.carbon,
                snapshot.capacity,
                day,
                price=snapshot.price,
                peak_watts=snapshot.grant.peak_watts if snapshot.grant else None,
                follows=before.curve if before and not before.unshaped else Curve(),
                billed_from_s=snapshot.billed_from_s,
            )
    return tuple(by_day[day] for day in sorted(by_day))


def _cleared(settings: Settings, snapshot: Snapshot, day: date) -> bool:
    return snapshot.grant is None or hours_of(day, settings.zone).start < snapshot.grant.cleared_until_hour


def _carbon_changed(plan: DayPlan, snapshot: Snapshot, hour: int) -> bool:
    if plan.unshaped:
        return plan.unshaped.reason == "NoCarbonForecast" and np.isfinite(snapshot.carbon.forecast.at(hour)).item()
    ahead = plan.curve.since(hour)
    error = np.abs(snapshot.carbon.forecast.over(ahead.hours) - ahead.carbon)
    known = np.isfinite(error)
    # The curve's carbon is rounded, and a clean grid's mean is near zero.
    return bool(known.any() and error[known].mean() > _CARBON_CHANGE * plan.curve.carbon.mean() + 1.0)
