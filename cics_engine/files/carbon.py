"""Carbon files: our own two layouts, and the downloads of Electricity Maps, NESO and WattTime."""

import re
from pathlib import Path

import numpy as np

from cics_engine.files.columns import INTENSITY, Column, name_key
from cics_engine.files.numbers import read_numbers, stated_unit
from cics_engine.files.points import credible_intensity
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import Source, memory_for, name_of
from cics_engine.files.timeline import Timeline
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.files import ReadOptions

_CARBON = Column("carbon", "intensity co2 co2eq", INTENSITY)
_ACTUAL = Column(
    "actual",
    "actuals measured actualcarbon carbonactual actualcarbonintensity carbonintensityactual intensityactual",
    INTENSITY,
)
FORECAST = Column(
    "forecast",
    "forecastcarbon carbonforecast co2eqforecast forecastcarbonintensity carbonintensityforecast intensityforecast",
    INTENSITY,
)
COLUMNS = (_CARBON, _ACTUAL, FORECAST)
# No grid stays this low in g/kWh, and every grid does in kg/kWh.
_LIKELY_KG = 2.0
# Few grids stay this high in g/kWh, and many do in lb/MWh.
_LIKELY_LB = 1000.0


def read_carbon(source: Source, options: ReadOptions | None = None) -> Carbon:
    """`forecast` always has values. `actual` is empty unless a column is called so; alone, that column is both."""
    with memory_for(source):
        return _carbon(Timeline.read(source, options, COLUMNS))


def _carbon(timeline: Timeline) -> Carbon:
    table = timeline.table
    named = table.options.columns
    is_one_series = (table.options.column or _CARBON.name in named) and _ACTUAL.name not in named
    if is_one_series:
        actual = forecast = None
    else:
        actual, forecast = table.find(_ACTUAL), table.find(FORECAST)
    if actual is None and forecast is None:
        forecast = timeline.only_column(_CARBON, _intensities(timeline))
    elif actual is None:
        actual = table.find(_CARBON)
    elif forecast is None:
        forecast = table.find(_CARBON)
    if forecast == actual:
        # An option has said that the one series was measured.
        forecast = None
    measured, expected = (Hourly() if index is None else _series(timeline, index) for index in (actual, forecast))
    if not measured and not expected:
        titles = table.listed(index for index in (actual, forecast) if index is not None)
        raise table.error(f"no usable intensity is in {titles}: the values are all missing, zero or out of range")
    if not is_one_series and (actual is None or forecast is None):
        table.doubt_absence(FORECAST, "forecast|predict|dayahead")
        table.doubt_absence(_ACTUAL, "actual|measured|observed")
    timeline.tell()
    return Carbon(forecast=expected or measured, actual=measured, title=Path(name_of(table.source)).name)


def _intensities(timeline: Timeline) -> list[int]:
    """Of Electricity Maps' two, the life-cycle one, which its API gives by default too."""
    table = timeline.table
    keys = {index: name_key(table.titles[index]) for index in timeline.numeric_columns()}
    found = [index for index, key in keys.items() if re.search("intensity|co2|moer", key) and "version" not in key]
    whole = [index for index in found if re.search("lca$|lifecycle", keys[index])]
    return whole if len(found) == 2 and len(whole) == 1 else found


def read_intensities(table: Table, column: int) -> Floats:
    """A column of carbon intensities in g/kWh, whatever unit the file or the options state."""
    unit = table.options.unit or stated_unit(table, column, INTENSITY) or _watttime_unit(table, column)
    values = read_numbers(table, column, INTENSITY, unit)
    if unit is None and 0 < np.nanmax(values, initial=0) < _LIKELY_KG:
        fix = table.remedy("unit", "kg/kWh", "g/kWh", "lb/kWh")
        raise table.error(f"column {quoted(table.titles[column])} stays under {_LIKELY_KG:g} and names no unit; {fix}")
    usual = float(np.median(values[values > 0])) if (values > 0).any() else _LIKELY_KG
    if not table.options.unit and not _LIKELY_KG <= usual <= _LIKELY_LB:
        fix = table.remedy("unit", *(("lb/MWh", "g/kWh") if usual > _LIKELY_LB else ("kg/kWh", "g/kWh", "lb/kWh")))
        table.note(f"{quoted(table.titles[column])} is read as about {usual:.4g} g/kWh; if that is wrong, {fix}")
    return values


def _series(timeline: Timeline, column: int) -> Hourly:
    times_s, values = timeline.points(column, read_intensities(timeline.table, column))
    return timeline.hourly(column, times_s, credible_intensity(times_s, values))


def _watttime_unit(table: Table, column: int) -> str | None:
    """WattTime's files are in pounds and do not say so. Their name or a model's version tells them from copies."""
    own, keys = name_key(table.titles[column]), set(map(name_key, table.titles))
    if own != "moer" and not (own == "value" and "pointtime" in keys):
        return None
    if "moerversion" in keys or re.search("co2_[ma]oer", name_of(table.source), re.IGNORECASE):
        return "lb/MWh"
    raise table.error(f"looks like WattTime's export, which names no unit; {table.remedy('unit', 'lb/MWh', 'g/kWh')}")
