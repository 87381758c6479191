"""Tables whose rows are moments: history, carbon, prices and service load."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cics_engine.files._periods import row_starts
from cics_engine.files._places import doubt_turns, narrow, several_places
from cics_engine.files.columns import DATE, PLACE, TIME, Column, name_key
from cics_engine.files.numbers import holds_numbers, read_numbers, refuse
from cics_engine.files.points import hourly_means, usual_step_s
from cics_engine.files.table import Table, quoted, read_table
from cics_engine.files.text import NamedBytes, Source
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.files import ReadOptions

_MOST_SERIES = 32


@dataclass(frozen=True, eq=False)
class Timeline:
    table: Table
    time: int
    """The column that holds the times."""
    times_s: Floats

    @classmethod
    def read(
        cls, source: Source, options: ReadOptions | None, known: Sequence[Column], file: str = "carbon"
    ) -> "Timeline":
        """`file` is what flags call this kind of file."""
        table = read_table(source, options or ReadOptions(), [TIME, *known, DATE, PLACE], keys=[TIME, DATE])
        _spread_series(table)
        table.file = file
        narrow(table)
        time, times_s = row_starts(table)
        doubt_turns(table, times_s)
        return cls(table, time, times_s)

    def tell(self) -> None:
        """Logs what was understood, once the columns have been read."""
        self.table.tell(float(self.times_s.min()), float(self.times_s.max()))

    def numeric_columns(self) -> list[int]:
        table = self.table
        others = (i for i, title in enumerate(table.titles) if i != self.time and TIME.rank(title) is None)
        return [index for index in others if holds_numbers(table, index)]

    def only_column(self, column: Column, candidates: Sequence[int] = ()) -> int:
        """The one column of values: as named by an option or the header, else the only candidate or only numbers."""
        table = self.table
        found = table.titled(table.options.column) if table.options.column else table.find(column)
        choices = [found] if found is not None else candidates or self.numeric_columns()
        if not choices:
            return table.require(column)
        if len(choices) > 1:
            fix = "set column to its name" if isinstance(table.source, NamedBytes) else table.naming(column)
            raise table.error(f"{column.name} could be any of {table.listed(choices)}; {fix}")
        table.roles[choices[0]] = column.name
        return choices[0]

    def points(self, column: int, values: Floats) -> tuple[Floats, Floats]:
        """A column's times and values, in order and each time once."""
        order = np.lexsort((np.isnan(values), self.times_s))
        times_s, values = self.times_s[order], values[order]
        again = np.r_[False, np.diff(times_s) == 0]
        clash = again & ~np.isnan(values) & (values != np.r_[np.nan, values[:-1]])
        if clash.any():
            place, table = int(clash.argmax()), self.table
            if error := several_places(table, (int(order[place - 1]), int(order[place]))):
                raise error
            cause = (
                f"is also the time of row {table.lines[order[place - 1]]}, with another {quoted(table.titles[column])}"
            )
            fix = "keep one row for each time"
            if table.read_as.get(self.time, "").startswith("UTC") and not _names_zone(table, self.time):
                fix += f" or, if the clocks went back, {table.remedy('time_zone', 'ZONE')}"
            raise table.cell_error(self.time, int(order[place]), f"{cause}; {fix}")
        return times_s[~again], values[~again]

    def hourly(self, column: int, times_s: Floats, values: Floats, longest_step_s: float = HOUR_S) -> Hourly:
        table, unknown = self.table, np.isnan(values)
        if len(times_s) > 2 and (step := usual_step_s(times_s)) > longest_step_s * 1.05:
            raise table.error(f"rows are {step / HOUR_S:g} hours apart; at most {longest_step_s / HOUR_S:g} will do")
        if unknown.any():
            table.note(f"{quoted(table.titles[column])} has no usable value at {unknown.sum()} of {len(values)} times")
        return hourly_means(times_s, values, longest_step_s)

    def load(self, index: int, column: Column, unit: str | None = None) -> Hourly:
        """A column that cannot be negative, hour by hour."""
        values = read_numbers(self.table, index, column.measure, unit)
        refuse(self.table, index, values < 0, "is negative; leave the cell empty if the value is unknown")
        return self.hourly(index, *self.points(index, values))


def _names_zone(table: Table, time: int) -> bool:
    """Whether the times say their own zone, which no option overrides."""
    in_cell = re.search(r"^\d+$|(Z|UTC|GMT|:\d\d(\.\d+)? ?[-+]\d\d(:?\d\d)?)$", table.cells[time][0])
    return bool(in_cell or re.search("UTC|GMT", table.titles[time].upper()))


def _spread_series(table: Table) -> None:
    """Turns Grafana's `Series;Time;Value` into one column for each series."""
    keys = [name_key(title) for title in table.titles]
    if sorted(keys) not in (["series", "time", "value"], ["metric", "time", "value"]):
        return
    names, times, values = (table.cells[keys.index(key)] for key in (min(keys), "time", "value"))
    series = list(dict.fromkeys(names))
    if len(series) > _MOST_SERIES:
        raise table.error(f"holds {len(series)} series; export at most {_MOST_SERIES}")
    table.titles, table.units, table.roles = ["time", *series], [], {}
    table.cells = [
        times,
        *([v if own == name else "" for own, v in zip(names, values, strict=True)] for name in series),
    ]
