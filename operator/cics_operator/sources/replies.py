"""From each provider's JSON to hourly g/kWh, trusting no value."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cics_engine.files.columns import INTENSITY
from cics_engine.files.points import credible_intensity, hourly_means
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon
from cics_operator.sources._reading import number, read_body, same_place, seconds, usable
from cics_operator.sources.objects import SourceError

# An export may ask for a year at once.
_NEAR_S = 400 * 24 * HOUR_S


def read_reply(reader: Callable[[Any], Carbon], body: Any) -> Carbon:
    return usable(read_body(reader, body))


def electricity_maps(zone: str, body: Any) -> Carbon:
    same_place(zone, body["zone"])
    rows = body[next((key for key in ("forecast", "history") if key in body), "data")]
    marks = [body.get("_disclaimer"), *(part.get("estimationMethod") for part in (body, *rows))]
    if any("SANDBOX" in str(mark).upper() for mark in marks):
        raise SourceError("the key is a sandbox key, whose data is made up")
    return Carbon(_hourly((row["datetime"], row.get("carbonIntensity")) for row in rows))


def watttime(region: str, body: Any) -> Carbon:
    same_place(region, body["meta"]["region"])
    factor = INTENSITY.factor(body["meta"]["units"])
    if factor is None:
        raise SourceError("the answer's unit is not a mass of CO2 for an amount of energy")
    return Carbon(_hourly(((row["point_time"], row.get("value")) for row in body["data"]), factor))


def neso(region_id: int | None, body: Any) -> Carbon:
    slots = body["data"]
    # A regional answer wraps its slots in an object, which is documented as the one item of a list.
    region = slots if isinstance(slots, dict) else slots[0] if slots and "data" in slots[0] else None
    if region_id is not None and slots:
        same_place(f"region {region_id}", f"region {region and region['regionid']}")
    slots = region["data"] if region else slots
    forecast, actual = (
        _hourly((slot["from"], (slot.get("intensity") or {}).get(kind)) for slot in slots)
        for kind in ("forecast", "actual")
    )
    return Carbon(forecast, actual)


def energy_charts(body: Any) -> Carbon:
    """It withdraws a forecast once the slot is measured, so the measurement stands in for it."""
    times = body["unix_seconds"]
    measured, expected = (body.get(key) or [None] * len(times) for key in ("co2eq", "co2eq_forecast"))
    best = [value if number(value) > 0 else other for value, other in zip(measured, expected, strict=True)]
    return Carbon(_hourly(zip(times, best, strict=True)), _hourly(zip(times, measured, strict=True)))


def carbon_aware_sdk(location: str, body: Any) -> Carbon:
    same_place(location, body[0]["location"])
    return emissions_data(body[0]["forecastData"])


def carbon_aware_sdk_past(points: Any) -> Carbon:
    return Carbon(_hourly((point["time"], point.get("rating")) for point in points))


def emissions_data(points: Any) -> Carbon:
    """The Carbon Aware SDK's points, which Azure's exporter copies."""
    if len({point.get("location") for point in points}) > 1:
        raise SourceError("the answer mixes several grids")
    return Carbon(_hourly((point["timestamp"], point.get("value")) for point in points))


def _hourly(points: Iterable[tuple[Any, Any]], factor: float = 1.0) -> Hourly:
    by_time = {seconds(time): number(value) for time, value in points}
    if not by_time:
        return Hourly()
    times_s, values = np.array(sorted(by_time.items())).T
    # A placeholder time, such as the year 1, would otherwise stretch the series over centuries.
    near = np.abs(times_s - times_s[len(times_s) // 2]) < _NEAR_S
    return hourly_means(times_s[near], credible_intensity(times_s[near], values[near] * factor))
