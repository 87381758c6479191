"""The columns that readers look for, and the names and units under which files hold them."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from cics_engine.files._units import LB_KG, grams_per_kwh, money_per_kwh

_WORD_START = re.compile(r"(?<=[\s_,.:;-])|(?<=[a-z]{3})(?=[A-Z$€£¥])|(?<=In)(?=[A-Z])")
_MOST_WORDS = 12
LONGEST_TITLE = 256
_MEAN = re.compile(r"(?i:avg|average|mean)(?:[\s_.]+|(?=[A-Z]))")
_AFTER_ALL_ALIASES = 1000
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")


def name_key(name: str) -> str:
    """A column's name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def unit_key(unit: str) -> str:
    """`gCO₂eq/kWh`, `g_per_kwh` and `g/kWh` are one unit."""
    plain = unicodedata.normalize("NFKC", unit).casefold().replace("¢", "c")
    return re.sub(r"(of )?co[-_ ]?[2?]?[-_ ]?(eq|e)?(?=per|[kmg]wh|[^a-z]|$)|per(?!cent)|[^\w%]|_", "", plain)


@dataclass(frozen=True, eq=False)
class Measure:
    """What a column's numbers are."""

    examples: tuple[str, ...]
    """Units to suggest in a message."""
    factors: Mapping[str, float]
    """From each `unit_key` to the engine's unit."""
    rate: Callable[[str], float | None] | None = None
    """Gives the factor of a `unit_key` that divides by an amount of energy."""
    called: str = "a unit"
    """What a message says that a foreign unit is not."""

    def factor(self, unit: str) -> float | None:
        if self is CORES and (share := re.fullmatch(r"% ?of ?(\d{1,9}(\.\d+)?)", unit)):
            return float(share[1]) / 100
        # Only its case tells this from megawatts, and GPUs report their power in it.
        if self is WATTS and unit.strip() == "mW":
            return 1e-3
        return self.factors.get(unit_key(unit)) or (self.rate(unit_key(unit)) if self.rate else None)

    def unit_in(self, title: str) -> str | None:
        """The unit that a title states in brackets or ends with. A rate may stand anywhere in it."""
        words = _WORD_START.split(_BRACKETS.sub("", title).strip())
        endings = ("".join(words[first:]) for first in range(1, min(len(words), _MOST_WORDS)))
        rate = self._rate_in(title) if self.rate else None
        return rate or next((unit for unit in (*_BRACKETS.findall(title), *endings) if self.factor(unit)), None)

    def _rate_in(self, title: str) -> str | None:
        """The longest run of words that is a rate, as in `p/kWh incl. VAT`."""
        for part in (*_BRACKETS.findall(title), _BRACKETS.sub("", title)):
            words = _WORD_START.split(part)[: 2 * _MOST_WORDS]
            for first in range(len(words)):
                runs = ("".join(words[first:last]) for last in range(first + 1, min(first + 7, len(words) + 1)))
                if unit := next((run for run in runs if "w" in run.casefold() and self.factor(run)), None):
                    return unit.strip(" _,;")
        return None


def _factors(*groups: tuple[str, float]) -> dict[str, float]:
    return {unit: factor for units, factor in groups for unit in units.split()}


LB_PER_MWH = LB_KG
CORES = Measure(
    ("cores", "millicores"),
    _factors(
        ("core cores cpu cpus vcpu vcpus gpu gpus", 1),
        ("m milli millis mcpu mcpus mcore mcores millicore millicores millicpu millicpus", 1e-3),
        # Grafana's "short" format.
        ("k kcores", 1e3),
        ("mil", 1e6),
    ),
    called="a count of cores or GPUs",
)
WATTS = Measure(
    ("W", "kW"),
    _factors(("w watt watts", 1), ("k kw kilowatt kilowatts", 1e3), ("mw megawatts", 1e6)),
    called="a power",
)
INTENSITY = Measure(("g/kWh", "lb/MWh", "kg/kWh", "lb/kWh"), {"g": 1, "k": 1e3}, grams_per_kwh, called="an intensity")
PRICE = Measure(("/kWh", "/MWh", "ct/kWh"), {}, money_per_kwh, called="a price of energy")
SECONDS = Measure(
    ("s", "min", "h"),
    _factors(
        ("s sec secs second seconds", 1),
        ("ms msec millis millisecond milliseconds", 1e-3),
        ("us μs micros microseconds", 1e-6),
        ("ns nanos nanoseconds", 1e-9),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    ),
    called="a length of time",
)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    """As documented, and as the `columns` option calls it."""
    aliases: str = ""
    """Other names, as `name_key` gives them, with spaces between and the likeliest first."""
    measure: Measure = field(default_factory=lambda: Measure((), {}))

    def rank(self, title: str) -> int | None:
        """Which name a file's column bears: 0 for our own, more for later aliases. A unit or zone may follow it."""
        title = title[:LONGEST_TITLE]
        if (rank := self._rank(title)) is not None:
            return rank
        # A series' value is a mean anyway. A job's mean use is not its size, nor a mean length its own.
        mean = self.measure in (WATTS, INTENSITY, PRICE) and _MEAN.match(title)
        rank = self._rank(title[mean.end() :]) if mean else None
        return None if rank is None else rank + _AFTER_ALL_ALIASES

    def _rank(self, title: str) -> int | None:
        bare = _BRACKETS.sub("", title)
        keys = {name_key(title), name_key(bare), name_key(bare).removesuffix("utc").removesuffix("local")}
        if unit := self.measure.unit_in(bare):
            keys.add(name_key(bare.strip().removesuffix(unit)))
            keys.add(name_key(bare.strip().removesuffix(unit)).removesuffix("in"))
        names = [name_key(self.name), *self.aliases.split()]
        # Beside `cpus`, `%cpu` is how busy they were.
        first = len(names) if "%" in title else 0
        return next((rank for rank, name in enumerate(names, first) if name in keys), None)


TIME = Column(
    "time",
    "timestamp datetime pointtime start starttime from periodstart ts unixseconds epoch zeit utctime validfrom "
    "starttimestamp deliverystart datumvon "
    "intervalstart intervalbeginning datetimebeginning hourbeginning mtu interval utctimeatendofhour hour heures heure "
    "hora uhrzeit hourending he settlementperiod intervalend intervalending periodend periodending endtime timeending",
)
DATE = Column("date", "day datum deliverydate deliveryday settlementdate localdate operatingday oprdate fecha")
PLACE = Column(
    "place", "location region regionid zone zoneid zonename biddingzone area deliveryarea pricearea country cluster"
)
UNIT = Column("unit", "units valueunits uom unitofmeasure unitofmeasurement")
"""A column that names the unit of the values beside it."""
