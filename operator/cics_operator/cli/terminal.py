"""What the commands draw in a terminal: users' text, tables, and a curve with bars."""

from collections.abc import Sequence
from datetime import UTC, tzinfo

from rich import box
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.table import Column, Table
from rich.text import Text

from cics_engine.model.curve import Curve
from cics_engine.model.hours import start_of

_EIGHTHS = " ▏▎▍▌▋▊▉"
_CARBON_COLOURS = ("green", "yellow", "red")
_BAR_WIDTH = 24


class _Bar:
    """Rich's own bar has no ASCII form, which a pipe or an old console needs."""

    def __init__(self, share: float, colour: str) -> None:
        self._share, self._colour = min(max(share, 0.0), 1.0), colour

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement(4, _BAR_WIDTH)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        whole, part = divmod(round(self._share * options.max_width * 8), 8)
        yield Text("#" * whole if options.ascii_only else "█" * whole + _EIGHTHS[part].strip(), self._colour)


def plain(text: str, style: str = "") -> Text:
    """Text from a user or a provider, which is neither markup nor a terminal's escape."""
    return Text(
        "".join(character if character.isprintable() else " " if character in "\t\n" else "?" for character in text),
        style,
    )


def table_of(*texts: str, numbers: Sequence[str] = ()) -> Table:
    """An empty table with columns of text, and then of numbers."""
    columns = [Column(plain(header), overflow="fold") for header in texts]
    columns += [Column(plain(header), justify="right", no_wrap=True) for header in numbers]
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)


def curve_table(curve: Curve, zone: tzinfo = UTC, *, now_hour: int | None = None) -> Table:
    """Times are in `zone`, and the row of `now_hour` is marked. Bars start at zero; colours span the carbon shown."""
    table = table_of(numbers=(f"Hour ({zone})", "Limit", "Flexible", "", "g/kWh", ""))
    for column in (table.columns[index] for index in (0, 3, 5)):
        column.justify, column.no_wrap = "left", column is table.columns[0]
    if not curve:
        return table

    digits = 0 if curve.vcc.max() >= 1000 or not (curve.vcc % 1).any() else 1
    widest, cleanest, dirtiest = curve.flexible.max(), curve.carbon.min(), curve.carbon.max()
    starts = [start_of(hour).astimezone(zone) for hour in curve.hours]
    # When the clocks change, only the zone's abbreviation tells two hours apart.
    clock = "%a %H:%M %Z" if len({start.utcoffset() for start in starts}) > 1 else "%a %H:%M"
    rows = zip(curve.hours, starts, curve.vcc, curve.flexible, curve.carbon, strict=True)
    for hour, start, vcc, flexible, carbon in rows:
        third = min(int(3 * (carbon - cleanest) / (dirtiest - cleanest)), 2) if dirtiest > cleanest else 1
        table.add_row(
            start.strftime(clock) + (" now" if hour == now_hour else ""),
            f"{vcc:,.{digits}f}",
            f"{flexible:,.{digits}f}",
            _Bar(flexible / widest if widest > 0 else 0.0, "cyan"),
            f"{carbon:,.0f}" if dirtiest > 0 else "-",
            _Bar(carbon / dirtiest if dirtiest > 0 else 0.0, _CARBON_COLOURS[third]),
            style="bold" if hour == now_hour else None,
        )
    return table
