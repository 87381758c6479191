"""The savings that the status, the metrics and the report show."""

from dataclasses import asdict, dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any

from pydantic.alias_generators import to_camel

from cics_engine.model.history import History
from cics_engine.model.hours import hour_of, rfc3339
from cics_engine.savings._terms import kilograms_of
from cics_engine.savings.emissions import power_per_unit
from cics_engine.savings.estimate import Estimate, backtest_of, estimate_of
from cics_engine.savings.hourly import Totals
from cics_engine.savings.ledger import Ledger
from cics_engine.savings.trial import Trial, trial_of
from cics_engine.spec.shaping import Mode, Settings

# Measurements come an hour or more late, so the newest work always rests on the forecast.
_MEASURED_SHARE = 0.95


class CarbonBasis(StrEnum):
    MEASURED = "Measured"
    PARTLY_MEASURED = "PartlyMeasured"
    FORECAST = "Forecast"


@dataclass(frozen=True)
class Savings:
    """Of all the work that finished since `since_s`. Negative where shaping cost carbon."""

    since_s: float | None = None
    finished_unit_hours: float = 0.0
    saved_kg: float = 0.0
    saved_pct: float = 0.0
    """Of the carbon of batch work. Unlike the kilograms, it does not rest on the assumed watts."""
    cluster_saved_pct: float = 0.0
    mean_wait_h: float = 0.0
    late_pct: float = 0.0
    forecast_error_pct: float | None = None
    """The day-ahead carbon forecast's mean absolute error over the mean measured carbon."""
    carbon_basis: CarbonBasis = CarbonBasis.FORECAST
    estimate: Estimate | None = None
    """In Observe mode, what enforcing would have done."""
    experiment: Trial | None = None
    by_place_kg: float | None = None
    """Under MultiKueue, the part of `saved_kg` that comes from running here rather than at home."""
    by_time_kg: float | None = None
    held_pct: float = 0.0
    """The share of runs, by count, that we made wait for over 15 minutes."""

    def status(self) -> dict[str, Any]:
        """The form shown in `status.savings`."""
        values = asdict(self)
        since_s = values.pop("since_s")
        return dict(_shown({"since": None if since_s is None else rfc3339(since_s), **values}))


def summarise(settings: Settings, ledger: Ledger, history: History, now: datetime, *, ordered: bool = False) -> Savings:
    """What was saved. In Observe mode it also replays the work, workload by workload if it is `ordered`."""
    book, experiment, now_s = ledger.book, settings.experiment, now.timestamp()
    totals = all_totals(ledger)
    power = power_per_unit(settings, history, book)
    backtest = backtest_of(settings, ledger, history, now_s, ordered=ordered) if settings.mode is Mode.OBSERVE else None
    if valuation := ledger.valuation:
        kg = kilograms_of(totals, ledger.dispatched, valuation.terms.power).plus(valuation.correction)
    else:
        kg = kilograms_of(totals, ledger.dispatched, power)
    is_worker = bool(ledger.dispatched.unit_hours)
    return Savings(
        ledger.since_s,
        max(totals.unit_hours - ledger.redone_unit_hours, 0.0),
        *kg.saving(),
        held_pct=ledger.waits.held_pct,
        mean_wait_h=ledger.waits.mean_h,
        late_pct=100 * ledger.waits.share_over(settings.slo.max_delay.total_seconds()),
        forecast_error_pct=100 * totals.forecast_error / totals.compared_carbon if totals.compared_carbon else None,
        carbon_basis=_basis(totals),
        estimate=estimate_of(backtest, ledger, power, now_s) if backtest else None,
        experiment=trial_of(settings, experiment, book, history, hour_of(now)) if experiment else None,
        by_place_kg=kg.saved_by_place if is_worker else None,
        by_time_kg=kg.saved - kg.saved_by_place if is_worker else None,
    )


def all_totals(ledger: Ledger) -> Totals:
    return ledger.totals


def _basis(totals: Totals) -> CarbonBasis:
    if not totals.measured_unit_hours:
        return CarbonBasis.FORECAST
    mostly = totals.measured_unit_hours >= _MEASURED_SHARE * totals.unit_hours
    return CarbonBasis.MEASURED if mostly else CarbonBasis.PARTLY_MEASURED


def _shown(value: Any) -> Any:
    if isinstance(value, dict):
        return {to_camel(key): _shown(item) for key, item in value.items() if item is not None}
    if isinstance(value, tuple):
        return [_shown(item) for item in value]
    if isinstance(value, StrEnum):
        return value.value
    return round(value, 4) + 0.0 if isinstance(value, float) else value
