"""The price of electricity as a bill takes it."""

import numpy as np

from cics_engine.forecast.price import hourly_price
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly
from cics_engine.spec.shaping import Settings

MONTH_HOURS = 730
"""The mean length of a month."""


def known_price(settings: Settings, price: Hourly, hours: range) -> Floats:
    """The price of a kWh in each hour: that of the series `price`, or else the spec's own, or else NaN."""
    of_series, source = price.over(hours), settings.price
    if source is None or (source.is_series and not source.per_kilowatt_hour):
        return of_series
    return np.where(np.isnan(of_series), hourly_price(settings, Hourly(), hours), of_series)
