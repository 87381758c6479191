"""The chart of one power limit."""

from datetime import datetime, tzinfo

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cics_engine.model._power import LimitOutcome
from cics_engine.report.drawing import BATCH, INK, LIMIT, LOSS, figure

_WIDTH, _HEIGHT = 380, 190
_UNITS = ("MW", 1e6), ("kW", 1e3)


def limit_chart(outcome: LimitOutcome, zone: tzinfo) -> Figure:
    """The limit as a line over its time, the power as an area, and what would have run as a thin line."""
    limit, drawn = outcome.limit, figure(_WIDTH, _HEIGHT)
    axes = drawn.subplots()
    highest = max(limit.watts, outcome.watts.max(), outcome.unlimited_watts.max())
    unit, watts_in_unit = next((each for each in _UNITS if highest >= 2 * each[1]), ("W", 1.0))
    colour = LOSS if outcome.is_met is False else BATCH
    axes.stairs(outcome.watts / watts_in_unit, outcome.edges_s, fill=True, color=colour, alpha=0.55, lw=0)
    axes.stairs(outcome.unlimited_watts / watts_in_unit, outcome.edges_s, baseline=None, color=INK, lw=1.1)
    axes.plot([limit.start_s, limit.end_s], [limit.watts / watts_in_unit] * 2, color=LIMIT, lw=2.2)
    axes.set_title(f"From {datetime.fromtimestamp(limit.start_s, zone):%a %d %b %Y}, {unit}")
    axes.set_ylim(0, 1.08 * highest / watts_in_unit)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 2.5, 5, 10)))
    ends_s = limit.start_s, limit.end_s
    axes.set_xticks(ends_s, [f"{datetime.fromtimestamp(at_s, zone):%H:%M}" for at_s in ends_s])
    axes.grid(axis="x")
    drawn.subplots_adjust(left=48 / _WIDTH, bottom=22 / _HEIGHT, right=1 - 22 / _WIDTH, top=1 - 22 / _HEIGHT)
    return drawn
