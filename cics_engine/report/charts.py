"""The page's charts. None of them draws a user's text."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.steps import TradeOff
from cics_engine.model.arrays import Floats
from cics_engine.report.drawing import BATCH, CARBON, INK, LIMIT, LOSS, SERVICE, figure
from cics_engine.report.timeline import Timeline
from cics_engine.savings.trial import Trial

WIDE, NARROW = 840, 380
_HEIGHT = 230
_PEER_MARKS = {"threshold": ("s", CARBON), "ladder": ("^", LOSS), "window": ("D", "#9a66d8"), "hindsight": ("*", INK)}
_OWN_MARKS = {"Adaptive": ("o", BATCH), "DayAhead": ("o", LIMIT), "None": ("o", SERVICE)}


def week(timeline: Timeline, unit: str, width: int) -> Figure:
    drawn = figure(width, 400 if width == WIDE else 380)
    load, grid = drawn.subplots(2, sharex=True, height_ratios=(2.3, 1))
    edges, service = np.arange(len(timeline) + 1), _held_on(timeline.service)
    load.fill_between(edges, service, step="post", color=SERVICE, alpha=0.4, lw=0, label="Service")
    total = service + _held_on(timeline.batch)
    load.fill_between(edges, service, total, step="post", color=BATCH, alpha=0.62, lw=0, label="Batch")
    load.step(edges, service + _held_on(timeline.unshaped), where="post", color=INK, lw=1.1, label="Unshaped")
    if np.isfinite(timeline.limit).any():
        load.step(edges, _held_on(timeline.limit), where="post", color=LIMIT, lw=1.3, label="Limit")
    _finish(load, f"Load, {unit}")
    drawn.legend(loc="upper right", ncols=4, borderaxespad=0, handletextpad=0.5, columnspacing=1)

    middles = edges[:-1] + 0.5
    grid.fill_between(middles, timeline.carbon, color=CARBON, alpha=0.15, lw=0)
    grid.plot(middles, timeline.carbon, color=CARBON)
    forecast = np.isfinite(timeline.forecast).any()
    if forecast:
        grid.plot(middles, timeline.forecast, color=CARBON, lw=1, ls=(0, (2, 2)))
    _finish(grid, "Grid carbon, g/kWh" + (" (dotted: forecast)" if forecast else ""), ticks=3)
    _date_ticks(grid, timeline, "%a %d %b" if width == WIDE else "%a", most=8)
    for axes in (load, grid):
        axes.grid(axis="x")
    return _fitted(drawn, top=46)


def mean_day(timeline: Timeline, unit: str) -> Figure:
    drawn = figure(NARROW, _HEIGHT)
    load, grid = drawn.subplots(2, sharex=True, height_ratios=(2, 1))
    batch, unshaped, carbon = (
        _held_on(timeline.mean_day(values)) for values in (timeline.batch, timeline.unshaped, timeline.carbon)
    )
    load.fill_between(range(25), batch, step="post", color=BATCH, alpha=0.62, lw=0)
    load.step(range(25), unshaped, where="post", color=INK)
    _finish(load, f"Batch load, {unit} (line: unshaped)", ticks=3)
    grid.step(range(25), carbon, where="post", color=CARBON)
    _finish(grid, "Grid carbon, g/kWh", ticks=2, from_zero=False)
    _clock_ticks(grid)
    return _fitted(drawn)


def running_total(timeline: Timeline) -> Figure:
    drawn = figure(NARROW, _HEIGHT)
    axes = drawn.subplots()
    whole = np.nansum(timeline.unshaped * timeline.carbon) or 1.0
    edges = np.r_[timeline.day_starts, len(timeline)]
    saved = 100 * np.r_[0.0, timeline.saved.cumsum()][edges] / whole
    colour = BATCH if saved[-1] >= 0 else LOSS
    axes.fill_between(edges, saved, color=colour, alpha=0.15, lw=0)
    axes.plot(edges, saved, color=colour)
    _finish(axes, "Saved so far, % of all batch carbon", from_zero=False)
    _date_ticks(axes, timeline, "%d %b", most=4)
    return _fitted(drawn)


def peaks(timeline: Timeline, capacity: float) -> Figure:
    drawn = figure(NARROW, _HEIGHT)
    axes = drawn.subplots()
    for batch, colour, label in ((timeline.unshaped, INK, "Unshaped"), (timeline.batch, BATCH, "Shaped")):
        daily = 100 * timeline.daily_peaks(batch) / (capacity or 1.0)
        daily = np.sort(daily[np.isfinite(daily)])[::-1]
        axes.plot(np.arange(len(daily) + 1).repeat(2)[1:-1], daily.repeat(2), color=colour, label=label)
    _finish(axes, "Each day's highest hour, % of capacity")
    axes.set_ylim(top=max(105, axes.get_ylim()[1]))
    axes.legend(loc="lower left", ncols=2)
    axes.set_xlabel("Days, highest first")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _fitted(drawn, bottom=42)


def policies(outcomes: Sequence[Outcome], *, by_jobs_held: bool = False) -> Figure:
    """Each policy's saving against its mean wait, or against the share of jobs that it holds."""
    costs = [outcome.held_pct if by_jobs_held else outcome.mean_wait_h for outcome in outcomes]
    drawn = figure(NARROW, 310)
    axes = drawn.subplots()
    for outcome, cost in zip(outcomes, costs, strict=True):
        marker, colour = (_PEER_MARKS | _OWN_MARKS).get(outcome.policy, ("X", INK))
        size = (9 if outcome.best else 4.5) * (1.4 if marker == "*" else 1)
        axes.plot(
            cost,
            outcome.saved_pct,
            marker,
            color=colour,
            ms=size,
            mew=0,
            alpha=1 if outcome.best else 0.4,
            label=outcome.policy if outcome.best else None,
            zorder=4 if outcome.policy in _OWN_MARKS else 3,
            clip_on=False,
        )
    saved = [outcome.saved_pct for outcome in outcomes]
    axes.set_xlim(0, 100 if by_jobs_held else 1.1 * max(1.0, *costs))
    axes.set_ylim(1.1 * min(0.0, *saved), 1.1 * max(1.0, *saved))
    axes.set_xlabel("Jobs held, %" if by_jobs_held else "Mean wait, hours")
    _finish(axes, "Batch carbon saved, %", from_zero=False)
    drawn.legend(loc="lower center", ncols=3, handletextpad=0.2, borderaxespad=0)
    return _fitted(drawn, bottom=86)


