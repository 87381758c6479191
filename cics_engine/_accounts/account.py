"""One cluster's account for a month, or for a part of one. Parts add up to the whole."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from cics_engine.model._months import Month

SERVICES = "(services)"
"""The row of all that runs beside the tenants' flexible work."""
IDLE = "(idle)"
"""The row of the units that nothing reserves, and of the power that the machines draw whatever runs."""
OTHERS = "(others)"
"""The row of the smallest tenants, where there are too many to list."""


class Sums(NamedTuple):
    """One row of an account, without the demand charge."""

    unit_hours: float = 0.0
    kwh: float = 0.0
    kg: float = 0.0
    energy_cost: float = 0.0
    saved_kg: float = 0.0
    """Like the two below, it is of the work that ended in the month, wherever its hours lay."""
    saved_energy_cost: float = 0.0
    held_unit_hours: float = 0.0

    @classmethod
    def of(cls, parts: Iterable[Self]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))


class HourCounts(NamedTuple):
    """How many hours an account covers, and what was known of them."""

    seen: float = 0.0
    bridged: float = 0.0
    """Those of them that lay in a short outage, through which the load is taken to have stayed as it was."""
    metered: float = 0.0
    with_carbon: float = 0.0
    with_measured_carbon: float = 0.0
    with_price: float = 0.0
    with_guessed_price: float = 0.0


class Labels(NamedTuple):
    """What an account's figures are in, and where its carbon is from. Each has several if the spec changed."""

    resources: tuple[str, ...] = ()
    currencies: tuple[str, ...] = ()
    carbon_sources: tuple[str, ...] = ()
    carbon_bases: tuple[str, ...] = ()

    @classmethod
    def single(cls, *, resource: str, currency: str, carbon_source: str, carbon_basis: str) -> Self:
        return cls((resource,), (currency,) if currency else (), (carbon_source,), (carbon_basis or "not stated",))

    def joined(self, other: Self) -> Self:
        return type(self)(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Peak:
    """The month's highest hour, and what the bill asks for it."""

    kw_by_row: dict[str, float] = field(default_factory=dict)
    unshaped_kw: float = 0.0
    """The highest hour of the same work unshaped, which may be another."""
    price: float = 0.0
    """For each kW: the demand charge, for the share of the month that the account covers."""

    @property
    def kw(self) -> float:
        return sum(self.kw_by_row.values())

    @property
    def saved_cost(self) -> float:
        return (self.unshaped_kw - self.kw) * self.price

    def __add__(self, other: "Peak") -> "Peak":
        higher = other if other.kw > self.kw else self
        return Peak(higher.kw_by_row, max(self.unshaped_kw, other.unshaped_kw), price=self.price + other.price)


@dataclass(frozen=True, eq=False)
class Account:
    month: Month
    rows: dict[str, Sums] = field(default_factory=dict)
    hours: HourCounts = field(default_factory=HourCounts)
    peak: Peak = field(default_factory=Peak)
    labels: Labels = field(default_factory=Labels)

    @property
    def total(self) -> Sums:
        return Sums.of(self.rows.values())

    @property
    def is_priced(self) -> bool:
        return self.hours.with_price > 0 or self.peak.price > 0

    def with_parts(self, parts: Iterable["Account"]) -> "Account":
        """This account and these other parts of its month as one."""
        by_row = {name: [sums] for name, sums in self.rows.items()}
        hours, peak, labels = [self.hours], self.peak, self.labels
        for part in parts:
            for name, sums in part.rows.items():
                by_row.setdefault(name, []).append(sums)
            hours.append(part.hours)
            peak += part.peak
            labels = labels.joined(part.labels)
        rows = {name: Sums.of(sums) for name, sums in by_row.items()}
        return Account(self.month, rows, HourCounts(*map(sum, zip(*hours, strict=True))), peak, labels)

    def with_rows(self, rows: Mapping[str, Sums]) -> "Account":
        return self.with_parts([Account(self.month, dict(rows))])

    def shares_of_waiting(self) -> dict[str, float]:
        """Each row's part in a saving that belongs to no one piece of work: by its held work, or else by its energy."""
        weights = {name: sums.held_unit_hours for name, sums in self.rows.items() if sums.held_unit_hours > 0}
        weights = weights or {name: sums.kwh for name, sums in self.rows.items() if sums.kwh > 0}
        whole = sum(weights.values())
        return {name: weight / whole for name, weight in weights.items()}

    def with_most(self, tenant_count: int) -> "Account":
        """With only so many tenants by name, and those that used least as `OTHERS`."""
        tenants = [name for name in self.rows if name not in (SERVICES, IDLE, OTHERS)]
        if len(tenants) <= tenant_count:
            return self
        smallest = set(sorted(tenants, key=lambda name: -self.rows[name].kwh)[tenant_count:]) | {OTHERS}
        rows = {name: sums for name, sums in self.rows.items() if name not in smallest}
        rows[OTHERS] = Sums.of(sums for name, sums in self.rows.items() if name in smallest)
        kw_by_row = {name: kw for name, kw in self.peak.kw_by_row.items() if name not in smallest}
        kw_by_row[OTHERS] = self.peak.kw - sum(kw_by_row.values())
        return replace(self, rows=rows, peak=replace(self.peak, kw_by_row=kw_by_row))
