"""Carbon forecasts as they were issued, one after another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly


@dataclass(frozen=True, eq=False)
class IssuedForecasts:
    issued_s: Floats
    """When each forecast became known, in order."""
    forecasts: tuple[Hourly, ...]
    """In g/kWh."""

    def latest(self, moments_s: Floats | float) -> Ints:
        """The index of the latest issue at or before each moment, or -1 before the first."""
        return np.asarray(self.issued_s.searchsorted(moments_s, side="right") - 1)

    def known_at(self, now_s: float, past_hours: int) -> Hourly:
        """The latest issue from the present hour on, after what was forecast for each past hour as it began."""
        hour, index = int(now_s // HOUR_S), int(self.latest(now_s))
        if index < 0:
            return Hourly()
        ahead = self.forecasts[index]
        past = self.as_hours_began.within(range(hour - past_hours, hour))
        return ahead.within(range(hour, ahead.hours.stop)).filled_from(past)

    @cached_property
    def as_hours_began(self) -> Hourly:
        """For each hour, its value in the issue that was the latest at its start."""
        end = max((forecast.hours.stop for forecast in self.forecasts), default=0)
        edges = np.minimum(np.r_[np.ceil(self.issued_s / HOUR_S), end], end).astype(int).tolist()
        spans = map(range, edges, edges[1:])
        parts = [forecast.over(hours) for forecast, hours in zip(self.forecasts, spans, strict=True)]
        return Hourly(edges[0], np.concatenate(parts)) if parts else Hourly()
