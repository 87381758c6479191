"""The carbon intensity of a US balancing authority, from the hourly fuel mix that the EIA publishes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cics_engine.files.columns import LB_PER_MWH
from cics_engine.files.points import trimmed
from cics_engine.forecast._usual import usual
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, Hourly, start_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.providers import Eia
from cics_operator.sources import _reading
from cics_operator.sources.objects import Objects, SourceError
from cics_operator.sources.web import token

LAG_HOURS = 48
"""How old its latest hour is taken to be in a backtest. It comes about a day late, and a day at a time."""
_PATH = "/v2/electricity/rto/fuel-type-data/data/"
_PAGE_ROWS = 5000
_ADVICE = {400: "check the balancing authority", 401: "check the key", 403: "check the key"}
# The means of US plants in 2023, from the EIA's answer to "How much carbon dioxide is produced per kilowatthour of
# U.S. electricity generation?"
_LB_PER_MWH = {"COL": 2310, "NG": 960, "OIL": 2460} | dict.fromkeys(
    ("NUC", "WAT", "GEO", "SUN", "SNB", "WND", "WNB"), 0
)
# The mean of all plants, for fuels that are called other or unknown.
_OTHER_LB_PER_MWH = 810
# What storage gives back was counted in the hour in which it was generated.
_STORAGE = ("BAT", "PS", "OES", "UES")
# Fuels are reported one by one, and an hour that lacks its coal would pass for the cleanest of the day.
_MOST_MISSING = 0.05
# The hours before those asked for show which fuels to expect.
_EARLIER_HOURS = 7 * 24


async def measured(spec: Eia, objects: Objects, hours: range) -> Carbon:
    """The intensity in those of these hours that the EIA has. It is both `actual` and `forecast`."""
    read = range(hours.start - _EARLIER_HOURS, hours.stop)
    # The key travels in the URL, so no request may be logged or shown.
    query = {
        "api_key": await token(objects, spec.key_secret),
        "frequency": "hourly",
        "data[]": "value",
        "facets[respondent][]": spec.balancing_authority.upper(),
        # A period is named after its end.
        "start": f"{start_of(read.start + 1):%Y-%m-%dT%H}",
        "end": f"{start_of(hours.stop):%Y-%m-%dT%H}",
        # Without a full order, a row could be on two pages or on none.
        "sort[0][column]": "period",
        "sort[0][direction]": "asc",
        "sort[1][column]": "fueltype",
        "sort[1][direction]": "asc",
        "length": str(_PAGE_ROWS),
    }
    rows: list[Any] = []
    for _ in range(_reading.MOST_PAGES):
        reply = await _reading.get(spec.url, _PATH, query | {"offset": str(len(rows))})
        page, total = _reading.read(reply, _page, _ADVICE)
        rows += page
        if not page or len(rows) >= total:
            break
    else:
        raise SourceError(_reading.TOO_MANY_PAGES)
    intensity = trimmed(_reading.parsed(lambda: _intensity(_generation(spec, rows, read), read)).within(hours))
    if not intensity:
        raise _reading.EmptyError("it has no fuel mix for these days; check the balancing authority")
    return Carbon(intensity, intensity)


def _page(body: Any) -> tuple[list[Any], int]:
    """Its rows, and the number of rows on all pages."""
    return list(body["response"]["data"]), int(body["response"]["total"])


def _generation(spec: Eia, rows: Sequence[Any], hours: range) -> dict[str, Floats]:
    """By fuel, the MWh in each hour, NaN where none is reported. An idle plant's own use counts as 0."""
    by_fuel: dict[str, Floats] = {}
    for row in rows:
        _reading.same_place(spec.balancing_authority, row["respondent"])
        hour = int(_reading.seconds(row["period"]) // HOUR_S) - 1
        if hour in hours and row["fueltype"] not in _STORAGE:
            if row["fueltype"] not in by_fuel:
                by_fuel[row["fueltype"]] = np.full(len(hours), np.nan)
            by_fuel[row["fueltype"]][hour - hours.start] = np.maximum(_reading.number(row.get("value")), 0.0)
    return by_fuel


def _intensity(by_fuel: dict[str, Floats], hours: range) -> Hourly:
    """The mean of the fuels' factors, weighted by generation. It is unknown in an hour whose mix is incomplete."""
    generated, pounds, missing = np.zeros((3, len(hours)))
    for fuel, mwh in by_fuel.items():
        generated += np.nan_to_num(mwh)
        pounds += np.nan_to_num(mwh) * _LB_PER_MWH.get(fuel, _OTHER_LB_PER_MWH)
        missing += np.where(np.isnan(mwh), _usual_so_far(mwh), 0.0)
    is_whole = (generated > 0) & (missing <= _MOST_MISSING * generated)
    grams = np.divide(pounds * LB_PER_MWH, generated, out=np.full(len(hours), np.nan), where=is_whole)
    return Hourly(hours.start, grams)


def _usual_so_far(mwh: Floats) -> Floats:
    """For each hour, the mean of what was reported at its time of day on the days before.

    So solar power is not missed at night, and a fuel that is no longer reported is given up in the end.
    """
    whole_days = np.pad(np.nan_to_num(mwh), (0, -len(mwh) % 24))
    return np.nan_to_num(usual(whole_days, 0, weekday_weight=0.0))[: len(mwh)]
