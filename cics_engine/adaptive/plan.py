"""The hourly plan: what each coming hour costs, how much may run in it, and the curve that follows."""

from dataclasses import dataclass, field

import numpy as np

from cics_engine.adaptive import programme
from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.lengths import KERNEL_HOURS, KERNELS
from cics_engine.adaptive.room import Room, room_for
from cics_engine.forecast.price import hourly_price
from cics_engine.model._capacity import usable_capacity
from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, day_of, hours_of
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings

_LEAST_HOURS, _MOST_HOURS = 48, 96
# Hours within this part of the day's range count as its cleanest.
_CLEANEST = 0.1
_LEAST_WAITING_PRICE = 1e-6
# A cap on power is kept against the part of new work that has at least this chance of still running.
_LIKELY = 0.1
# The price of room is a guess, good to about this share of itself.
_TIE_SHARE = 0.05
_TIES = (0.0005, 0.03)
_STEP_HEADROOM = 1.2
# Work does not come in the sizes planned.
_USABLE = 0.97
_UNSOLVED = Cause("SolverFailed", "The solver found no plan in time. It tries again every minute")


@dataclass(frozen=True, eq=False)
class Plan:
    """Every series starts at the hour in which it was made. Without a carbon forecast they are empty."""

    carbon: Floats = field(default_factory=no_floats)
    costs: Floats = field(default_factory=no_floats)
    """The cost of a core by bin of length and hour of start, flattened: on an empty cluster, then with priced room."""
    tie: float = 0.0
    """Prices leave all the hours that the plan fills equally cheap. A start this close to the best is one of them."""
    inflexible: Floats = field(default_factory=no_floats)
    ceiling: Floats = field(default_factory=no_floats)
    """The most that the curve may be."""
    vcc: Floats = field(default_factory=no_floats)
    floor: float = 0.0
    room_now: float = 0.0
    """The ceiling of the first hour by capacity and power alone, whatever the peak costs."""
    all_open: bool = False
    """The first hour is among the cleanest, and too little is known about lengths to hold anything in it."""
    failure: Cause | None = None
    """Why the series are empty although there is a forecast."""
    prices: Floats = field(default_factory=no_floats)
    """The cost of a unit-hour, where the mean hour costs 1. It reaches `KERNEL_HOURS` past the other series."""
    crowding: Floats = field(default_factory=no_floats)
    """The price of room, for the same hours."""
    waiting_price: float = 0.0
    per_kwh: float = 0.0
    """What a price of 1 stands for, in money."""


@dataclass(frozen=True, eq=False)
class Expected:
    """What has been learned, applied to the coming hours."""

    carbon: Floats
    arrivals: Floats
    running: Floats
    usual: Floats
    trusted: bool
    patience_s: float


