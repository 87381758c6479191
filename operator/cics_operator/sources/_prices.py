"""The price of electricity from a file or a provider. No failure of either stops shaping."""

from dataclasses import dataclass, field

from cics_engine.files.points import trimmed
from cics_engine.files.series import read_price
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import Settings
from cics_operator.sources._markets import Market, market_of
from cics_operator.sources.config_maps import HeldFile
from cics_operator.sources.objects import Objects, fingerprint
from cics_operator.sources.schedule import Polling

# The prices that are not yet published are expected from these.
_PAST_HOURS = 14 * 24
# Tomorrow's come around noon, so none is published further ahead.
_FUTURE_HOURS = 48


@dataclass(frozen=True, eq=False)
class KeptPrices:
    """What a provider has published."""

    source: str = ""
    """The fingerprint of the source that they came from."""
    prices: Hourly = field(default_factory=Hourly)
    fetched_s: float | None = None


class PriceFeed:
    def __init__(self, settings: Settings, objects: Objects, kept: KeptPrices) -> None:
        spec = settings.price
        self._currency = settings.costs.currency
        self._market = market_of(spec)
        self._file = HeldFile(objects, spec.config_map, read_price) if spec and spec.config_map else None
        source = fingerprint(spec.model_dump_json(exclude={"per_kilowatt_hour"})) if spec and self._market else ""
        self.kept = kept if kept.source == source else KeptPrices(source)
        self._polling = Polling.hourly(self.kept.fetched_s)

    @property
    def ready(self) -> bool:
        """Whether a file has had its first try. A provider is not waited for, since one that hangs would stop us."""
        return self._file is None or self._file.tried

    @property
    def prices(self) -> Hourly:
        return (self._file.value or Hourly()) if self._file else self.kept.prices

    def provider_is_due(self, now_s: float) -> bool:
        return self._market is not None and self._polling.schedule.due(now_s)

    async def ask_provider(self, now_s: float) -> None:
        if self._market:
            await self._polling.run(self._fetch(self._market, now_s), now_s)

    async def _fetch(self, market: Market, now_s: float) -> None:
        hour = int(now_s // HOUR_S)
        window = range(hour - _PAST_HOURS, hour + _FUTURE_HOURS)
        known = self.kept.prices.within(window)
        first = min(known.hours.stop, hour) - 24 if known else window.start
        published = await market.prices(range(first, window.stop))
        self.kept = KeptPrices(self.kept.source, trimmed(published.filled_from(known).within(window)), now_s)

    async def read_file(self) -> None:
        if self._file:
            await self._file.refresh()

    def problem(self, hour: int) -> Cause | None:
        is_out_of_date = bool(self.prices) and hour not in self.prices.hours
        if file := self._file:
            if file.failure:
                return Cause("PriceFileFailing", str(file.failure))
            if is_out_of_date:
                return Cause("PriceFileOutOfDate", f"{file.title} has no price for the current hour")
        if market := self._market:
            if self._polling.failure:
                return self._polling.failure.cause("PriceSourceFailing", market.title)
            if is_out_of_date:
                return Cause("PriceSourceOutOfDate", f"{market.title} has no price for the current hour")
            if self._currency.upper() not in ("", market.currency):
                mismatch = f"{market.title} gives prices in {market.currency}, and costs.currency is {self._currency}"
                return Cause("PriceInOtherCurrency", f"{mismatch}; nothing is converted")
        return None
