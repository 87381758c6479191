"""The terms on which an hour is valued. They are fixed as it begins, so that no later spec can change the past."""

from dataclasses import replace
from typing import NamedTuple

from cics_engine._accounts.account import Labels
from cics_engine.model._months import Month, month_of
from cics_engine.model.snapshot import Snapshot
from cics_engine.savings._kilograms import Kilograms
from cics_engine.savings.emissions import PowerPerUnit
from cics_engine.savings.hourly import Totals
from cics_engine.savings.places import Dispatched
from cics_engine.spec.shaping import Settings


class Terms(NamedTuple):
    power: PowerPerUnit
    pue: float
    month: Month
    peak_per_kilowatt_month: float
    labels: Labels


class Valuation(NamedTuple):
    """The terms of the ledger's latest hour, and what keeps the hours before it on theirs."""

    hour: int
    terms: Terms
    carbon_source: str
    carbon_from_hour: int
    """Since when that has been the source. It says nothing of earlier hours."""
    meter_from_hour: int
    """Since when that has been the PUE. A meter that is added with a new one says nothing of earlier hours."""
    price_from_hour: int | None
    """Since when prices have come from outside, so that late ones are taken in. None while they do not."""
    correction: Kilograms
    """What the ledger's totals come to on the terms of their own time, less what they would on the present ones."""
    is_void: bool = False
    """Whether the resource has changed within the hour, so that its watts are those of other units."""
    is_own_forecast: bool = False
    """Whether the forecast is ours, made from measurements that come late."""


def valuation_of(
    before: Valuation | None, settings: Settings, snapshot: Snapshot, power: PowerPerUnit, hour: int
) -> Valuation:
    """That of a new hour, without its correction. What is as `before` goes on since then."""
    terms, source = _terms_of(settings, snapshot, power, hour), snapshot.carbon.source
    if before is None:
        carbon_from = meter_from = 0
    else:
        carbon_from = min(before.carbon_from_hour, hour) if before.carbon_source == source else hour
        meter_from = min(before.meter_from_hour, hour) if before.terms.pue == terms.pue else hour
    price_from = None
    if settings.price and settings.price.is_series:
        price_from = hour if before is None or before.price_from_hour is None else min(before.price_from_hour, hour)
    return Valuation(
        hour,
        terms,
        carbon_source=source,
        carbon_from_hour=carbon_from,
        meter_from_hour=meter_from,
        price_from_hour=price_from,
        correction=Kilograms(),
        is_own_forecast=snapshot.carbon.is_own_forecast,
    )


def _terms_of(settings: Settings, snapshot: Snapshot, power: PowerPerUnit, hour: int) -> Terms:
    labels = Labels.single(
        resource=settings.resource,
        currency=settings.costs.currency,
        carbon_source=snapshot.carbon.title or "an unnamed source",
        carbon_basis=snapshot.carbon.basis,
    )
    month = month_of(hour, settings.zone)
    return Terms(power, settings.power.pue, month, settings.costs.peak_per_kilowatt_month, labels)


def kilograms_of(totals: Totals, dispatched: Dispatched, power: PowerPerUnit) -> Kilograms:
    """What a ledger's totals come to at this power."""
    if dispatched.unit_hours:
        # Dispatched work is credited as it runs, so that which is unfinished counts as batch too.
        ran = max(totals.ran, dispatched.emitted)
        unfinished = max(totals.unfinished - (ran - totals.ran), 0.0)
        totals = replace(totals, saved=dispatched.by_place + dispatched.by_time, ran=ran, unfinished=unfinished)
    return Kilograms(
        saved=power.flexible * totals.saved / 1e6,
        batch=power.batch_kg(totals),
        cluster=power.cluster_kg(totals),
        saved_by_place=power.flexible * dispatched.by_place / 1e6,
    )