def trade_offs(points: Sequence[TradeOff], chosen: float) -> Figure:
    """The saving against the share of jobs held, for some values of `passSmallest`. The `chosen` one is larger."""
    drawn = figure(NARROW, 260)
    axes = drawn.subplots()
    saved = [point.saved_pct for point in points]
    axes.plot([point.held_pct for point in points], saved, color=BATCH, alpha=0.4)
    for point in points:
        place = point.held_pct, point.saved_pct
        axes.plot(*place, "o", color=BATCH, ms=9 if point.pass_smallest == chosen else 5, mew=0, clip_on=False)
        axes.annotate(f"{point.pass_smallest:g}", place, xytext=(3, -14), textcoords="offset points", color=INK)
    axes.set_xlim(0, 100)
    axes.set_ylim(1.1 * min(0.0, *saved), 1.1 * max(1.0, *saved))
    axes.set_xlabel("Jobs held, %")
    _finish(axes, "Batch carbon saved, %", from_zero=False)
    return _fitted(drawn, bottom=42)


def experiment(trial: Trial) -> Figure:
    drawn = figure(NARROW, _HEIGHT)
    axes = drawn.subplots()
    low, mean, high = np.array([(hour.low, hour.mean, hour.high) for hour in trial.hours]).T / 1000
    axes.fill_between(range(25), _held_on(low), _held_on(high), step="post", color=BATCH, alpha=0.25, lw=0)
    axes.step(range(25), _held_on(mean), where="post", color=BATCH)
    axes.axhline(0, color=INK, lw=1)
    _finish(axes, "Shaped less control days, kW (band: 95%)", from_zero=False)
    _clock_ticks(axes)
    return _fitted(drawn)


def _fitted(drawn: Figure, *, top: int = 22, bottom: int = 22) -> Figure:
    """Sets the margins from the labels' lengths. Matplotlib's own layout measures every text, which is slow."""
    width, height = drawn.get_size_inches() * 72
    longest = max(len(_tick_text(tick)) for axes in drawn.axes for tick in axes.get_yticks())
    left, gap = 8 + 7.5 * longest, 34
    panel = (height - top - bottom - gap) / 2
    drawn.subplots_adjust(left / width, bottom / height, 1 - 18 / width, 1 - top / height, hspace=gap / panel)
    return drawn


def _tick_text(value: float) -> str:
    return f"{round(value, 6) + 0.0:,.10g}"


def _held_on(values: Floats) -> Floats:
    """A step chart needs a point at the end of its last step."""
    return np.append(values, values[-1])


def _finish(axes: Axes, title: str, *, ticks: int = 5, from_zero: bool = True) -> None:
    axes.set_title(title)
    if from_zero:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=(1, 2, 2.5, 5, 10)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _tick_text(value)))


def _clock_ticks(axes: Axes) -> None:
    axes.set_xticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
    axes.set_xlim(0, 24)


def _date_ticks(axes: Axes, timeline: Timeline, form: str, *, most: int) -> None:
    starts = timeline.day_starts
    # The label of a first day of a few hours would run into the next.
    starts = starts[1:] if timeline.clock[0] and len(starts) > 2 else starts
    starts = starts[:: math.ceil(len(starts) / most)]
    form = "%b %Y" if len(timeline) > 24 * 366 else form
    axes.set_xticks(starts, [timeline.date_at(start).strftime(form) for start in starts], ha="left")
    axes.set_xlim(0, len(timeline))
