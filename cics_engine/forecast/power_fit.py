"""Fits one meter's readings to the usage behind it."""

import numpy as np

from cics_engine.model.arrays import Floats

LEAST_HOURS = 24
MOST_SEGMENTS = 3
HOURS_PER_SEGMENT = 48
# A bend moves work between hours of equal carbon, so it must earn its place on hours that it was not fitted to.
BEND_MUST_GAIN = 0.1
# Below this correlation the meter is measuring something else, and its slope is noise.
LEAST_CORRELATION = 0.3
# Outside this range the readings are in another unit, such as kilowatts, joules or a share of a rating.
PLAUSIBLE_WATTS_PER_UNIT = (0.1, 1e5)


def fit_knots(usage: Floats, watts: Floats) -> tuple[Floats, Floats] | None:
    """The usage and watts at the knots of a rising, continuous fit. None if the readings support none."""
    known = np.isfinite(usage) & np.isfinite(watts) & (usage >= 0) & (watts > 0)
    usage, watts = usage[known], watts[known]
    if len(usage) < LEAST_HOURS:
        return None
    # A counter that was reset shows as one absurd hour, which least squares would follow.
    sane = watts < 10 * np.sort(watts)[len(watts) * 9 // 10]
    usage, watts = usage[sane], watts[sane]
    if not _plausible(usage, watts):
        return None

    ordered, cut = np.sort(usage), len(usage) * 3 // 4
    best, least_error = 1, np.inf
    for segments in range(1, min(MOST_SEGMENTS, len(usage) // HOURS_PER_SEGMENT) + 1):
        if knots := _fit(usage[:cut], watts[:cut], segments, ordered):
            error = np.abs(np.interp(usage[cut:], *knots) / watts[cut:] - 1).mean()
            if error < least_error * (1 - BEND_MUST_GAIN) - 1e-9:
                best, least_error = segments, error
    return _fit(usage, watts, best, ordered) or _fit(usage, watts, 1, ordered)


def _plausible(usage: Floats, watts: Floats) -> bool:
    if np.ptp(usage) <= 1e-3 * usage.max() or np.ptp(watts) <= 1e-6 * watts.max():
        return False
    least, most = PLAUSIBLE_WATTS_PER_UNIT
    return bool(least <= watts.mean() / usage.mean() <= most and np.corrcoef(usage, watts)[0, 1] >= LEAST_CORRELATION)


def _fit(usage: Floats, watts: Floats, segments: int, ordered: Floats) -> tuple[Floats, Floats] | None:
    """Least squares on segments that hold equal parts of the usages `ordered`. None unless every segment rises."""
    knots = ordered[np.arange(segments + 1) * (len(ordered) - 1) // segments]
    if np.diff(knots).min() <= 0.02 * np.ptp(knots):
        return None
    basis = np.stack([np.interp(usage, knots, hat) for hat in np.eye(segments + 1)], axis=1)
    heights = np.linalg.lstsq(basis, watts)[0].astype(np.float64)
    return (knots, heights) if np.diff(heights).min() > 0 else None
