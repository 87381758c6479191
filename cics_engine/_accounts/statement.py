"""A month's account as people read it: a row for each tenant, and what the figures rest on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cics_engine._accounts.account import IDLE, OTHERS, SERVICES, Account, Sums
from cics_engine.model.hours import rfc3339

_LAST_ROWS = (OTHERS, SERVICES, IDLE)
# Less than a minute is rounding, or a restart.
_NOTICED_HOURS = 1 / 60


class Row(NamedTuple):
    """One tenant's figures. Those in money are None where there is no price."""

    tenant: str
    unit_hours: float
    kwh: float
    kg: float
    saved_kg: float
    cost: float | None
    saved_cost: float | None
    energy_cost: float | None
    peak_cost: float | None
    peak_kw: float
    """Its part in the month's highest hour."""


class Footing(NamedTuple):
    """What all the rows of a statement rest on."""

    currency: str
    resource: str
    power: str
    """`measured` by a meter, `partly measured` or `modelled`."""
    carbon: str
    """Whether the intensity was `measured`, `partly measured`, only `forecast` or `unknown`."""
    carbon_source: str
    carbon_basis: str
    """Average or marginal, and direct or lifecycle, as far as the source says."""
    state: str
    seen_hours: float
    missing_hours: float
    """Those of the month so far that were not seen, which includes any before the ClusterShaping was made."""
    bridged_hours: float
    hours_without_carbon: float
    hours_without_price: float
    hours_with_guessed_price: float
    """In a backtest, those that the price file lacks and that take their price from other days."""
    counted_until: str


@dataclass(frozen=True, eq=False)
class Statement:
    shaping: str
    account: Account
    passed_hours: float
    """How much of the month the account should cover by now."""
    is_closed: bool
    until_s: float | None = None
    """When a live cluster was last counted."""

    @cached_property
    def rows(self) -> list[Row]:
        """The tenants by name, and then the rows that make them add up to the cluster."""
        account, peak = self.account, self.account.peak
        peak_saving = peak.saved_cost
        shares = account.shares_of_waiting()
        names = sorted(account.rows.keys() - _LAST_ROWS) + [name for name in _LAST_ROWS if name in account.rows]
        return [
            self._row(name, account.rows[name], peak.kw_by_row.get(name, 0.0), peak_saving * shares.get(name, 0.0))
            for name in names
        ]

    @property
    def total(self) -> Row:
        peak = self.account.peak
        return self._row("Total", self.account.total, peak.kw, peak.saved_cost)

    @cached_property
    def footing(self) -> Footing:
        hours, labels = self.account.hours, self.account.labels
        carbon = _how_measured(hours.with_measured_carbon, hours.with_carbon, otherwise="forecast")
        return Footing(
            currency=" and ".join(labels.currencies),
            resource=" and ".join(labels.resources),
            power=_how_measured(hours.metered, hours.seen, otherwise="modelled"),
            carbon=carbon if hours.with_carbon else "unknown",
            carbon_source="; ".join(labels.carbon_sources),
            carbon_basis="; ".join(labels.carbon_bases),
            state="closed" if self.is_closed else "open",
            seen_hours=_noticed(hours.seen),
            missing_hours=_noticed(self.passed_hours - hours.seen),
            bridged_hours=_noticed(hours.bridged),
            hours_without_carbon=_noticed(hours.seen - hours.with_carbon),
            hours_without_price=_noticed(hours.seen - hours.with_price),
            hours_with_guessed_price=_noticed(hours.with_guessed_price),
            counted_until="" if self.is_closed or self.until_s is None else rfc3339(self.until_s),
        )

    def notes(self) -> Iterator[str]:
        """The footing in sentences."""
        footing, peak = self.footing, self.account.peak
        if self.account.hours.seen:
            yield f"The highest hour drew {peak.kw:,.2f} kW, and would have drawn {peak.unshaped_kw:,.2f} kW unshaped."
            carbon = f"Carbon is {footing.carbon}, from {footing.carbon_source} (basis: {footing.carbon_basis})."
            yield f"Power is {footing.power}. {carbon}"
        if footing.missing_hours:
            yield f"Missing: {footing.missing_hours:,g} h of the month were not seen, and nothing is counted for them."
        if footing.bridged_hours:
            yield f"For {footing.bridged_hours:,g} h of short outages, the load is taken to have stayed as it was."
        if footing.hours_without_carbon:
            yield f"{footing.hours_without_carbon:,g} h have no carbon figure, so their emissions are left out."
        if footing.hours_without_price and self.account.is_priced:
            yield f"{footing.hours_without_price:,g} h have no price, so the cost of their energy is left out."
        if footing.hours_with_guessed_price:
            yield f"{footing.hours_with_guessed_price:,g} h have no price of their own, and take one from other days."
        if not self.is_closed:
            yield f"The month is open, so its figures can still change. They are counted until {footing.counted_until}."

    def _row(self, tenant: str, sums: Sums, peak_kw: float, peak_saving: float) -> Row:
        peak_cost, is_priced = peak_kw * self.account.peak.price, self.account.is_priced
        return Row(
            tenant,
            unit_hours=sums.unit_hours,
            kwh=sums.kwh,
            kg=sums.kg,
            saved_kg=sums.saved_kg,
            cost=sums.energy_cost + peak_cost if is_priced else None,
            saved_cost=sums.saved_energy_cost + peak_saving if is_priced else None,
            energy_cost=sums.energy_cost if is_priced else None,
            peak_cost=peak_cost if is_priced else None,
            peak_kw=peak_kw,
        )


def _how_measured(measured_hours: float, hours: float, *, otherwise: str) -> str:
    if not measured_hours:
        return otherwise
    return "partly measured" if _noticed(hours - measured_hours) else "measured"


def _noticed(hours: float) -> float:
    return round(hours, 2) if hours >= _NOTICED_HOURS else 0.0
