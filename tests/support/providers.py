"""A loopback server that speaks every carbon provider's API, with made-up numbers and faults on demand.

with Providers(clock) as providers:
    spec["carbon"] = providers.source("neso")       # SECRETS holds what the keyed ones need
    providers.intensity = lambda moment: 100.0      # g/kWh at any datetime
    providers.fault = Answer(500, {})               # every request fails until it is None again
"""

import base64
import json
import math
import re
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

TOKEN, USERNAME, PASSWORD, SESSION = "made-up-key", "ada", "made-up-password", "made-up-session"
SECRETS = {"carbon": {"token": f"{TOKEN}\n".encode(), "username": USERNAME.encode(), "password": PASSWORD.encode()}}
SOURCES = {
    "electricityMaps": {"zone": "DE", "tokenSecret": {"name": "carbon", "key": "token"}},
    "wattTime": {"region": "CAISO_NORTH", "loginSecret": {"name": "carbon"}},
    "neso": {},
    "energyCharts": {"country": "de"},
    "carbonAwareSdk": {"location": "westus"},
}
"""Those that have a forecast."""
_EIA = {"balancingAuthority": "PJM", "keySecret": {"name": "carbon", "key": "token"}}
_COAL_G_PER_KWH = 2310 * 0.45359237


def sunny_day(moment):
    """150 g/kWh at noon UTC and 450 at midnight, constant within each hour."""
    return round(300 + 150 * math.cos(moment.hour * math.pi / 12))


@dataclass
class Answer:
    status: int
    body: object = b""
    headers: dict = field(default_factory=dict)


@dataclass
class Request:
    path: str
    query: dict
    headers: dict
    """With lower-case names."""


