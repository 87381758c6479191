"""How long we have held each run in all. Kubernetes does not record it, so it is stored."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cics_engine.control.due import patience_s
from cics_engine.spec.shaping import ShapingSpec, Slo
from cics_operator.observe.findings import Finding

JOB_RETRY_S = 60.0
"""The longest that the Job controller waits before it tries a refused pod again."""
LONGEST_GAP_S = 14 * 86400.0
"""For how long a run's record is kept between two of its steps."""
CLOCK_SLACK_S = 60.0
"""By how much the clocks of two machines may differ before one of them counts as wrong."""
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
    """Whether there were holds whose record is lost or in doubt. Such a run is not held again."""

    @property
    def is_held(self) -> bool:
        return self.until_s is None

    def total_s(self, now_s: float) -> float:
        return self.earlier_s + max(0.0, (now_s if self.until_s is None else self.until_s) - self.since_s)

    def most_s(self, now_s: float) -> float:
        """The most that the run may have lost."""
        return math.inf if self.incomplete else self.total_s(now_s)

    def held(self, since_s: float) -> "Delay":
        """With a hold that begins at this time or as the last one ended, unless one already lasts."""
        if self.until_s is None:
            return self
        return Delay(self.total_s(since_s), max(since_s, self.until_s), None, self.incomplete)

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
    """By the uid of a Job, or else by a key of the enforcer's own. A run that was never held has no entry."""
    lingering: dict[str, tuple[float, str, Finding]] = field(default_factory=dict)
    """By tenant: when a finding that lingers was last seen, under what selection of pods, and the finding."""

    def read_at(self, now_s: float) -> "Delays":
        """These delays as far as they can be trusted now.

        If the clock has gone back, it was wrong either then or now, so no hold since this time has a known length.
        """
        if self.at_s <= now_s + CLOCK_SLACK_S:
            return self
        doubted = (run for run, delay in self.runs.items() if delay.until_s is None or delay.until_s > now_s)
        return replace(self, runs=self.runs | {run: self.runs[run]._replace(incomplete=True) for run in doubted})

    def with_unwatched_hold(self, delay: Delay, since_s: float, until_s: float, slo: Slo) -> Delay:
        """A run's delay with a hold that may have begun and ended within these times, while no operator watched.

        It can make the run due. It never makes it late, or a guess could pause shaping.
        """
        since_s = max(since_s, self.at_s)
        until_s = min(self.unwatched_end_s(until_s), since_s + patience_s(slo) - delay.total_s(since_s))
        return delay.held(since_s).released(until_s) if self.at_s and not delay.is_held and since_s < until_s else delay

    def unwatched_end_s(self, now_s: float) -> float:
        """The latest that one of these holds can have ended, if the next observation finds it over."""
        return min(now_s, self.at_s + _LONGEST_UNWATCHED_HOLD_S) if self.at_s else now_s

    def longest(self, count: int) -> "Delays":
        """Only the runs that have lost most."""
        if len(self.runs) <= count:
            return self
        ranked = sorted(self.runs.items(), key=lambda run: run[1].most_s(self.at_s))
        return Delays(self.at_s, dict(ranked[-count:]), self.lingering)
