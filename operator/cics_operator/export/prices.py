"""The past price of electricity, from the price source of a ClusterShaping."""

from cics_engine.model.hours import Hourly
from cics_engine.spec.prices import PriceSource
from cics_operator.export.carbon import LONGEST_WAIT_S
from cics_operator.sources._markets import market_of
from cics_operator.sources.objects import SourceError


async def past_prices(source: PriceSource | None, hours: range) -> Hourly:
    """With fees. It is empty where there is no provider, since a backtest reads a tariff in the manifest itself."""
    if source and source.config_map:
        raise SourceError(f"the prices are in ConfigMap {source.config_map.name}, so give that file as --price")
    if (market := market_of(source)) is None:
        return Hourly()
    try:
        return await market.prices(hours, LONGEST_WAIT_S)
    except SourceError as error:
        raise SourceError(f"{market.title}: {error}") from None
