"""The power drawn by the shaped resource, and its cap."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from cics_engine.spec.fields import Spec, cel

_ORDER_MESSAGE = "busyWattsPerUnit must be greater than idleWattsPerUnit"
_ORDER_RULE = (
    "!has(self.idleWattsPerUnit) || !has(self.busyWattsPerUnit)"
    " || double(self.busyWattsPerUnit) > double(self.idleWattsPerUnit)"
)


class Power(Spec):
    """The power curve used where none is measured, and the cap on power."""

    model_config = ConfigDict(json_schema_extra=cel((_ORDER_RULE, _ORDER_MESSAGE)))

    idle_watts_per_unit: float | None = Field(default=None, ge=0, le=1e5)
    """Watts drawn by an idle unit. Default: 2 for a core and 60 for a GPU, or in that proportion to the busy figure."""
    busy_watts_per_unit: float | None = Field(default=None, gt=0, le=1e5)
    """Watts drawn by a fully used unit. Default: the GPU model's figure, or else the idle one plus 5 or 340."""
    pue: float = Field(default=1.0, ge=1, le=5)
    """The building's power over that of its machines. It multiplies energy, carbon and money, but no watts or cap.

    Leave it at 1 if your meter measures the whole building.
    """
    cap_watts: float | None = Field(default=None, gt=0)
    """The power that the cluster should stay under: a PowerLimit that has no end and is not firm."""
    enforce_cap: bool = True
    """With false, `capWatts` only bounds the plan: nothing is paused for it, or held while there is no plan."""
    cap_probability: float = Field(default=0.03, gt=0, le=0.5)
    """The accepted chance that inflexible load takes an hour over a power limit (the paper's γ)."""

    @model_validator(mode="after")
    def _busy_exceeds_idle(self) -> Self:
        if self.busy_watts_per_unit is not None and self.busy_watts_per_unit <= (self.idle_watts_per_unit or 0):
            raise ValueError(_ORDER_MESSAGE)
        return self