class Loopback:
    """An HTTP server on a thread of its own. `respond` turns a Request into an Answer."""

    def __init__(self, respond=None):
        self.respond = respond or self.respond
        self.requests = []
        self.fault = None
        """An Answer, or a function of the Request that gives one or None."""
        self.open = threading.Event()
        """Clear it to make requests hang."""
        self.open.set()
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self.server.handle_error = lambda *_: None  # A client that hangs up is part of the tests.
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.open.set()
        self.server.shutdown()
        self.server.server_close()

    def _handler(outer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                url, form = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
                headers = {name.lower(): value for name, value in self.headers.items()}
                request = Request(url.path, dict(parse_qsl(url.query) + parse_qsl(form.decode())), headers)
                outer.requests.append(request)
                outer.open.wait()
                answer = (outer.fault(request) if callable(outer.fault) else outer.fault) or outer.respond(request)
                body = answer.body if isinstance(answer.body, bytes) else json.dumps(answer.body).encode()
                self.send_response(answer.status)
                for name, value in ({"Content-Length": len(body)} | answer.headers).items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        return Handler


class Providers(Loopback):
    def __init__(self, clock=lambda: datetime.now(UTC)):
        super().__init__()
        self.clock = clock
        self.intensity = sunny_day
        self.hours = 48
        self.edit = lambda body: body
        """Changes a good forecast before it is sent."""
        self.late_hours, self.most_rows = 30, 5000
        """How old the EIA's latest hour is, and how many rows one of its pages has."""

    def source(self, kind, **fields):
        """A value for `spec.carbon`."""
        return {kind: (_EIA if kind == "eia" else SOURCES[kind]) | fields | {"url": self.url}}

    def points(self, minutes, start=None, end=None):
        start = (start or self.clock()).astimezone(UTC).replace(minute=0, second=0, microsecond=0)
        count = (end - start) // timedelta(minutes=minutes) if end else self.hours * 60 // minutes
        moments = (start + timedelta(minutes=minutes * step) for step in range(count))
        return [(moment, self.intensity(moment)) for moment in moments]

    def span(self, request, keys=("start", "end")):
        """The past period that a request asks for, if it does."""
        return [datetime.fromisoformat(request.query[key]) for key in keys if key in request.query]

    def emissions_data(self):
        """The points of the Carbon Aware SDK, and of Azure's exporter."""
        return [
            {"location": "CAISO_NORTH", "timestamp": moment.isoformat(), "duration": 5, "value": value}
            for moment, value in self.points(5)
        ]

    def respond(self, request):
        if request.path == "/login":
            login = base64.b64encode(f"{USERNAME}:{PASSWORD}".encode()).decode()
            known = request.headers.get("authorization") == f"Basic {login}"
            return Answer(200, {"token": SESSION}) if known else Answer(403, b"<html>Forbidden</html>")
        routes = {
            r"/v4/carbon-intensity/(?:forecast|past-range|history)": self._electricity_maps,
            r"/v3/(?:forecast|historical)": self._watttime,
            r"/intensity/([-\dT:]+Z)/(fw48h|[-\dT:]+Z)": self._neso,
            r"/regional/intensity/([-\dT:]+Z)/(fw48h|[-\dT:]+Z)/(regionid|postcode)/(\w+)": self._neso,
            r"/v2/electricity/rto/fuel-type-data/data/": self._eia,
            r"/co2eq": self._energy_charts,
            r"/emissions/forecasts/current": self._carbon_aware_sdk,
            r"/emissions/bylocation": self._carbon_aware_sdk_past,
        }
        for pattern, route in routes.items():
            if found := re.fullmatch(pattern, request.path):
                body = route(request, *found.groups())
                return body if isinstance(body, Answer) else Answer(200, self.edit(body))
        return Answer(404, b"Not Found")

    def _electricity_maps(self, request):
        if request.headers.get("auth-token") != TOKEN:
            return Answer(401, {"error": "Invalid auth-token", "message": "The token is not known."})
        last_day = [self.clock() + timedelta(hours=hours) for hours in (-23, 1)] * request.path.endswith("history")
        points = self.points(60, *self.span(request) or last_day)
        rows = [{"carbonIntensity": v, "datetime": f"{t:%Y-%m-%dT%H:%M}:00.000Z"} for t, v in points]
        if last_day:
            return {"zone": request.query["zone"], "history": rows}
        if "start" in request.query:
            return {"zone": request.query["zone"], "data": rows}
        return {
            "zone": request.query["zone"],
            "forecast": rows[: int(request.query.get("horizonHours", 24)) + 1],
            "updatedAt": self.clock().isoformat(),
            "temporalGranularity": "hourly",
        }

    def _watttime(self, request):
        if request.headers.get("authorization") != f"Bearer {SESSION}":
            return Answer(401, b"Jwt is expired")
        points = self.points(5, *self.span(request))
        return {
            "data": [{"point_time": t.isoformat(), "value": v and v / 0.45359237} for t, v in points],
            "meta": {
                "data_point_period_seconds": 300,
                "region": request.query["region"],
                "signal_type": request.query["signal_type"],
                "units": "lbs_co2_per_mwh",
                "warnings": [],
            },
        }

    def _neso(self, _, start, until, kind=None, place=None):
        slots, until = [], None if until == "fw48h" else datetime.fromisoformat(until)
        for moment, value in self.points(30, datetime.fromisoformat(start), until):
            if kind and moment.year > int(start[:4]):
                break
            end = moment + timedelta(minutes=30)
            actual = {} if kind else {"actual": value + 10 if value and end <= self.clock() else None}
            intensity = {"forecast": value, **actual, "index": "moderate"}
            slots.append({"from": f"{moment:%Y-%m-%dT%H:%MZ}", "to": f"{end:%Y-%m-%dT%H:%MZ}", "intensity": intensity})
        region = {"regionid": int(place) if kind == "regionid" else 12, "shortname": "Somewhere", "data": slots}
        return {"data": region if kind else slots}

    def fuel_mix(self, moment):
        """By the EIA's code, the MWh of the hour that begins then."""
        coal = round(90_000 * self.intensity(moment) / _COAL_G_PER_KWH)
        return {"COL": coal, "NUC": 90_000 - coal, "BAT": -300}

    def _eia(self, request):
        query, hour = request.query, timedelta(hours=1)
        if query.get("api_key") != TOKEN:
            return Answer(403, {"error": {"code": "API_KEY_INVALID", "message": "An invalid api_key was supplied."}})
        first, last = (moment.replace(tzinfo=UTC) for moment in self.span(request))
        last = min(last, self.clock() - self.late_hours * hour)
        rows = [
            {
                "period": f"{end:%Y-%m-%dT%H}",
                "respondent": "PJM",
                "fueltype": fuel,
                "value": None if mwh is None else str(mwh),
                "value-units": "megawatthours",
            }
            for end in (first + count * hour for count in range((last - first) // hour + 1))
            for fuel, mwh in self.fuel_mix(end - hour).items()
            if query["facets[respondent][]"] == "PJM"
        ]
        page = rows[int(query["offset"]) :][: min(int(query["length"]), self.most_rows)]
        return {"response": {"total": str(len(rows)), "data": page}, "request": {"params": query}}

    def _energy_charts(self, request):
        points, now = self.points(15, *self.span(request) or [self.clock() - timedelta(hours=2)]), self.clock()
        return {
            "unix_seconds": [int(moment.timestamp()) for moment, _ in points],
            "co2eq": [value if moment < now else None for moment, value in points],
            "co2eq_forecast": [None if moment < now else value for moment, value in points],
        }

    def _carbon_aware_sdk(self, request):
        location = request.query["location"]
        return [{"generatedAt": self.clock().isoformat(), "location": location, "forecastData": self.emissions_data()}]

    def _carbon_aware_sdk_past(self, request):
        points = self.points(5, *self.span(request, ("time", "toTime")))
        return [{"location": "CAISO_NORTH", "time": moment.isoformat(), "rating": value} for moment, value in points]
