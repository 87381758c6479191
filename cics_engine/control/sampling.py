"""Turns snapshots taken at any pace into hourly history."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cics_engine.control._power import excuses
from cics_engine.control._power.excuses import Spans
from cics_engine.model._gaps import LONGEST_GAP_S
from cics_engine.model.arrays import Floats
from cics_engine.model.history import KEPT_HOURS, History
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Snapshot

_MEANS = ("inflexible_usage", "flexible_usage", "inflexible_reserved", "flexible_reserved", "late", "vcc")
_LEAST_COVER_S = 10 * 60
_CLOCK_JUMP_HOURS = 7 * 24


def _zeros() -> Floats:
    return np.zeros(len(_MEANS))


@dataclass(frozen=True, eq=False)
class Samples:
    """The closed hours, and the sums of the hour still open."""

    history: History = field(default_factory=History)
    shelved: History = field(default_factory=History)
    """History from before a jump of the clock by weeks. It comes back if the clock does."""
    read_s: float = 0.0
    reading: Floats = field(default_factory=_zeros)
    held: float = 0.0
    sums: Floats = field(default_factory=_zeros)
    covered_s: Floats = field(default_factory=_zeros)
    started: float = 0.0


def advance(samples: Samples, now_s: float) -> Samples:
    """Carries the last reading up to now, closing each hour that ends on the way."""
    if not 0 <= now_s - samples.read_s <= LONGEST_GAP_S:
        if now_s // HOUR_S != samples.read_s // HOUR_S:
            samples = _closed(samples, int(samples.read_s // HOUR_S))
        return replace(samples, read_s=now_s)
    while (hour := int(samples.read_s // HOUR_S)) < now_s // HOUR_S:
        samples = _closed(_carried(samples, (hour + 1) * HOUR_S), hour)
    return _carried(samples, now_s)


def read(
    samples: Samples,
    snapshot: Snapshot,
    *,
    since_s: float,
    max_delay_s: float,
    vcc: float | None,
    today_s: float = 0.0,
    excused: Spans = (),
) -> Samples:
    """Takes a new reading. `since_s` is the time of the previous one, and `today_s` that at which the day began.

    Waiting in the `excused` times makes no work late.
    """
    running, finished = snapshot.running, snapshot.finished
    reserved = float(running.amount.sum())
    waited_s = running.started_s - running.submitted_s
    if excused:
        waited_s = waited_s - excuses.excused_s(excused, running.submitted_s)
    # Late work counts on the day it starts. Else one long job, late once, would be two days in breach.
    late = running.amount @ ((waited_s > max_delay_s) & (running.started_s >= today_s))
    values = (snapshot.inflexible_usage, snapshot.flexible_usage, snapshot.inflexible_reserved, reserved, late, vcc)
    # What ran at the previous reading either still runs or has finished; the rest started since.
    earlier = float(samples.reading[_MEANS.index("flexible_reserved")])
    started = max(0.0, reserved + float(finished.amount.sum()) - earlier) if since_s else 0.0
    return Samples(
        samples.history,
        samples.shelved,
        samples.read_s,
        reading=np.array([math.nan if value is None else value for value in values], dtype=float),
        held=float(snapshot.waiting.amount.sum()),
        sums=samples.sums,
        covered_s=samples.covered_s,
        started=samples.started + started,
    )


def _carried(samples: Samples, until_s: float) -> Samples:
    seconds = until_s - samples.read_s
    if not seconds:
        return samples
    return Samples(
        samples.history,
        samples.shelved,
        until_s,
        samples.reading,
        samples.held,
        sums=samples.sums + np.fmax(samples.reading, 0.0) * seconds,
        covered_s=samples.covered_s + np.isfinite(samples.reading) * seconds,
        started=samples.started,
    )


def _closed(samples: Samples, hour: int) -> Samples:
    emptied = replace(samples, sums=_zeros(), covered_s=_zeros(), started=0.0)
    values = {
        name: total / seconds
        for name, total, seconds in zip(_MEANS, samples.sums, samples.covered_s, strict=True)
        if seconds >= _LEAST_COVER_S
    }
    if not values:
        return emptied
    values |= {"held": samples.held, "started": samples.started}

    history, shelved = samples.history, samples.shelved
    kept = range(hour + 1 - KEPT_HOURS, hour + _CLOCK_JUMP_HOURS)
    if (known := history.hours) and abs(hour - known.stop) > _CLOCK_JUMP_HOURS:
        history, shelved = (
            history.within(kept).filled_from(shelved.within(kept)),
            max(history, shelved, key=lambda candidate: len(candidate.hours)),
        )
    series: dict[str, Any] = {
        name: _with_hour(own.within(kept) if own else own, hour, values.get(name))
        for name, own in history.series().items()
    }
    return replace(emptied, history=History(**series, domains=history.domains), shelved=shelved)


def _with_hour(series: Hourly, hour: int, value: float | None) -> Hourly:
    if value is None:
        return series
    if series.hours.stop == hour:
        return Hourly(series.first_hour, np.concatenate((series.values, [value])))
    return Hourly(hour, np.array([value])).filled_from(series)
