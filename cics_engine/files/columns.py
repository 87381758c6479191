"""The columns that readers look for, and the names and units under which files hold them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")


def name_key(name: str) -> str:
    """A column's name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def unit_key(unit: str) -> str:
    """`gCO₂eq/kWh`, `g_per_kwh` and `g/kWh` are one unit."""
    plain = unicodedata.normalize("NFKC", unit).casefold().replace("¢", "c")
    return re.sub(r"co[2?]?[-_ ]?(eq|e)?(?=per|[^a-z]|$)|per(?!cent)|[^\w%]|_", "", plain)


@dataclass(frozen=True, eq=False)
class Measure:
    """What a column's numbers are."""

    examples: tuple[str, ...]
    """Units to suggest in a message."""
    factors: Mapping[str, float]
    """From each `unit_key` to the engine's unit."""

    def factor(self, unit: str) -> float | None:
        if self is CORES and (share := re.fullmatch(r"% ?of ?(\d{1,9}(\.\d+)?)", unit)):
            return float(share[1]) / 100
        return self.factors.get(unit_key(unit))

    def unit_in(self, title: str) -> str | None:
        """The unit that a title states in brackets or ends with."""
        words = re.split(r"(?<=[\s_,])", _BRACKETS.sub("", title).strip())
        endings = ("".join(words[first:]) for first in range(1, min(len(words), 12)))
        return next((unit for unit in (*_BRACKETS.findall(title), *endings) if self.factor(unit)), None)


def _factors(*groups: tuple[str, float]) -> dict[str, float]:
    return {unit: factor for units, factor in groups for unit in units.split()}


LB_PER_MWH = 0.45359237
CORES = Measure(
    ("cores", "millicores"),
    _factors(
        ("core cores cpu cpus vcpu vcpus gpu gpus", 1),
        ("m mcpu mcore mcores millicore millicores", 1e-3),
        # Grafana's "short" format.
        ("k kcores", 1e3),
        ("mil", 1e6),
    ),
)
WATTS = Measure(("W", "kW"), _factors(("w watt watts", 1), ("k kw kilowatt kilowatts", 1e3), ("mw megawatts", 1e6)))
INTENSITY = Measure(
    ("g/kWh", "lb/MWh", "kg/kWh"),
    _factors(
        ("g gkwh gramskwh kgmwh tgwh", 1),
        ("lbmwh lbsmwh poundsmwh", LB_PER_MWH),
        ("k kgkwh tmwh tonnesmwh", 1e3),
        ("lbkwh lbskwh", 1e3 * LB_PER_MWH),
    ),
)
_CURRENCIES = ("", "eur", "usd", "gbp", "chf", "dkk", "nok", "sek", "pln", "aud", "cad", "jpy", "inr")
PRICE = Measure(
    ("/kWh", "/MWh", "ct/kWh"),
    {currency + per: factor for currency in _CURRENCIES for per, factor in (("kwh", 1), ("mwh", 1e-3))}
    | _factors(("ckwh ctkwh centkwh centskwh pkwh pencekwh", 1e-2)),
)
SECONDS = Measure(
    ("s", "min", "h"),
    _factors(
        ("s sec secs second seconds", 1),
        ("ms milliseconds", 1e-3),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    ),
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
        bare = _BRACKETS.sub("", title)
        keys = {name_key(title), name_key(bare), name_key(bare).removesuffix("utc").removesuffix("local")}
        if unit := self.measure.unit_in(bare):
            keys.add(name_key(bare.strip().removesuffix(unit)))
        names = [name_key(self.name), *self.aliases.split()]
        return next((rank for rank, name in enumerate(names) if name in keys), None)


TIME = Column("time", "timestamp datetime pointtime start starttime from periodstart ts unixseconds epoch zeit hour")
DATE = Column("date", "day datum")
