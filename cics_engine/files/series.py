"""Files with one series: the load of services, and the price of electricity."""

from cics_engine.files.columns import CORES, PRICE, Column
from cics_engine.files.numbers import read_numbers
from cics_engine.files.text import Source
from cics_engine.files.timeline import Timeline
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.files import ReadOptions

_SERVICE = Column("service", "cpu cpus cores gpu gpus inflexibleusage", CORES)
_PRICE = Column("price", "dayaheadprice spotprice tariff", PRICE)


def read_service(source: Source, options: ReadOptions | None = None) -> Hourly:
    """Inflexible load in cores or GPUs. Gaps stay NaN."""
    timeline = Timeline.read(source, options, [_SERVICE])
    column = timeline.only_column(_SERVICE)
    return _with_values(timeline, column, timeline.load(column, _SERVICE, timeline.table.options.unit))


def read_price(source: Source, options: ReadOptions | None = None) -> Hourly:
    """The price of a kWh, which may be negative. One row may stand for up to a day."""
    timeline = Timeline.read(source, options, [_PRICE])
    column = timeline.only_column(_PRICE)
    points = timeline.points(column, read_numbers(timeline.table, column, PRICE, timeline.table.options.unit))
    return _with_values(timeline, column, timeline.hourly(column, *points, longest_step_s=24 * HOUR_S))


def _with_values(timeline: Timeline, column: int, series: Hourly) -> Hourly:
    if not series:
        raise timeline.table.error(f"column {timeline.table.listed([column])} has no values")
    return series
