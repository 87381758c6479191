"""The price of electricity."""

from typing import Annotated, Literal

from pydantic import Field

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


class PriceSource(Choice):
    """The price of electricity, in the currency of `costs`: a time-of-use tariff or a file."""

    one_of = OneOf(("windows", "configMap"), required=False)

    per_kilowatt_hour: Price = 0.0
    """The price outside every window, or while the file cannot be used."""
    windows: tuple[PriceWindow, ...] | None = Field(default=None, max_length=48)
    """Time-of-use windows. Where they overlap, the first wins."""
    config_map: ConfigMapFile | None = None
    """A price file: `time,price`."""
