"""The electricity bill, as it is and as it would have been unshaped."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cics_engine._accounts.account import Account


@dataclass(frozen=True)
class Bill:
    energy: float
    peak: float
    """The demand charge."""
    peak_kilowatts: float
    """The highest hour."""
    total: float = field(init=False)

    def __post_init__(self) -> None:
        # A field, so that it is shown wherever the others are.
        object.__setattr__(self, "total", self.energy + self.peak)


@dataclass(frozen=True)
class Bills:
    shaped: Bill
    unshaped: Bill
    currency: str

    @property
    def saved(self) -> float:
        return self.unshaped.total - self.shaped.total

    @property
    def saved_pct(self) -> float:
        """Above 0 where shaping lowers the bill, even one that negative prices make a credit."""
        return 100 * self.saved / abs(self.unshaped.total) if self.unshaped.total else 0.0


def bills_of(accounts: Sequence[Account]) -> Bills | None:
    """For all these accounts together. None where none has a price."""
    if not any(account.is_priced for account in accounts):
        return None
    totals = [account.total for account in accounts]
    peaks = [account.peak for account in accounts]
    currencies = dict.fromkeys(currency for account in accounts for currency in account.labels.currencies)
    return Bills(
        shaped=Bill(
            energy=sum(total.energy_cost for total in totals),
            peak=sum(peak.kw * peak.price for peak in peaks),
            peak_kilowatts=max(peak.kw for peak in peaks),
        ),
        unshaped=Bill(
            energy=sum(total.energy_cost + total.saved_energy_cost for total in totals),
            peak=sum(peak.unshaped_kw * peak.price for peak in peaks),
            peak_kilowatts=max(peak.unshaped_kw for peak in peaks),
        ),
        currency=" and ".join(currencies),
    )
