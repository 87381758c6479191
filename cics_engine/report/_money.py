"""Money as people read it, on the page and in the terminal."""

from cics_engine._accounts.bills import Bills
from cics_engine.report.figures import fixed, percent


def money(amount: float, currency: str = "") -> str:
    return f"{fixed(amount, 2)} {currency}".rstrip()


def change_of(bills: Bills) -> str:
    """Such as `4.2% lower than`."""
    if abs(bills.saved_pct) < 0.005:
        return "the same as"
    return f"{percent(abs(bills.saved_pct))} {'lower' if bills.saved > 0 else 'higher'} than"


def bill_lines(bills: Bills) -> list[str]:
    """The totals, and then their two parts."""
    shaped, unshaped = bills.shaped, bills.unshaped
    energy = f"energy {money(shaped.energy)} (unshaped {money(unshaped.energy)})"
    peak = f"demand charge {money(shaped.peak)} (unshaped {money(unshaped.peak)})"
    return [
        f"{money(shaped.total, bills.currency)}, {change_of(bills)} {money(unshaped.total, bills.currency)} unshaped",
        f"{energy}, {peak}" if shaped.peak or unshaped.peak else f"{energy}, and no demand charge",
    ]
