"""What the planners trade against each other."""

from pydantic import Field

from cics_engine.spec.fields import Spec


class Costs(Spec):
    """The weights of the objective. Money is in one currency, the same as `price`."""

    carbon_per_tonne: float = Field(default=100.0, ge=0, le=1e6)
    """The cost of a tonne of CO2e (the paper's λe)."""
    peak_per_kilowatt_day: float = Field(default=0.0, ge=0, le=1e6)
    """The cost of each kW of the day's peak power (the paper's λp). It steers the plan, and is on no bill."""
    peak_per_kilowatt_month: float = Field(default=0.0, ge=0, le=1e7)
    """The demand charge: what the bill asks for each kW of a calendar month's highest hour, in `timeZone`.

    A utility that bills the highest quarter hour may ask more than cics counts.
    """
    currency: str = Field(default="", max_length=8, pattern=r"^[A-Za-z]*$")
    """The currency's code, such as `EUR`. It only labels amounts, and nothing is converted."""
    waiting_percent_per_hour: float = Field(default=0.15, ge=0, le=100)
    """Adaptive: the percentage of its carbon that work must save for each hour it waits. Raise it for shorter waits."""
