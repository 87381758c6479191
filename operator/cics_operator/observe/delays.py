"""How long we have held each run in all. Kubernetes does not record it, so it is stored."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.observe.findings import Finding

JOB_RETRY_S = 60.0
"""The longest that the Job controller waits before it tries a refused pod again."""
LONGEST_GAP_S = 14 * 86400.0
"""For how long a run's record is kept between two of its steps."""
# From the last save of a dead operator until its holds are lifted, if the release job is as much as an hour late.
_LONGEST_UNWATCHED_HOLD_S = 75 * 60.0


def longest_limited_delay_s(spec: ShapingSpec) -> float:
    """The delay past which a run's tenant has its limit lifted, in time for one more try by the run's controller."""
    return spec.slo.max_delay.total_seconds() - JOB_RETRY_S


class Delay(NamedTuple):
    """A run's latest hold, and the sum of those before it."""

    earlier_s: float = 0.0
    since_s: float = 0.0
    until_s: float | None = 0.0
    """None while the hold lasts."""
    incomplete: bool = False
    """Whether there were holds whose record is lost. Such a run is not held again."""

    @property
    def is_held(self) -> bool:
        return self.until_s is None

    def total_s(self, now_s: float) -> float:
        return self.earlier_s + max(0.0, (now_s if self.until_s is None else self.until_s) - self.since_s)

    def held(self, since_s: float) -> "Delay":
        """With a hold that begins at this time, unless one already lasts."""
        return self if self.is_held else Delay(self.total_s(since_s), since_s, None, self.incomplete)

    def released(self, at_s: float) -> "Delay":
        """With the hold that lasts, if any, ended at this time."""
        return self._replace(until_s=max(at_s, self.since_s)) if self.is_held else self

    def corrected(self, now_s: float, created_s: float, admitted_s: float) -> "Delay":
        """Without times that lie ahead, as they do once a wrong clock has been set back.

        The run's creation and latest admission are by the API server's clock, and take their place.
        """
        if self.until_s is None:
            return self._replace(since_s=min(self.since_s, max(now_s, created_s, admitted_s)))
        if self.until_s > now_s and admitted_s:
            return self._replace(until_s=max(self.since_s, min(self.until_s, admitted_s)))
        return self


NO_DELAY = Delay()


@dataclass(frozen=True, eq=False)
class Delays:
    at_s: float = 0.0
    """When these were last true. 0 if there is no record."""
    runs: dict[str, Delay] = field(default_factory=dict)
    """By the uid of a Job or the key of a Workload. A run that was never held has no entry."""
    lingering: dict[str, tuple[float, str, Finding]] = field(default_factory=dict)
    """By tenant: when a finding that lingers was last seen, under what selection of pods, and the finding."""

    def unwatched_end_s(self, now_s: float) -> float:
        """The latest that one of these holds can have ended, if it is over and no operator saw it end."""
        return min(now_s, self.at_s + _LONGEST_UNWATCHED_HOLD_S) if self.at_s else now_s

    def longest(self, count: int) -> "Delays":
        """Only the runs that have lost most."""
        if len(self.runs) <= count:
            return self
        ranked = sorted(self.runs.items(), key=lambda run: math.inf if run[1].incomplete else run[1].total_s(self.at_s))
        return Delays(self.at_s, dict(ranked[-count:]), self.lingering)
