"""The annotations by which work says how long it may wait."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from cics_engine.spec.fields import parse_duration
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import brief
from cics_operator.cluster.week_hours import WeekHours, parse_week_hours

MAX_DELAY, FINISH_BY, EXPECTED_DURATION = "cics.dev/max-delay", "cics.dev/finish-by", "cics.dev/expected-duration"
TIMING = (MAX_DELAY, FINISH_BY, EXPECTED_DURATION)
MAY_WAIT, PAUSABLE = "cics.dev/may-wait", "cics.dev/pausable"
NO_WAIT_HOURS = "cics.dev/no-wait-hours"
IN_NO_WAIT_HOURS = "NoWaitHours"
"""The reason for which work passes in those hours."""
CLUSTERS, HOME = "cics.dev/clusters", "cics.dev/home"
_EXAMPLES = {
    MAX_DELAY: "a duration such as 2h",
    FINISH_BY: "a time such as 2026-01-05T18:00:00Z",
    EXPECTED_DURATION: "a duration such as 3h",
    MAY_WAIT: '"true" or "false"',
    PAUSABLE: '"true" or "false"',
    NO_WAIT_HOURS: "hours such as Mon-Fri 08:00-18:00",
    CLUSTERS: "a list of MultiKueueClusters such as a,b",
    HOME: "the name of a MultiKueueCluster",
}
_LONGEST = {CLUSTERS: 5200, HOME: 253, NO_WAIT_HOURS: 1000}

Annotations = tuple[tuple[str, str], ...]
"""Those of one object, as they were written."""


class Timing(NamedTuple):
    """What the annotations of some work and of its owners come to."""

    max_delay_s: float = math.inf
    finish_by_s: float = math.inf
    expected_s: float = math.nan
    may_wait: bool | None = None
    """None where nothing says."""
    unreadable: str = ""
    """What is wrong with a value. Such work has a `max_delay_s` of 0."""
    pausable: bool = False
    clusters: frozenset[str] | None = None
    """The only ones that it may use. They count even where another value cannot be read."""
    home: str = ""
    no_wait_hours: WeekHours = ()

    @property
    def is_stated(self) -> bool:
        """Whether it has any of `TIMING`, which shows that someone expects the work to wait."""
        return min(self.max_delay_s, self.finish_by_s) < math.inf or not math.isnan(self.expected_s)


def annotations_of(metadata: Json) -> Annotations:
    found = metadata.get("annotations")
    return (
        _shared(tuple((key, found[key][: _LONGEST.get(key, 100)]) for key in _EXAMPLES if key in found))
        if found
        else ()
    )


def defaults_of(namespace_annotations: Mapping[str, str]) -> Annotations:
    """What a namespace says for all its work. A time to finish by would soon be past for good, so that is left out."""
    return tuple(pair for pair in annotations_of({"annotations": namespace_annotations}) if pair[0] != FINISH_BY)


@lru_cache(maxsize=4096)
def timing_of(*nearest_first: Annotations) -> Timing:
    """For each annotation, the nearest value wins."""
    values, texts = {}, dict(pair for annotations in reversed(nearest_first) for pair in annotations)
    clusters = frozenset(texts.pop(CLUSTERS).replace(",", " ").split()) if CLUSTERS in texts else None
    places = Timing(clusters=clusters or None, home=texts.pop(HOME, "").strip())
    no_wait_hours: WeekHours = ()
    for key, text in texts.items():
        try:
            if key == NO_WAIT_HOURS:
                no_wait_hours = parse_week_hours(text)
            else:
                values[key] = _value(key, text.strip())
        except (ValueError, KeyError, OverflowError):
            return places._replace(
                max_delay_s=0.0, unreadable=f"{key} is {brief(text)!r}, which is not {_EXAMPLES[key]}"
            )
    return places._replace(
        max_delay_s=values.get(MAX_DELAY, math.inf),
        finish_by_s=values.get(FINISH_BY, math.inf),
        expected_s=values.get(EXPECTED_DURATION, math.nan),
        may_wait=bool(values[MAY_WAIT]) if MAY_WAIT in values else None,
        pausable=bool(values.get(PAUSABLE)),
        no_wait_hours=no_wait_hours,
    )


def _value(key: str, text: str) -> float:
    if key in (MAY_WAIT, PAUSABLE):
        return {"true": 1.0, "false": 0.0}[text]
    if key != FINISH_BY:
        return 0.0 if text == "0" else parse_duration(text).total_seconds()
    if (moment := datetime.fromisoformat(text.upper())).tzinfo is None:
        raise ValueError(text)
    return moment.timestamp()


@lru_cache(maxsize=4096)
def _shared(annotations: Annotations) -> Annotations:
    return annotations
