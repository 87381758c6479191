"""A loopback server that speaks the API of each provider of day-ahead prices, with made-up numbers."""

import math
import re
from datetime import UTC, datetime, time, timedelta
from urllib.parse import urlencode

from tests.support.providers import Answer, Loopback

TARIFF = "E-1R-AGILE-24-10-01-C"
MARKETS = {"energyCharts": {"zone": "DE-LU"}, "awattar": {}, "octopus": {"tariff": TARIFF}}
_PUBLISHED_AT_HOUR = 12


def cheap_nights(moment):
    """For a kWh: -0.02 at 03:00 UTC and 0.22 at 15:00, and a cent more in the second half of each hour."""
    return round(0.1 - 0.12 * math.cos((moment.hour - 3) * math.pi / 12), 4) + 0.01 * (moment.minute >= 30)


class Markets(Loopback):
    """Tomorrow's prices appear at noon UTC."""

    def __init__(self, clock=lambda: datetime.now(UTC)):
        super().__init__()
        self.clock, self.price = clock, cheap_nights
        self.most_rows = 100
        """On one of Octopus's pages."""
        self.edit = lambda body: body

    def source(self, kind, **fields):
        """A value for `spec.price`."""
        return {kind: MARKETS[kind] | fields | {"url": self.url}}

    def respond(self, request):
        routes = {
            "/price": self._energy_charts,
            "/v1/marketdata": self._awattar,
            f"/v1/products/AGILE-24-10-01/electricity-tariffs/{TARIFF}/standard-unit-rates/": self._octopus,
        }
        body = routes.get(request.path, lambda _: Answer(404, {"detail": "Not found."}))(request)
        return body if isinstance(body, Answer) else Answer(200, self.edit(body))

    def _periods(self, start, end, minutes):
        now, step = self.clock(), timedelta(minutes=minutes)
        published = datetime.combine(now.date(), time(), UTC) + timedelta(days=1 + (now.hour >= _PUBLISHED_AT_HOUR))
        starts = (start + step * count for count in range((min(end, published) - start) // step))
        return [(moment, moment + step, self.price(moment)) for moment in starts]

    def _energy_charts(self, request):
        if not re.fullmatch("DE-LU|FR", request.query["bzn"]):
            return Answer(400, b"Invalid bidding zone")
        periods = self._periods(*(datetime.fromisoformat(request.query[key]) for key in ("start", "end")), 15)
        return {
            "license_info": "made up",
            "unix_seconds": [int(start.timestamp()) for start, _, _ in periods],
            "price": [None if price is None else price * 1000 for _, _, price in periods],
            "unit": "EUR / MWh",
            "deprecated": False,
        }

    def _awattar(self, request):
        span = (datetime.fromtimestamp(int(request.query[key]) / 1000, UTC) for key in ("start", "end"))
        rows = [
            {
                "start_timestamp": int(start.timestamp() * 1000),
                "end_timestamp": int(end.timestamp() * 1000),
                "marketprice": None if price is None else price * 1000,
                "unit": "Eur/MWh",
            }
            for start, end, price in self._periods(*span, 15)
        ]
        return {"object": "list", "data": rows, "url": "/de/v1/marketdata"}

    def _octopus(self, request):
        """Newest first, and the link to the next page names another server, as it does behind a proxy."""
        span = (datetime.fromisoformat(request.query[key]) for key in ("period_from", "period_to"))
        rows = [
            {
                "value_exc_vat": None if price is None else price * 100 / 1.05,
                "value_inc_vat": None if price is None else price * 100,
                "valid_from": f"{start:%Y-%m-%dT%H:%M:%SZ}",
                "valid_to": f"{end:%Y-%m-%dT%H:%M:%SZ}",
                "payment_method": None,
            }
            for start, end, price in reversed(self._periods(*span, 30))
        ]
        page, size = int(request.query.get("page", 1)), min(int(request.query.get("page_size", 100)), self.most_rows)
        following = f"http://127.0.0.1:1{request.path}?{urlencode(request.query | {'page': page + 1})}"
        return {
            "count": len(rows),
            "next": following if page * size < len(rows) else None,
            "previous": None,
            "results": rows[(page - 1) * size : page * size],
        }
