"""The unit that a file states for a column, and what to say of one that we do not know."""

import re

from cics_engine.files._cells import UNKNOWN, distinct
from cics_engine.files.columns import CORES, INTENSITY, LONGEST_TITLE, PRICE, SECONDS, UNIT, WATTS, Measure, name_key
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import NamedBytes, argument

# A header that states one of these in a form we do not know must not be read as if it stated none.
_FOREIGN_UNIT = re.compile(
    r"%|percent(?!ile)|[^\s(\[]* ?/ ?[kmgt]?(wh|j)\b|(?<=[(\[])[kmgt]i?b(?=[)\]])", re.IGNORECASE
)
_PER_TIME = r".*(/|\bper) ?(s|min|h|hr|hour|day|yr|year)"
_WORK = r"(core|cpu|gpu|node)([-_ ]?(h|hrs?|hours?|secs?|seconds?)|[- ]s)"
# Nor must the unit of a quantity that is easily taken for ours. Other words in a title may be any name.
_NEAR_UNITS = {
    CORES: r"[kmg]?(w|wh|hz)|[kmgt]i?b|bytes",
    WATTS: rf"[kmg]?(va|var|we?|wh|j)|m*btu|hp|a|v|amps?|volts?|{_PER_TIME}",
    INTENSITY: rf"(kg|[km]?t|(metric |short )?ton(ne)?s?|lbs?|pounds) ?(co[2₂] ?(eq?)?)?|ppm|{_PER_TIME}",
    PRICE: r"cents?|ct|pence",
    SECONDS: rf"weeks?|months?|years?|ticks?|{_WORK}",
}
_NEAR_UNIT_OF_ANY = r".*(/|\bper) ?(therm|m*btu|[kmg]?w)"
_BRACKETED = re.compile(r"[(\[]([^()\[\]]{1,40})[)\]]")
# Grafana titles a column with its query, whose brackets are no remarks.
_QUERY = re.compile(r"[{]|[)\]][)]|\b(sum|avg|max|count) ?(by|[(])")
_WORD_GAP = re.compile(r"[\s_]|(?<=[a-z]{3})(?=[A-Z])")
# A column called `unit` may hold a different name in every row.
_MOST_UNITS = 20
_RATE = re.compile(r"/|per", re.IGNORECASE)


def stated_unit(table: Table, column: int, measure: Measure) -> str | None:
    """The unit that the header, a row or a column of units, or a title above them gives for a column.

    It may be one that the measure does not know.
    """
    title, below = table.titles[column][:LONGEST_TITLE], _below(table, column)
    above = (line.strip(',;\t" ') for line in table.preamble.splitlines() if len(line) < 256)
    places = (title, f"({below})", *(line for line in above if line.endswith((")", "]"))))
    if unit := next((unit for place in places if (unit := measure.unit_in(place))), None):
        return unit
    if foreign := _FOREIGN_UNIT.search(f"{title} {below}"):
        return foreign[0].casefold().replace("percent", "%")
    near = _near_units(table, measure)
    # A lone letter is rather that of a feed or a phase.
    last_word = [word for word in _WORD_GAP.split(title)[1:][-1:] if len(word) > 1]
    work = [found[0] for found in re.finditer(f"{_WORK}$", title, re.IGNORECASE)]
    found = (word.strip() for word in (*_BRACKETED.findall(title), below, *last_word, *work))
    return next(filter(near.fullmatch, found), None) or _unit_beside(table, column, measure, near)


def _near_units(table: Table, measure: Measure) -> re.Pattern[str]:
    # In an hourly series, core-hours are cores.
    work = _WORK if measure is CORES and table.file == "jobs" else None
    return re.compile("|".join(filter(None, (_NEAR_UNITS.get(measure), _NEAR_UNIT_OF_ANY, work))), re.IGNORECASE)


def _below(table: Table, column: int) -> str:
    return table.units[column][:LONGEST_TITLE].strip("()[]") if table.units else ""


