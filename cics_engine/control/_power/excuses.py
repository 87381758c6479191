"""The times for which a firm limit has kept work waiting. Lateness that comes of those is no breach of the SLO."""

import numpy as np

from cics_engine.model.arrays import Floats

Spans = tuple[tuple[float, float], ...]
"""Each a start and an end, in order."""

# Longer than any allowed delay and the two days that the SLO watch looks back on.
_KEPT_S = 14 * 86400.0
_MOST_SPANS = 64
# Passes that are this close together make one span.
_LONGEST_STEP_S = 900.0


def with_moment(spans: Spans, now_s: float) -> Spans:
    """The spans after a pass in which a firm limit kept work waiting."""
    kept = [span for span in spans if now_s - _KEPT_S < span[1] and span[0] <= now_s]
    if kept and now_s - kept[-1][1] <= _LONGEST_STEP_S:
        return (*kept[:-1], (kept[-1][0], now_s))
    return (*kept[1 - _MOST_SPANS :], (now_s, now_s))


def excused_s(spans: Spans, since_s: Floats) -> Floats:
    """How much of the time since each of these lies in a span, or in the step after it."""
    begins_s, ends_s = np.array(spans).reshape(-1, 2).T
    overlaps_s = ends_s + _LONGEST_STEP_S - np.maximum(begins_s, since_s[:, None])
    return np.asarray(np.maximum(overlaps_s, 0.0).sum(axis=1))


def is_recent(spans: Spans, now_s: float) -> bool:
    """Whether a firm limit has kept work waiting lately, so that the next may be announced at any time."""
    return bool(spans) and now_s - spans[-1][1] < _KEPT_S
