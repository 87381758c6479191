"""The power drawn by the shaped resource, and its cap."""

from pydantic import Field

from cics_engine.spec.fields import Spec


class Power(Spec):
    """The power curve used where none is measured, and the cap on power."""

    idle_watts_per_unit: float | None = Field(default=None, ge=0, le=1e5)
    """Watts drawn by an idle core or GPU. The default depends on `resource`."""
    busy_watts_per_unit: float | None = Field(default=None, gt=0, le=1e5)
    """Watts drawn by a fully used core or GPU. The default depends on `resource`."""
    cap_watts: float | None = Field(default=None, gt=0)
    """The power that the cluster should stay under."""
    cap_probability: float = Field(default=0.03, gt=0, le=0.5)
    """The accepted chance that inflexible load takes an hour over `capWatts` (the paper's γ)."""
