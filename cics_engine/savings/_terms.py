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
    correction: Kilograms
    """What the ledger's totals come to on the terms of their own time, less what they would on the present ones."""


def terms_of(settings: Settings, snapshot: Snapshot, power: PowerPerUnit, hour: int) -> Terms:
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
