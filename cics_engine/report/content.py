"""What a page says, whether it is about a backtest or a live cluster."""

from dataclasses import dataclass

import numpy as np

from cics_engine._accounts.bills import Bills
from cics_engine._accounts.statement import Statement
from cics_engine.backtest._power_limits import DeliverableCut
from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.steps import Steps
from cics_engine.model._power import LimitOutcome
from cics_engine.model.arrays import Floats
from cics_engine.report.timeline import Timeline
from cics_engine.savings.trial import Trial
from cics_engine.savings.waits import Waits
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True)
class Headline:
    saved_pct: float
    cluster_saved_pct: float
    saved_kg: float
    mean_wait_h: float
    late_pct: float
    held_pct: float = 0.0


@dataclass(frozen=True)
class Peaks:
    """Shares of capacity, service load included."""

    mean_daily: float
    highest: float


@dataclass(frozen=True)
class ForecastError:
    name: str
    unit: str
    mean_absolute: float
    percent: float
    """The mean absolute error over the mean true value, which unlike MAPE stays finite on a clean grid."""
    bias: float


@dataclass(frozen=True, eq=False)
class Content:
    title: str
    facts: tuple[str, ...]
    cautions: tuple[str, ...]
    """What a reader must know before trusting the figures."""
    method: tuple[str, ...]
    settings: Settings
    capacity: float
    headline: Headline
    timeline: Timeline
    waits: Waits
    peaks: Peaks
    unshaped_peaks: Peaks
    errors: tuple[ForecastError, ...]
    outcomes: tuple[Outcome, ...]
    outcomes_note: str
    unshaped_wait_h: float | None = None
    trial: Trial | None = None
    steps: Steps | None = None
    by_place_and_time_kg: tuple[float, float] | None = None
    origins: tuple[tuple[str, float], ...] = ()
    """Under MultiKueue, the unit-hours that ran here by their home."""
    bills: Bills | None = None
    bills_note: str = ""
    """What period and load they cover."""
    statements: tuple[Statement, ...] = ()
    power_limits: tuple[LimitOutcome, ...] = ()
    unlimited_note: str = ""
    """What stands for the power that there would have been without them."""
    deliverable_cuts: tuple[DeliverableCut, ...] = ()


def unit_of(settings: Settings) -> str:
    if not settings.whole_units:
        return "cores"
    return "GPUs" if "gpu" in settings.resource.lower() else "units"


def peaks_of(timeline: Timeline, batch: Floats, capacity: float) -> Peaks:
    daily = timeline.daily_peaks(batch)
    daily = daily[np.isfinite(daily)]
    return Peaks(daily.mean() / capacity, daily.max() / capacity) if len(daily) and capacity > 0 else Peaks(0.0, 0.0)


def forecast_errors(*forecasts: tuple[str, str, Floats, Floats]) -> tuple[ForecastError, ...]:
    """From rows of name, unit, forecast and truth. A row with nothing to compare is left out."""
    found = []
    for name, unit, forecast, truth in forecasts:
        known = np.isfinite(forecast + truth)
        if truth[known].any():
            error = (forecast - truth)[known]
            absolute = float(np.abs(error).mean())
            found.append(ForecastError(name, unit, absolute, 100 * absolute / truth[known].mean(), error.mean()))
    return tuple(found)


def day_before(values: Floats) -> Floats:
    """The forecast that any other must beat."""
    return np.append(np.full(24, np.nan), values)[: len(values)]
