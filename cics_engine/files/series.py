"""Files with one series: the load of services, and the price of electricity."""

import numpy as np

from cics_engine.files._sizes import resource_column
from cics_engine.files.columns import CORES, PRICE, Column
from cics_engine.files.numbers import names_unit, read_numbers
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import Source, memory_for
from cics_engine.files.timeline import Timeline
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.costs import Costs
from cics_engine.spec.files import ReadOptions

_SERVICE = Column("service", "cpu cpus cores gpu gpus inflexibleusage", CORES)
_PRICE = Column("price", "dayaheadprice spotprice tariff settlementpointprice rrp lmp lbmp marketprice", PRICE)
# In dollars or euros, a usual price of a kWh lies between these.
_USUAL_PRICES = (0.002, 2.0)


def read_service(source: Source, options: ReadOptions | None = None, *, resource: str | None = None) -> Hourly:
    """Inflexible load in cores or GPUs. Gaps stay NaN. A column of another resource than `resource` is not taken."""
    with memory_for(source):
        timeline = Timeline.read(source, options, [_SERVICE], "service")
        table = timeline.table
        named = table.options.column or _SERVICE.name in table.options.columns
        column = None if named else resource_column(table, resource, _SERVICE)
        column = timeline.only_column(_SERVICE) if column is None else column
        return _with_values(timeline, column, timeline.load(column, _SERVICE, table.options.unit))


def read_price(source: Source, options: ReadOptions | None = None, *, costs: Costs | None = None) -> Hourly:
    """The price of a kWh, which may be negative. One row may stand for up to a day.

    `costs` show the currency's scale. With them, prices that name no unit and are too high for a kWh are refused.
    """
    with memory_for(source):
        timeline = Timeline.read(source, options, [_PRICE], "price")
        column = timeline.only_column(_PRICE)
        prices = read_numbers(timeline.table, column, PRICE, timeline.table.options.unit)
        _check_prices(timeline.table, column, prices, costs)
        hourly = timeline.hourly(column, *timeline.points(column, prices), longest_step_s=24 * HOUR_S)
        return _with_values(timeline, column, hourly)


def _check_prices(table: Table, column: int, prices: Floats, costs: Costs | None) -> None:
    known = np.abs(prices[np.isfinite(prices) & (prices != 0)])
    usual = float(np.median(known)) if len(known) else _USUAL_PRICES[0]
    scale = max(1.0, costs.carbon_per_tonne / Costs().carbon_per_tonne) if costs else 1.0
    if _USUAL_PRICES[0] <= usual <= _USUAL_PRICES[1] * scale or table.options.unit:
        return
    fix = table.remedy("unit", "/MWh", "ct/kWh", "/kWh")
    doubt = f"column {quoted(table.titles[column])} would make a kWh cost about {usual:.3g}"
    if costs and usual > _USUAL_PRICES[0] and not names_unit(table, column, PRICE):
        raise table.error(f"{doubt}, and names no unit; {fix}")
    table.note(f"{doubt}; if that is wrong, {fix}")


def _with_values(timeline: Timeline, column: int, series: Hourly) -> Hourly:
    if not series:
        raise timeline.table.error(f"column {timeline.table.listed([column])} has no values")
    timeline.tell()
    return series