def horizon(settings: Settings) -> int:
    """The hours in which work is planned to start."""
    return int(np.clip(settings.slo.max_delay.total_seconds() // HOUR_S + 24, _LEAST_HOURS, _MOST_HOURS))


def make_plan(
    settings: Settings,
    history: History,
    snapshot: Snapshot,
    now_s: float,
    backlog: Backlog,
    expected: Expected,
    earlier_vcc: float | None,
) -> Plan:
    """`earlier_vcc` is the curve in the hour before, from which `curve.maxStep` counts."""
    hour, count = int(now_s // HOUR_S), len(expected.running)
    costs, patience_hours = settings.costs, expected.patience_s / HOUR_S
    per_kwh = expected.carbon * costs.carbon_per_tonne / 1e6
    per_kwh = per_kwh + hourly_price(settings, snapshot.price, range(hour, hour + count + KERNEL_HOURS))
    # Both kinds of cost grow with the same power curve, so its slope drops out of the comparison.
    scale = float(np.abs(per_kwh[:count]).mean()) or costs.peak_per_kilowatt_day / 24 or 1.0
    prices = per_kwh / scale
    waiting_price = max(costs.waiting_percent_per_hour / 100, _LEAST_WAITING_PRICE)

    room = room_for(settings, history, snapshot, range(hour, hour + count))
    flexible, step = room.flexible, settings.curve.max_step
    if step is not None and earlier_vcc is not None:
        flexible = np.clip(earlier_vcc + step * np.arange(1, count + 1) - room.inflexible, 0.0, flexible)
    usable = flexible * np.where(np.arange(count) > 0, _USABLE, 1.0)
    today = hours_of(day_of(hour, settings.zone), settings.zone)
    solution = programme.solve(
        programme.Problem(
            prices=prices,
            waiting_price=waiting_price,
            room=usable,
            running=expected.running,
            backlog=backlog,
            into_hour=now_s / HOUR_S - hour,
            arrivals=expected.arrivals,
            usual=expected.usual,
            patience_hours=patience_hours,
            peak_price=costs.peak_per_kilowatt_day / scale,
            day=(np.arange(hour, hour + count) - today.stop) // 24 + 1,
            beside=room.inflexible_usage / room.usage_per_reserved,
            peak_so_far=_peak(history, room, range(today.start, hour)) if costs.peak_per_kilowatt_day else 0.0,
        )
    )
    if solution is None:
        return Plan(failure=_UNSOLVED)

    flexible = np.minimum(flexible, solution.below_peak)
    room_now = float(room.flexible[0])
    if room.capped:
        room_now = _safe_now(room.flexible, expected, backlog, snapshot)
        flexible[0] = min(flexible[0], room_now)
    crowding = np.concatenate((solution.crowding, np.resize(solution.crowding[-24:], KERNEL_HOURS)))

    cleanest = prices[:count] <= prices[:24].min() + _CLEANEST * np.ptp(prices[:24])
    start_costs = programme.start_costs(np.array([prices, prices + crowding]), waiting_price, count)
    is_open = _best_to_start(expected.usual @ start_costs, patience_hours)
    if not expected.trusted:
        is_open |= cleanest
    floor = settings.curve.floor and settings.curve.floor * _mean_load(history, hour, solution.load)
    limit = np.where(is_open, flexible, np.where(solution.released > 1e-6, solution.load, 0.0))
    ceiling = np.minimum(room.inflexible + flexible, usable_capacity(settings, snapshot))
    vcc = np.minimum(room.inflexible + np.maximum(limit, floor), ceiling)
    if step is not None:
        vcc = _stepped(vcc, ceiling, room.inflexible, solution.load, step, earlier_vcc)
    return Plan(
        carbon=expected.carbon[:count],
        costs=start_costs[..., : int(patience_hours) + 2].ravel(),
        tie=float(np.clip(_TIE_SHARE * crowding[:24].max(), *_TIES)),
        inflexible=room.inflexible,
        ceiling=ceiling,
        vcc=vcc,
        floor=floor,
        room_now=float(room.inflexible[0] + room_now),
        all_open=bool(cleanest[0]) and not expected.trusted,
        prices=prices,
        crowding=crowding,
        waiting_price=waiting_price,
        per_kwh=scale,
    )


def _best_to_start(costs: Floats, patience_hours: float) -> np.ndarray:
    """The hours in which typical new work finds no cheaper start within its deadline."""
    count = costs.shape[1]
    later = np.minimum(np.arange(count)[:, None] + np.arange(1, max(1, int(patience_hours)) + 1), count - 1)
    return np.asarray((costs <= costs[:, later].min(axis=2) + 1e-9).any(axis=0))


def _safe_now(room: Floats, expected: Expected, backlog: Backlog, snapshot: Snapshot) -> float:
    """The most that may run now if what starts is to stay within the room of the hours through which it runs."""
    mix = backlog.mixes.sum(axis=(0, 1)) + 1e-9 * expected.usual
    kernel = mix @ KERNELS / mix.sum()
    likely = np.flatnonzero(kernel >= _LIKELY)[1:]
    extra = np.maximum(room - expected.running, 0.0)[likely] / kernel[likely]
    return float(min(room[0], snapshot.running.amount.sum() + extra.min(initial=np.inf)))


def _peak(history: History, room: Room, hours: range) -> float:
    """The highest load of these hours, in units of flexible reservations."""
    inflexible = history.inflexible_usage.over(hours)
    share = room.inflexible_usage[0] / room.inflexible[0] if room.inflexible[0] else 1.0
    inflexible = np.where(np.isnan(inflexible), history.inflexible_reserved.over(hours) * share, inflexible)
    load = inflexible / room.usage_per_reserved + history.flexible_reserved.over(hours)
    return float(load[np.isfinite(load)].max(initial=0.0))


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
