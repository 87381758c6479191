"""How long a plan lets work wait. That is less than the work may wait, since lengths and arrivals are guesses."""

from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Slo

# What plans leave unused of `slo.maxDelay`: time for a crowd to drain, but no more than a share of a short delay.
_MARGIN_S = 1.5 * HOUR_S
_MARGIN_SHARE = 0.25
# What they use of it after a day with late work. A cautious day costs less than a week's pause.
_STRAINED_SHARE = 0.65
URGENT_SHARE = 0.25
"""Work in this last part of its planned wait goes first where room is short, so that it is not late."""


def longest_wait_s(slo: Slo, strained: bool) -> float:
    """The longest wait that a plan allows."""
    max_delay_s = slo.max_delay.total_seconds()
    return max_delay_s * _STRAINED_SHARE if strained else max_delay_s - min(_MARGIN_S, _MARGIN_SHARE * max_delay_s)


def priced_starts(wait_s: float) -> int:
    """How many hours' tops a plan prices: this one's, and all within such a wait from any time in this hour."""
    return int(wait_s // HOUR_S) + 2
