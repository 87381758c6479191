"""A cluster's past, hour by hour."""

from dataclasses import dataclass, field, fields
from typing import Any

from cics_engine.model.hours import Hourly

# 90 days of forecast errors, and the weeks that the oldest of those forecasts was made from.
KEPT_HOURS = 24 * 126


@dataclass(frozen=True, eq=False)
class PowerDomain:
    """The machines behind one power meter."""

    usage: Hourly
    watts: Hourly


@dataclass(frozen=True, eq=False)
class History:
    """Hourly means in cores or GPUs unless stated. Any series may be empty or have gaps."""

    inflexible_usage: Hourly = field(default_factory=Hourly)
    flexible_usage: Hourly = field(default_factory=Hourly)
    inflexible_reserved: Hourly = field(default_factory=Hourly)
    flexible_reserved: Hourly = field(default_factory=Hourly)
    power_watts: Hourly = field(default_factory=Hourly)
    held: Hourly = field(default_factory=Hourly)
    """Flexible units waiting at the end of the hour."""
    started: Hourly = field(default_factory=Hourly)
    """Flexible units that started during the hour."""
    late: Hourly = field(default_factory=Hourly)
    """Running flexible units that started that day after waiting longer than `slo.maxDelay`."""
    vcc: Hourly = field(default_factory=Hourly)
    """The limit on all reservations that was enforced. Unknown where none was."""
    domains: dict[str, PowerDomain] = field(default_factory=dict)

    def series(self) -> dict[str, Hourly]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "domains"}

    @property
    def hours(self) -> range:
        """From the first hour of any series to the last."""
        spans = [series.hours for series in self.series().values() if series]
        return range(min(s.start for s in spans), max(s.stop for s in spans)) if spans else range(0)

    def within(self, hours: range) -> "History":
        cut: dict[str, Any] = {name: series.within(hours) for name, series in self.series().items()}
        domains = {name: PowerDomain(d.usage.within(hours), d.watts.within(hours)) for name, d in self.domains.items()}
        return History(**cut, domains={name: domain for name, domain in domains.items() if domain.watts})

    def filled_from(self, other: "History") -> "History":
        """This history, with `other` wherever a value of this one is unknown."""
        merged: dict[str, Any] = {name: own.filled_from(getattr(other, name)) for name, own in self.series().items()}
        domains = other.domains | self.domains
        for name in self.domains.keys() & other.domains.keys():
            own, theirs = self.domains[name], other.domains[name]
            domains[name] = PowerDomain(own.usage.filled_from(theirs.usage), own.watts.filled_from(theirs.watts))
        return History(**merged, domains=domains)
