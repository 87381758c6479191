"""How each carbon provider is asked for its forecast, and for its past."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from cics_engine.model.hours import start_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.providers import CarbonAwareSdk, ElectricityMaps, EnergyCharts, Neso, WattTime
from cics_engine.spec.sources import CarbonSource
from cics_operator.sources import replies
from cics_operator.sources.objects import Objects, SourceError
from cics_operator.sources.web import Reply, Web, basic_auth, bearer_auth, token

_WEB = Web()
# Electricity Maps serves ten days at a time, and NESO fourteen.
PAST_HOURS = 7 * 24


@dataclass(frozen=True)
class Provider:
    title: str
    fetch: Callable[[int], Awaitable[Carbon]]
    """Given the current hour. It raises SourceError."""
    fetch_past: Callable[[range], Awaitable[Carbon]] | None = None
    """Given at most `PAST_HOURS` hours. Where the provider keeps no old forecasts, `forecast` is what it measured."""
    basis: str = ""
    """Whether its figures are average or marginal, and direct or lifecycle. Empty where it does not say."""


def provider_of(source: CarbonSource, objects: Objects) -> Provider | None:
    """None for a source that is not on the web."""
    if maps := source.electricity_maps:
        past = partial(_electricity_maps_past, maps, objects)
        basis = f"average, {maps.emission_factors}"
        return Provider(f"Electricity Maps {maps.zone}", lambda _: _electricity_maps(maps, objects), past, basis)
    if watttime := source.watt_time:
        past = partial(_watttime, watttime, objects)
        basis = "marginal, direct" if watttime.signal == "co2_moer" else "average, direct"
        return Provider(f"WattTime {watttime.region}", lambda _: _watttime(watttime, objects), past, basis)
    if neso := source.neso:
        place = f"region {neso.region_id}" if neso.region_id else neso.postcode or "Great Britain"
        return Provider(
            f"NESO {place}",
            fetch=partial(_neso, neso),
            fetch_past=lambda hours: _neso(neso, hours.start + 1, hours.stop),
            basis="average, direct",
        )
    if charts := source.energy_charts:
        title = f"Energy-Charts.info {charts.country}"
        return Provider(title, lambda _: _energy_charts(charts), partial(_energy_charts, charts), basis="average")
    if sdk := source.carbon_aware_sdk:
        past = partial(_carbon_aware_sdk_past, sdk, objects)
        return Provider(f"Carbon Aware SDK {sdk.location}", lambda _: _carbon_aware_sdk(sdk, objects), past)
    return None


def _span(hours: range, start: str = "start", end: str = "end") -> dict[str, str]:
    return {start: f"{start_of(hours.start):%Y-%m-%dT%H:%MZ}", end: f"{start_of(hours.stop):%Y-%m-%dT%H:%MZ}"}


def _electricity_maps_query(spec: ElectricityMaps) -> dict[str, str]:
    # Without disableCallerLookup, a zone that it cannot resolve is replaced by the one of the caller's address.
    query = {"zone": spec.zone, "disableCallerLookup": "true"}
    return query if spec.emission_factors == "lifecycle" else query | {"emissionFactorType": spec.emission_factors}


async def _electricity_maps_past(spec: ElectricityMaps, objects: Objects, hours: range) -> Carbon:
    headers = {"auth-token": await token(objects, spec.token_secret)}
    reply = await _get(
        spec.url, "/v4/carbon-intensity/past-range", _electricity_maps_query(spec) | _span(hours), headers
    )
    advice = dict.fromkeys((401, 403), "check the key, and that its plan includes past data")
    return _read(reply, partial(replies.electricity_maps, spec.zone), advice)


async def _electricity_maps(spec: ElectricityMaps, objects: Objects) -> Carbon:
    headers, query = {"auth-token": await token(objects, spec.token_secret)}, _electricity_maps_query(spec)
    path = "/v4/carbon-intensity/forecast"
    reply = await _get(spec.url, path, query | {"horizonHours": "48"}, headers)
    if reply.status in (400, 401, 403) and not _says(reply, "invalid auth-token"):
        # Some plans reach only the default 24 hours.
        reply = await _get(spec.url, path, query, headers)
    refused = "the key's plan has no forecast for this zone" if _says(reply, "unauthorized for") else "check the key"
    advice = {400: "check the zone", 401: refused, 403: refused, 404: "it has no forecast for this zone"}
    return _read(reply, partial(replies.electricity_maps, spec.zone), advice)


async def _watttime(spec: WattTime, objects: Objects, past: range | None = None) -> Carbon:
    """A token lasts 30 minutes and fetches are an hour apart, so each logs in."""
    login = await basic_auth(objects, spec.login_secret)
    query = {"region": spec.region, "signal_type": spec.signal} | (_span(past) if past else {"horizon_hours": "72"})
    for _ in range(2):
        bearer = await _watttime_bearer(spec, login)
        reply = await _get(spec.url, "/v3/historical" if past else "/v3/forecast", query, bearer)
        if reply.status != 401:
            break
    if _says(reply, "invalid scope"):
        raise reply.failure("the account's plan does not cover this region")
    return _read(reply, partial(replies.watttime, spec.region), {400: "check the region and signal"})


async def _watttime_bearer(spec: WattTime, login: Mapping[str, str]) -> dict[str, str]:
    reply = await _get(spec.url, "/login", {}, login)
    if reply.status != 200:
        raise reply.failure("check the user name and password" if reply.status in (401, 403) else "")
    if not (isinstance(reply.body, dict) and isinstance(reply.body.get("token"), str)):
        raise SourceError("the login gave no token")
    return {"Authorization": f"Bearer {reply.body['token']}"}


async def _neso(spec: Neso, hour: int, until_hour: int | None = None) -> Carbon:
    # From the hour before, whose measured value has just come in. At :00 the answer would begin a slot earlier.
    until = "fw48h" if until_hour is None else f"{start_of(until_hour):%Y-%m-%dT%H:%MZ}"
    path = f"/intensity/{start_of(hour - 1):%Y-%m-%dT%H}:01Z/{until}"
    if spec.region_id:
        path = f"/regional{path}/regionid/{spec.region_id}"
    elif spec.postcode:
        path = f"/regional{path}/postcode/{spec.postcode.upper()}"
    advice = {400: "it does not know this postcode; set regionId"} if spec.postcode else {}
    return _read(await _get(spec.url, path, {}), partial(replies.neso, spec.region_id), advice)


async def _energy_charts(spec: EnergyCharts, past: range | None = None) -> Carbon:
    reply = await _get(spec.url, "/co2eq", {"country": spec.country.lower()} | (_span(past) if past else {}))
    return _read(reply, replies.energy_charts, {400: "check the country"})


async def _carbon_aware_sdk(spec: CarbonAwareSdk, objects: Objects) -> Carbon:
    headers = await bearer_auth(objects, spec.bearer_token_secret)
    reply = await _get(spec.url, "/emissions/forecasts/current", {"location": spec.location}, headers)
    advice = {400: "check the location", 501: "its data source cannot forecast"}
    return _read(reply, partial(replies.carbon_aware_sdk, spec.location), advice)


async def _carbon_aware_sdk_past(spec: CarbonAwareSdk, objects: Objects, hours: range) -> Carbon:
    headers = await bearer_auth(objects, spec.bearer_token_secret)
    query = {"location": spec.location} | _span(hours, "time", "toTime")
    reply = await _get(spec.url, "/emissions/bylocation", query, headers)
    return _read(reply, replies.carbon_aware_sdk_past, {400: "check the location"})


async def _get(base: str, path: str, query: Mapping[str, str], headers: Mapping[str, str] | None = None) -> Reply:
    return await _WEB.request(base.rstrip("/") + path, query=query, headers=headers)


def _says(reply: Reply, words: str) -> bool:
    return isinstance(reply.body, dict) and words in f"{reply.body.get('error')} {reply.body.get('message')}".lower()


def _read(reply: Reply, reader: Callable[[Any], Carbon], advice: Mapping[int, str]) -> Carbon:
    if reply.status != 200:
        raise reply.failure(advice.get(reply.status, ""))
    return replies.read_reply(reader, reply.body)
