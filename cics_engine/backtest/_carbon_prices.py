"""What other values of `costs.carbonPerTonne` would do to a log's carbon and to its bill."""

import math
from dataclasses import dataclass

import numpy as np

from cics_engine._accounts.bills import Bills, bills_of
from cics_engine.backtest._accounts import Ran, Watts, accounts_of
from cics_engine.backtest.cluster import simulate
from cics_engine.backtest.scoring import score
from cics_engine.backtest.shaped import Shaped
from cics_engine.forecast._tariff import MONTH_HOURS
from cics_engine.forecast.price import hourly_price
from cics_engine.spec.shaping import Settings

# Multiples of the value at which a kWh's carbon costs as much as the kWh, which suit any currency. Each is a replay.
_MULTIPLES = (0, 1, 10, 100)
# A value within this share of the configured one would show nothing new.
_ALIKE = 0.3
# The most that the spec takes.
_HIGHEST = 1e6


@dataclass(frozen=True)
class CarbonPrice:
    carbon_per_tonne: float
    saved_pct: float
    """The fall in the carbon of batch work."""
    bill_saved_pct: float
    """The fall in the whole cluster's bill."""
    bill: float


def carbon_prices(configured: Ran, settings: Settings) -> tuple[CarbonPrice, ...]:
    """The settings' own value among others, in order. Empty where no hour costs more than another."""
    scenario, costs = configured.scenario, settings.costs
    hours = scenario.scored_hours
    price = hourly_price(settings, scenario.price, hours) if hours else np.zeros(1)
    if not (costs.peak_per_kilowatt_month or np.ptp(price) > 1e-9):
        return ()
    per_kwh = float(np.abs(price).mean()) + costs.peak_per_kilowatt_month / MONTH_HOURS
    grams = float(scenario.carbon_over(hours).mean()) if hours else 0.0
    parity = _to_one_digit(1e6 * per_kwh / max(grams, 1.0))
    others = (min(multiple * parity, _HIGHEST) for multiple in _MULTIPLES)
    own = costs.carbon_per_tonne
    values = {own, *(value for value in others if not math.isclose(value, own, rel_tol=_ALIKE))}

    max_delay_s = settings.slo.max_delay.total_seconds()
    unshaped, found = score(scenario, configured.unshaped, max_delay_s), []
    for value in sorted(values):
        ran = configured
        if value != own:
            changed = settings.model_copy(update={"costs": costs.model_copy(update={"carbon_per_tonne": value})})
            ran = configured._replace(starts=simulate(scenario, Shaped(scenario, changed)))
        if bills := _bills(ran, settings):
            saved_pct = score(scenario, ran.starts, max_delay_s).saved_pct(unshaped)
            found.append(CarbonPrice(value, saved_pct, bill_saved_pct=bills.saved_pct, bill=bills.shaped.total))
    return tuple(found)


def _to_one_digit(value: float) -> float:
    return float(f"{value:.1g}")


def _bills(ran: Ran, settings: Settings) -> Bills | None:
    [accounts] = accounts_of([ran], settings, Watts.of(settings))
    return bills_of(accounts)
