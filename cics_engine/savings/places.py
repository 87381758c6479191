"""What work that was dispatched to a cluster saved, by running there and by running later."""

from dataclasses import dataclass, field

_MOST_HOMES = 50


@dataclass(frozen=True)
class Dispatched:
    """Running totals. Carbon is in unit-hours times g/kWh."""

    emitted: float = 0.0
    by_place: float = 0.0
    """What the work would have emitted at its home in the same hours, less what it did here."""
    by_time: float = 0.0
    """What it would have emitted at its home without its wait, less what it would have with it."""
    unit_hours: dict[str, float] = field(default_factory=dict)
    """By the work's home, which is empty for work that has none."""

    def __add__(self, other: "Dispatched") -> "Dispatched":
        both = self.unit_hours | {home: self.unit_hours.get(home, 0.0) + n for home, n in other.unit_hours.items()}
        homes = dict(sorted(both.items(), key=lambda item: -item[1])[:_MOST_HOMES])
        sums = self.emitted + other.emitted, self.by_place + other.by_place, self.by_time + other.by_time
        return Dispatched(*sums, homes)
