"""The Virtual Capacity Curve."""

import math
from dataclasses import dataclass, field

import numpy as np

from cics_engine.model.arrays import Floats, no_floats
from cics_engine.model.hours import HOUR_S, rfc3339


@dataclass(frozen=True, eq=False)
class Curve:
    """One row for each hour from `first_hour` on."""

    first_hour: int = 0
    vcc: Floats = field(default_factory=no_floats)
    """The limit on all reservations."""
    flexible: Floats = field(default_factory=no_floats)
    """What that is expected to leave for flexible work."""
    carbon: Floats = field(default_factory=no_floats)
    """The forecast it was planned on, in g/kWh."""

    def __len__(self) -> int:
        return len(self.vcc)

    @property
    def hours(self) -> range:
        return range(self.first_hour, self.first_hour + len(self.vcc))

    @property
    def next_increase_s(self) -> float:
        """When it next leaves clearly more for flexible work than in its first hour. Infinity if it never does."""
        rises = np.flatnonzero(self.flexible > 1.05 * self.flexible[:1] + 1e-3)
        return (self.first_hour + int(rises[0])) * HOUR_S if len(rises) else math.inf

    def since(self, hour: int) -> "Curve":
        skip = max(0, hour - self.first_hour)
        return Curve(self.first_hour + skip, self.vcc[skip:], self.flexible[skip:], self.carbon[skip:])

    def followed_by(self, other: "Curve") -> "Curve":
        """Both as one curve if `other` begins where this ends, else this one alone."""
        if other.first_hour != self.hours.stop:
            return self
        return Curve(
            self.first_hour,
            np.r_[self.vcc, other.vcc],
            np.r_[self.flexible, other.flexible],
            np.r_[self.carbon, other.carbon],
        )

    def rows(self) -> list[dict[str, str | float]]:
        """The form shown in `status.curve` and by `cics plan`."""
        return [
            {"start": rfc3339(hour * HOUR_S), "vcc": round(v, 3), "flexible": round(f, 3), "carbon": round(c, 1)}
            for hour, v, f, c in zip(
                self.hours, self.vcc.tolist(), self.flexible.tolist(), self.carbon.tolist(), strict=True
            )
        ]
