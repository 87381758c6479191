"""Lengths of time as Slurm, Go, pandas, Python, Nextflow and ISO 8601 spell them."""

import re

from cics_engine.files.columns import SECONDS

_AMOUNT = r"\d{1,12}(?:\.\d+)?"
_CLOCK = re.compile(rf"(?:(\d{{1,4}})(?:-| days?,? ?\+?|d ?|:))?(\d{{1,6}}):(\d\d):({_AMOUNT})")
_DAYS = re.compile(r"(\d{1,4})(?:-| days?,? |d ?)(\d\d?)(?::(\d\d))?")
_ISO = re.compile(rf"P(?=.)(?:({_AMOUNT})D)?(?:T(?:({_AMOUNT})H)?(?:({_AMOUNT})M)?(?:({_AMOUNT})S)?)?")
_PART = re.compile(rf"({_AMOUNT}) ?([^\W\d]+),? ?")
_PARTS = re.compile(f"(?:{_PART.pattern})+")
TWO_PLACES = re.compile(r"(\d{1,6}):(\d\d(?:\.\d+)?)")
"""Minutes and seconds to Slurm, and hours and minutes to most people."""


def spelled_seconds(text: str, first_place_s: float) -> float | None:
    """The length, or None if the text is none. `first_place_s` is what the 12 of `12:34` counts."""
    if len(text) > 64:
        return None
    if found := _CLOCK.fullmatch(text) or _DAYS.fullmatch(text) or _ISO.fullmatch(text):
        return sum(float(n or 0) * size for n, size in zip(found.groups(), (86400, 3600, 60, 1), strict=False))
    if found := TWO_PLACES.fullmatch(text):
        return float(found[1]) * first_place_s + float(found[2]) * (first_place_s / 60)
    parts = _PART.findall(text) if _PARTS.fullmatch(text) else []
    factors = [SECONDS.factor(unit) for _, unit in parts]
    # A lone number with its unit is read as any other, since its point may be a thousands mark.
    if len(parts) < 2 or None in factors:
        return None
    return sum(float(amount) * (factor or 0) for (amount, _), factor in zip(parts, factors, strict=True))
