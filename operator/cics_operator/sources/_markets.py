"""How each provider of day-ahead prices is asked, and its answer turned into the price of a kWh in each hour."""

import math
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from yarl import URL

from cics_engine.files.columns import PRICE
from cics_engine.files.points import trimmed
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.prices import Awattar, EnergyChartsPrices, Octopus, PriceSource
from cics_operator.sources import _reading
from cics_operator.sources._past import in_parts
from cics_operator.sources._reading import EmptyError, number, seconds, span
from cics_operator.sources.objects import SourceError

# Every market's periods are whole multiples of this.
_SLOT_S = 300
# For a kWh, in euros or pounds. It is ten times the ceiling of Europe's markets, so anything beyond is a placeholder.
_MOST_PRICE = 50.0
_OCTOPUS_PAGE_ROWS = 1500
_MONTH_HOURS = 31 * 24


class _Period(NamedTuple):
    start_s: float
    end_s: float
    per_kwh: float


@dataclass(frozen=True)
class Market:
    title: str
    currency: str
    fetch: Callable[[range], Awaitable[list[_Period]]]
    most_hours: int
    """How many hours one fetch may ask for."""
    fees: float
    """What is added to the price of each kWh."""

    async def prices(self, hours: range, longest_wait_s: float = 0.0) -> Hourly:
        """Those that are published for these hours, with fees. It raises SourceError, also if there is none."""
        parts = await in_parts(self._part, hours, self.most_hours, longest_wait_s)
        return reduce(Hourly.filled_from, parts)

    async def _part(self, hours: range) -> Hourly:
        prices = _hourly_means(await self.fetch(hours), hours)
        if not prices:
            raise EmptyError("the answer has no price for these days")
        return Hourly(prices.first_hour, prices.values + self.fees)


def market_of(source: PriceSource | None) -> Market | None:
    """None for a price that does not come from the web."""
    if source is None:
        return None
    market = partial(Market, fees=source.add_per_kilowatt_hour)
    if charts := source.energy_charts:
        # It allows few requests, so a whole export is one.
        return market(f"Energy-Charts.info {charts.zone}", "EUR", partial(_energy_charts, charts), 13 * _MONTH_HOURS)
    if awattar := source.awattar:
        return market(f"aWATTar {awattar.country}", "EUR", partial(_awattar, awattar), _MONTH_HOURS)
    if octopus := source.octopus:
        return market(f"Octopus {octopus.tariff}", "GBP", partial(_octopus, octopus), _MONTH_HOURS)
    return None


async def _energy_charts(spec: EnergyChartsPrices, hours: range) -> list[_Period]:
    reply = await _reading.get(spec.url, "/price", {"bzn": spec.zone} | span(hours))
    advice = dict.fromkeys((400, 422), "check the zone") | {404: "it has no price for this zone and these days"}
    return _reading.read(reply, _energy_charts_periods, advice)


def _energy_charts_periods(body: Any) -> list[_Period]:
    """It gives only starts. A period lasts for the shorter of the gaps on either side, and for an hour at most."""
    factor = _factor(body.get("unit", "EUR/MWh"))
    starts_s = np.array([seconds(time) for time in body["unix_seconds"]])
    gaps_s = np.r_[HOUR_S, np.diff(starts_s), HOUR_S].clip(max=HOUR_S)
    ends_s = starts_s + np.minimum(gaps_s[:-1], gaps_s[1:])[: len(starts_s)]
    prices = (number(price) * factor for price in body["price"])
    return [_Period(*period) for period in zip(starts_s, ends_s, prices, strict=True)]


async def _awattar(spec: Awattar, hours: range) -> list[_Period]:
    query = {"start": str(hours.start * HOUR_S * 1000), "end": str(hours.stop * HOUR_S * 1000)}
    return _reading.read(await _reading.get(spec.address, "/v1/marketdata", query), _awattar_periods, {})


def _awattar_periods(body: Any) -> list[_Period]:
    return [
        _Period(
            start_s=seconds(row["start_timestamp"] / 1000),
            end_s=seconds(row["end_timestamp"] / 1000),
            per_kwh=number(row.get("marketprice")) * _factor(row["unit"]),
        )
        for row in body["data"]
    ]


async def _octopus(spec: Octopus, hours: range) -> list[_Period]:
    path = f"/v1/products/{spec.product_code}/electricity-tariffs/{spec.tariff}/standard-unit-rates/"
    query = span(hours, "period_from", "period_to") | {"page_size": str(_OCTOPUS_PAGE_ROWS)}
    advice = dict.fromkeys((400, 404), "check the tariff, which must have a single rate at a time")
    periods: list[_Period] = []
    for _ in range(_reading.MOST_PAGES):
        page, following = _reading.read(await _reading.get(spec.url, path, query), _octopus_page, advice)
        periods += page
        if following is None:
            return periods
        query = following
    raise SourceError(_reading.TOO_MANY_PAGES)


def _octopus_page(body: Any) -> tuple[list[_Period], dict[str, str] | None]:
    """Its periods, and the query of the next page. The rest of that link is not followed, since it names a host."""
    periods = [
        _Period(
            start_s=seconds(row["valid_from"]),
            end_s=seconds(row["valid_to"]) if row.get("valid_to") else math.inf,
            per_kwh=number(row.get("value_inc_vat")) / 100,
        )
        for row in body["results"]
        # Some tariffs list each period twice, once for each way to pay.
        if row.get("payment_method") != "NON_DIRECT_DEBIT"
    ]
    return periods, dict(URL(body["next"]).query) if body.get("next") else None


def _factor(unit: str) -> float:
    factor = PRICE.factor(unit)
    if factor is None:
        raise SourceError("the answer's unit is not a price for an amount of energy")
    return factor


def _hourly_means(periods: Iterable[_Period], hours: range) -> Hourly:
    """Each hour's mean over the part of it that has a price."""
    slots = np.full((len(hours), HOUR_S // _SLOT_S), np.nan)
    for period in periods:
        since_first_s = np.array([period.start_s, period.end_s]) - hours.start * HOUR_S
        first, end = (since_first_s / _SLOT_S).clip(0, slots.size).round().astype(int)
        if abs(period.per_kwh) <= _MOST_PRICE:
            slots.ravel()[first:end] = period.per_kwh
    known = np.isfinite(slots).sum(axis=1)
    return trimmed(Hourly(hours.start, np.nansum(slots, axis=1) / np.where(known, known, np.nan)))
