"""The spec of a PowerLimit."""

from datetime import datetime
from typing import Self

from pydantic import AwareDatetime, ConfigDict, Field, model_validator

from cics_engine.spec.fields import ObjectName, cel
from cics_engine.spec.rules import Choice, OneOf

_TARGET = OneOf(("shaping", "campus"))
_ORDER_MESSAGE = "end must be after start"
_EARLIEST, _LATEST = "2000-01-01T00:00:00Z", "2200-01-01T00:00:00Z"
_RANGE_MESSAGE = "start and end must be between the years 2000 and 2200"
_RULES = cel(
    (_TARGET.rule, _TARGET.message),
    ("self.end > self.start", _ORDER_MESSAGE),
    (f"self.start >= timestamp('{_EARLIEST}') && self.end <= timestamp('{_LATEST}')", _RANGE_MESSAGE),
)


class PowerLimitSpec(Choice):
    """Keeps a cluster or a campus under a number of watts for a time, by holding and pausing its batch work."""

    model_config = ConfigDict(json_schema_extra=_RULES)
    one_of = _TARGET

    shaping: ObjectName | None = None
    """The ClusterShaping that it limits."""
    campus: ObjectName | None = None
    """The Campus whose members it limits together, in place of `shaping`."""
    start: AwareDatetime
    """When it begins, such as `2026-01-05T17:00:00Z`. It may be in the past."""
    end: AwareDatetime
    """When it ends."""
    watts: float = Field(gt=0, le=1e12)
    """The most that the machines may draw, services and idle power included, and without `power.pue`."""
    firm: bool = False
    """Whether work that is due waits too, until the end."""

    @model_validator(mode="after")
    def _times_make_sense(self) -> Self:
        if self.end <= self.start:
            raise ValueError(_ORDER_MESSAGE)
        if self.start < datetime.fromisoformat(_EARLIEST) or self.end > datetime.fromisoformat(_LATEST):
            raise ValueError(_RANGE_MESSAGE)
        return self
