"""How each carbon provider is asked for its forecast, and for its past."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

from cics_engine.model.hours import Hourly, hour_of, start_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.providers import CarbonAwareSdk, ElectricityMaps, EnergyCharts, Neso, WattTime
from cics_engine.spec.sources import CarbonSource
from cics_operator.sources import _eia, replies
from cics_operator.sources._past import in_parts, joined
from cics_operator.sources._reading import NoForecastError, get, read, span, usable
from cics_operator.sources.objects import Objects, SourceError
from cics_operator.sources.web import Reply, basic_auth, bearer_auth, token

# Electricity Maps serves ten days at a time, and NESO fourteen.
PAST_HOURS = 7 * 24


@dataclass(frozen=True)
class Provider:
    title: str
    fetch: Callable[[int], Awaitable[Carbon]]
    """Given the current hour. It raises SourceError, and NoForecastError where measurements may be had instead."""
    fetch_past: Callable[[range], Awaitable[Carbon]] | None = None
    """Given at most `past_hours` hours. Where the provider keeps no old forecasts, `forecast` is what it measured."""
    basis: str = ""
    """Whether its figures are average or marginal, and direct or lifecycle. Empty where it does not say."""
    past_hours: int = PAST_HOURS
    fetch_latest: Callable[[], Awaitable[Carbon]] | None = None
    """What it has measured lately, where a plan without forecasts has no `fetch_past` either."""
    lag_hours: int | None = None
    """For one that never has a forecast, how late its measurements are taken to come."""

    @property
    def has_forecasts(self) -> bool:
        return self.lag_hours is None

    async def past(self, hours: range, longest_wait_s: float = 0.0) -> Carbon:
        """Any number of past hours. A pause of at most `longest_wait_s` that the provider asks for is sat out."""
        if self.fetch_past is None:
            raise SourceError("it keeps no history")
        return joined(await in_parts(self.fetch_past, hours, self.past_hours, longest_wait_s))

    async def measurements(self, hours: range) -> Hourly:
        """What it has measured in these hours, and so far in the one after them, as far as the account may read."""
        carbon = await (self.fetch_latest() if self.fetch_latest else self.past(hours))
        return (carbon.actual or carbon.forecast).within(range(hours.start, hours.stop + 1))


def provider_of(source: CarbonSource, objects: Objects) -> Provider | None:
    """None for a source that is not on the web."""
    if maps := source.electricity_maps:
        return Provider(
            f"Electricity Maps {maps.zone}",
            fetch=lambda _: _electricity_maps(maps, objects),
            fetch_past=partial(_electricity_maps_past, maps, objects),
            basis=f"average, {maps.emission_factors}",
            fetch_latest=partial(_electricity_maps_past, maps, objects),
        )
    if watttime := source.watt_time:
        past = partial(_watttime, watttime, objects)
        basis = "marginal, direct" if watttime.signal == "co2_moer" else "average, direct"
        return Provider(f"WattTime {watttime.region}", lambda _: _watttime(watttime, objects), past, basis)
    if neso := source.neso:
        place = f"region {neso.region_id}" if neso.region_id else neso.postcode or "Great Britain"
        return Provider(
            f"NESO {place}",
            fetch=partial(_neso, neso),
            fetch_past=partial(_neso_past, neso),
            basis="average, direct",
        )
    if charts := source.energy_charts:
        return Provider(
            f"Energy-Charts.info {charts.country}",
            fetch=lambda _: _energy_charts(charts),
            fetch_past=partial(_energy_charts, charts),
            basis="average",
            # It allows few requests, so a whole export is one.
            past_hours=400 * 24,
        )
    if eia := source.eia:
        return Provider(
            f"EIA {eia.balancing_authority}",
            fetch=_no_forecast,
            fetch_past=partial(_eia.measured, eia, objects),
            basis="average, direct, without imports",
            past_hours=6 * PAST_HOURS,
            lag_hours=_eia.LAG_HOURS,
        )
    if sdk := source.carbon_aware_sdk:
        past = partial(_carbon_aware_sdk_past, sdk, objects)
        return Provider(f"Carbon Aware SDK {sdk.location}", lambda _: _carbon_aware_sdk(sdk, objects), past)
    return None


async def _no_forecast(_: int) -> Carbon:
    raise NoForecastError("it has no forecast, and carbon.ownForecast is false")


def _electricity_maps_query(spec: ElectricityMaps) -> dict[str, str]:
    # Without disableCallerLookup, a zone that it cannot resolve is replaced by the one of the caller's address.
    query = {"zone": spec.zone, "disableCallerLookup": "true"}
    return query if spec.emission_factors == "lifecycle" else query | {"emissionFactorType": spec.emission_factors}


async def _electricity_maps_past(spec: ElectricityMaps, objects: Objects, hours: range | None = None) -> Carbon:
    """Without `hours` it is the last day, which the free plan has too."""
    headers = {"auth-token": await token(objects, spec.token_secret)}
    path, query = ("past-range", span(hours)) if hours else ("history", {})
    reply = await get(spec.url, f"/v4/carbon-intensity/{path}", _electricity_maps_query(spec) | query, headers)
    advice = dict.fromkeys((401, 403), "check the key, and that its plan includes past data for this zone")
    return _read(reply, partial(replies.electricity_maps, spec.zone), advice)


async def _electricity_maps(spec: ElectricityMaps, objects: Objects) -> Carbon:
    headers, query = {"auth-token": await token(objects, spec.token_secret)}, _electricity_maps_query(spec)
    path = "/v4/carbon-intensity/forecast"
    reply = await get(spec.url, path, query | {"horizonHours": "48"}, headers)
    if reply.status in (400, 401, 403) and not _says(reply, "invalid auth-token"):
        # Some plans reach only the default 24 hours.
        reply = await get(spec.url, path, query, headers)
    refused = "the key's plan has no forecast for this zone" if _says(reply, "unauthorized for") else "check the key"
    advice = {400: "check the zone", 401: refused, 403: refused, 404: "it has no forecast for this zone"}
    if reply.status in (401, 403, 404) and not _says(reply, "invalid auth-token"):
        raise NoForecastError(str(reply.failure(advice[reply.status])))
    return _read(reply, partial(replies.electricity_maps, spec.zone), advice)


async def _watttime(spec: WattTime, objects: Objects, past: range | None = None) -> Carbon:
    """A token lasts 30 minutes and fetches are an hour apart, so each logs in."""
    login = await basic_auth(objects, spec.login_secret)
    query = {"region": spec.region, "signal_type": spec.signal} | (span(past) if past else {"horizon_hours": "72"})
    for _ in range(2):
        bearer = await _watttime_bearer(spec, login)
        reply = await get(spec.url, "/v3/historical" if past else "/v3/forecast", query, bearer)
        if reply.status != 401:
            break
    if _says(reply, "invalid scope"):
        raise NoForecastError(str(reply.failure("the account's plan does not cover this region")))
    return _read(reply, partial(replies.watttime, spec.region), {400: "check the region and signal"})


async def _watttime_bearer(spec: WattTime, login: Mapping[str, str]) -> dict[str, str]:
    reply = await get(spec.url, "/login", {}, login)
    if reply.status != 200:
        raise reply.failure("check the user name and password" if reply.status in (401, 403) else "")
    if not (isinstance(reply.body, dict) and isinstance(reply.body.get("token"), str)):
        raise SourceError("the login gave no token")
    return {"Authorization": f"Bearer {reply.body['token']}"}


async def _neso(spec: Neso, hour: int) -> Carbon:
    # From the hour before, whose measured value has just come in.
    first, *others = _neso_spans(spec, range(hour - 1, hour + 47))
    parts = [await _neso_from(spec, first.start, "fw48h")]
    for hours in others:
        with suppress(SourceError):
            parts.append(await _neso_from(spec, hours.start, "fw48h"))
    return joined(parts)


async def _neso_past(spec: Neso, hours: range) -> Carbon:
    return joined([await _neso_from(spec, part.start, span(part)["end"]) for part in _neso_spans(spec, hours)])


def _neso_spans(spec: Neso, hours: range) -> list[range]:
    """The hours of each request. A regional answer stops at the end of the year in which it begins."""
    new_year = hour_of(datetime(start_of(hours.start).year + 1, 1, 1, tzinfo=UTC))
    if new_year in hours and (spec.region_id or spec.postcode):
        return [range(hours.start, new_year), range(new_year, hours.stop)]
    return [hours]


async def _neso_from(spec: Neso, hour: int, until: str) -> Carbon:
    # At :00 the answer would begin a slot earlier.
    path = f"/intensity/{start_of(hour):%Y-%m-%dT%H}:01Z/{until}"
    if spec.region_id:
        path = f"/regional{path}/regionid/{spec.region_id}"
    elif spec.postcode:
        path = f"/regional{path}/postcode/{spec.postcode.upper()}"
    advice = {400: "it does not know this postcode; set regionId"} if spec.postcode else {}
    return _read(await get(spec.url, path, {}), partial(replies.neso, spec.region_id), advice)


async def _energy_charts(spec: EnergyCharts, past: range | None = None) -> Carbon:
    reply = await get(spec.url, "/co2eq", {"country": spec.country.lower()} | (span(past) if past else {}))
    return _read(reply, replies.energy_charts, {400: "check the country"})


async def _carbon_aware_sdk(spec: CarbonAwareSdk, objects: Objects) -> Carbon:
    headers = await bearer_auth(objects, spec.bearer_token_secret)
    reply = await get(spec.url, "/emissions/forecasts/current", {"location": spec.location}, headers)
    advice = {400: "check the location", 501: "its data source cannot forecast"}
    return _read(reply, partial(replies.carbon_aware_sdk, spec.location), advice)


async def _carbon_aware_sdk_past(spec: CarbonAwareSdk, objects: Objects, hours: range) -> Carbon:
    headers = await bearer_auth(objects, spec.bearer_token_secret)
    query = {"location": spec.location} | span(hours, "time", "toTime")
    reply = await get(spec.url, "/emissions/bylocation", query, headers)
    return _read(reply, replies.carbon_aware_sdk_past, {400: "check the location"})


def _says(reply: Reply, words: str) -> bool:
    return isinstance(reply.body, dict) and words in f"{reply.body.get('error')} {reply.body.get('message')}".lower()


def _read(reply: Reply, reader: Callable[[Any], Carbon], advice: Mapping[int, str]) -> Carbon:
    return usable(read(reply, reader, advice))
