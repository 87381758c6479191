"""The annotations by which work says how long it may wait."""

import math
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from cics_engine.spec.fields import parse_duration
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import brief

MAX_DELAY, FINISH_BY, EXPECTED_DURATION = "cics.dev/max-delay", "cics.dev/finish-by", "cics.dev/expected-duration"
MAY_WAIT = "cics.dev/may-wait"
_EXAMPLES = {
    MAX_DELAY: "a duration such as 2h",
    FINISH_BY: "a time such as 2026-01-05T18:00:00Z",
    EXPECTED_DURATION: "a duration such as 3h",
    MAY_WAIT: '"true" or "false"',
}

Annotations = tuple[tuple[str, str], ...]
"""Those of one object, as they were written."""


class Timing(NamedTuple):
    """What the annotations of some work and of its owners come to."""

    max_delay_s: float = math.inf
    finish_by_s: float = math.inf
    expected_s: float = math.nan
    may_wait: bool = False
    unreadable: str = ""
    """What is wrong with a value. Such work has a `max_delay_s` of 0."""


def annotations_of(metadata: Json) -> Annotations:
    found = metadata.get("annotations")
    return _shared(tuple((key, found[key][:100]) for key in _EXAMPLES if key in found)) if found else ()


@lru_cache(maxsize=4096)
def timing_of(*nearest_first: Annotations) -> Timing:
    """For each annotation, the nearest value wins."""
    values = {}
    for key, text in dict(pair for annotations in reversed(nearest_first) for pair in annotations).items():
        try:
            values[key] = _value(key, text.strip())
        except (ValueError, KeyError, OverflowError):
            return Timing(0.0, unreadable=f"{key} is {brief(text)!r}, which is not {_EXAMPLES[key]}")
    delay_s, finish_by_s = (values.get(key, math.inf) for key in (MAX_DELAY, FINISH_BY))
    return Timing(delay_s, finish_by_s, values.get(EXPECTED_DURATION, math.nan), bool(values.get(MAY_WAIT)))


def _value(key: str, text: str) -> float:
    if key == MAY_WAIT:
        return {"true": 1.0, "false": 0.0}[text]
    if key != FINISH_BY:
        return 0.0 if text == "0" else parse_duration(text).total_seconds()
    if (moment := datetime.fromisoformat(text.upper())).tzinfo is None:
        raise ValueError(text)
    return moment.timestamp()


@lru_cache(maxsize=4096)
def _shared(annotations: Annotations) -> Annotations:
    return annotations