def _unit_beside(table: Table, column: int, measure: Measure, near: re.Pattern[str]) -> str | None:
    """The one in a column of units. A column of that name may also hold something else, such as units consumed."""
    for index in _columns_of_units(table, column, measure):
        cells = _cells_of(table, index)
        units = [
            cell
            for cell in cells
            if measure.factor(cell) or near.fullmatch(cell) or (measure.rate and _RATE.search(cell))
        ]
        # Among the business units `ml` and `hr`, the second is no hour.
        if not units or (not measure.rate and len(units) < len(cells)):
            continue
        if len({measure.factor(unit) or unit for unit in units}) > 1:
            raise table.error(f"column {quoted(table.titles[index])} names several units; keep the rows of one")
        table.roles[index] = UNIT.name
        return units[0]
    return None


def _columns_of_units(table: Table, column: int, measure: Measure) -> list[int]:
    """Those that may give this column's unit: first any titled after it, such as `price_unit`, then plain ones."""
    own = name_key(table.titles[column])
    keys = [name_key(title) for title in table.titles]
    named = [index for index, key in enumerate(keys) if key.startswith(own) and UNIT.rank(key[len(own) :]) is not None]
    # Sizes, lengths and power share their files with other amounts, so only the next column is surely theirs.
    return named + [index for index in _titled_unit(table) if measure.rate or index == column + 1]


def _titled_unit(table: Table) -> list[int]:
    """The columns that are called `unit` or the like."""
    return [index for index, title in enumerate(table.titles) if UNIT.rank(title) is not None]


def _cells_of(table: Table, column: int) -> list[str]:
    return [cell[:LONGEST_TITLE] for cell in distinct(table.cells[column])[1] if cell.casefold() not in UNKNOWN]


def doubt_remark(table: Table, column: int, measure: Measure) -> None:
    """For a column that states no unit, notes what might be one: a remark, or a column of units elsewhere."""
    title = table.titles[column]
    remarks = [] if _QUERY.search(title) else _BRACKETED.findall(title[:LONGEST_TITLE])
    if measure.examples and (remark := _below(table, column) or "".join(remarks[-1:])):
        usual, other = measure.examples[:2]
        assumed = f"{quoted(remark)} is no unit that we know, so {quoted(title)} is read in {usual}"
        table.note(f"{assumed}; if that is wrong, {_remedy(table, measure, other)}")
    for index in sorted(set(_titled_unit(table)).intersection(table.unread())):
        cells = _cells_of(table, index)[:_MOST_UNITS]
        if unit := next((cell for cell in cells if measure.factor(cell) not in (None, 1)), None):
            doubt = f"{quoted(table.titles[index])} is passed over; if it gives the unit of {quoted(title)}"
            table.note(f"{doubt}, {_remedy(table, measure, argument(unit))}")


def unknown_unit(table: Table, measure: Measure, unit: str) -> str:
    """What is wrong with a column or a cell that has this unit."""
    if measure is CORES and unit == "%":
        # Tools count a job's use as a percentage of one core, and a load as one of the cluster.
        whole, flag = ("if of one core", "jobs=%of1") if table.file == "jobs" else ("for 400 cores", "%of400")
        return f"is a percentage, of what is not said; {whole}, {table.remedy('unit', flag)}"
    known = ", ".join(measure.examples)
    return f"has the unit {quoted(unit)}, which is not {measure.called} that we know, such as {known}"


def to_overrule(table: Table, measure: Measure, unit: str) -> str:
    """How to set aside a unit that a file states. Nothing if an option gave it, or it is an amount for each hour."""
    is_advised = measure is CORES and unit == "%"
    if is_advised or unit in table.given_units or not measure.examples or re.fullmatch(_PER_TIME, unit, re.IGNORECASE):
        return ""
    # Whoever has kVA most likely means kW.
    likely = sorted(measure.examples[:2], key=lambda example: example[0].casefold() != unit[:1].casefold())
    return f"; if its values are in such a unit after all, {_remedy(table, measure, *likely)}"


def _remedy(table: Table, measure: Measure, *units: str) -> str:
    """Several kinds of file have sizes, so the flag for those names this one."""
    is_shared = measure is CORES and table.file and not isinstance(table.source, NamedBytes)
    return table.remedy("unit", *(f"{table.file}={unit}" if is_shared else unit for unit in units))
