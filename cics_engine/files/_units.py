"""The spellings of units that are a mass or a price for an amount of energy."""

import re

LB_KG = 0.45359237
_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3, "gwh": 1e6}
_GRAMS = {
    "g|gr|gram(me)?s?": 1.0,
    "kgs?|kilogram(me)?s?": 1e3,
    "t|mt|tonnes?|metricton(ne)?s?": 1e6,
    "lbs?|pounds?": 1e3 * LB_KG,
    "shorttons?": 2e6 * LB_KG,
}
_CURRENCY = (
    "(eur|usd|gbp|chf|dkk|nok|sek|isk|pln|czk|huf|ron|bgn|try|aud|nzd|cad|sgd|jpy|cny|krw|inr|brl|mxn|zar"
    "|euros?|(us)?dollars?|pounds?|yen|kr|zł|rs|us|a|au|ca|nz|r)?"
)
_HUNDREDTH = "(c|cts?|cents?|p|pence|[oøö]re|rp|rappen|gr|paise)"
# `MWHr` has hours, `MWhe` and `kWh_el` say that the energy is electric, and `kWh-1` that it divides.
_RATE = re.compile(r"(.*?)([kmg]?wh)(?:el?|rs?)?1?")


def grams_per_kwh(key: str) -> float | None:
    """How many g/kWh one of this unit is. `key` is a `unit_key`."""
    mass, kwh = _parts(key)
    return next((grams / kwh for names, grams in _GRAMS.items() if kwh and re.fullmatch(names, mass)), None)


def money_per_kwh(key: str) -> float | None:
    """How many of a currency's main unit for each kWh one of this unit is. `key` is a `unit_key`."""
    money, kwh = _parts(key)
    if kwh and re.fullmatch(_CURRENCY, money):
        return 1 / kwh
    return 0.01 / kwh if kwh and re.fullmatch(_CURRENCY + _HUNDREDTH + _CURRENCY, money) else None


def _parts(key: str) -> tuple[str, float | None]:
    """What stands before the unit of energy, and that unit in kWh."""
    found = _RATE.fullmatch(re.sub(r"(?:([kmg])(?:ilo|ega|iga))?watt(?:hours?|stunde)", r"\1wh", key))
    if not found:
        return key, None
    # In `kgwh` the g belongs to the mass, and in `tgwh` to the energy.
    return (found[1] + "g", _KWH["wh"]) if found[2] == "gwh" and found[1] in ("", "k") else (found[1], _KWH[found[2]])
