"""The price of electricity."""

from typing import Annotated, Literal

from pydantic import Field

from cics_engine.spec.endpoints import Url
from cics_engine.spec.fields import Spec
from cics_engine.spec.files import ConfigMapFile
from cics_engine.spec.rules import Choice, OneOf

Weekday = Literal["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
ClockTime = Annotated[str, Field(max_length=5, pattern=r"^(([01]?[0-9]|2[0-3]):(00|15|30|45)|24:00)$")]
Price = Annotated[float, Field(ge=-1e6, le=1e6)]


class PriceWindow(Spec):
    """A time of day, in `timeZone`, with a price of its own."""

    start: ClockTime
    """When it begins, to the quarter hour, such as `"16:00"`."""
    end: ClockTime
    """When it ends. An end at or before the start lies in the next day."""
    per_kilowatt_hour: Price
    """The price within the window."""
    days: tuple[Weekday, ...] = Field(default=(), max_length=7)
    """The days on which it begins. Default: all."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(default=(), max_length=12)
    """The months in which it applies, 1 to 12. Default: all."""


class EnergyChartsPrices(Spec):
    """Day-ahead prices in euros from Fraunhofer ISE's Energy-Charts: most of Europe, with no key."""

    zone: str = Field(max_length=32, pattern=r"^[A-Za-z][-A-Za-z0-9]*$")
    """The bidding zone, such as `DE-LU`, `FR` or `SE3`."""
    url: Url = "https://api.energy-charts.info"
    """The API's address."""


class Awattar(Spec):
    """Day-ahead prices in euros from aWATTar: Germany and Austria, with no key."""

    country: Literal["de", "at"] = "de"
    """Whose market it is."""
    url: Url | None = None
    """The API's address. Default: that of the country."""

    @property
    def address(self) -> str:
        return self.url or f"https://api.awattar.{self.country}"


class Octopus(Spec):
    """The unit rates of one of Octopus Energy's tariffs, in pounds with VAT: Great Britain, with no key."""

    tariff: str = Field(max_length=64, pattern=r"^E-[0-9A-Z]+-[-0-9A-Z]+-[A-Z]$")
    """The tariff's code, such as `E-1R-AGILE-24-10-01-C`. Its last letter is the region."""
    product: str | None = Field(default=None, max_length=64, pattern=r"^[0-9A-Z][-0-9A-Z]*$")
    """The product's code. Default: the middle of the tariff's, such as `AGILE-24-10-01`."""
    url: Url = "https://api.octopus.energy"
    """The API's address."""

    @property
    def product_code(self) -> str:
        return self.product or "-".join(self.tariff.split("-")[2:-1])


class PriceSource(Choice):
    """The price of electricity, in the currency of `costs`: a time-of-use tariff, a file or a provider."""

    one_of = OneOf(("windows", "configMap", "energyCharts", "awattar", "octopus"), required=False)

    per_kilowatt_hour: Price = 0.0
    """The price outside every window, or while the file or the provider has none."""
    windows: tuple[PriceWindow, ...] | None = Field(default=None, max_length=48)
    """Time-of-use windows. Where they overlap, the first wins."""
    config_map: ConfigMapFile | None = None
    """A price file: `time,price`."""
    energy_charts: EnergyChartsPrices | None = None
    awattar: Awattar | None = None
    octopus: Octopus | None = None
    add_per_kilowatt_hour: Price = 0.0
    """Fees and taxes, which are added to each of a provider's prices and to no other."""

    @property
    def is_series(self) -> bool:
        """Whether prices come from outside, hour by hour: from a file or a provider."""
        return bool(self.config_map or self.energy_charts or self.awattar or self.octopus)
