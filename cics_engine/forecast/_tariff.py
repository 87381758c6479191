"""The price of electricity as a bill takes it."""

from cics_engine.forecast.carbon import complete
from cics_engine.forecast.price import hourly_price
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly
from cics_engine.spec.shaping import Settings


def known_price(settings: Settings, price: Hourly, hours: range) -> Floats:
    """The price of a kWh in each hour, as plans take it. NaN where they only take 0 for want of one."""
    source = settings.price
    has_tariff = source is not None and (source.config_map is None or source.per_kilowatt_hour != 0)
    if has_tariff or (price and complete(price, hours)):
        return hourly_price(settings, price, hours)
    return price.over(hours)
