"""Field types shared by the specs, each checked alike by pydantic for files and by the API server for objects."""

import math
import re
from datetime import timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, WithJsonSchema
from pydantic.alias_generators import to_camel

_QUANTITY = r"^([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][+-]?[0-9]{1,2})?$"
_SCALES = {"n": 1e-9, "u": 1e-6, "m": 1e-3} | {
    suffix: base ** (power + 1)
    for base, suffixes in ((1000.0, "k M G T P E"), (1024.0, "Ki Mi Gi Ti Pi Ei"))
    for power, suffix in enumerate(suffixes.split())
}
_DURATION = r"^([0-9]{1,6}(\.[0-9]{1,3})?[hms]){1,3}$"
_SECONDS = {"h": 3600, "m": 60, "s": 1}


class Spec(BaseModel):
    """An immutable part of a spec: camelCase outside, snake_case inside, documented by its fields' docstrings."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        alias_generator=to_camel,
        populate_by_name=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
    )


def cel(*rules: tuple[str, str]) -> dict[str, Any]:
    """Pairs of CEL rule and message as `json_schema_extra`, for the API server to enforce."""
    return {"x-kubernetes-validations": [{"rule": rule, "message": message} for rule, message in rules]}


def parse_quantity(value: str | float) -> float:
    """A Kubernetes quantity such as `400`, `1500m` or `2k` as a number."""
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    match = re.match(_QUANTITY, str(value).strip().removeprefix("+"))
    if not match:
        raise ValueError(f"{value!r} is not a quantity such as 400 or 1500m")
    number, suffix = match.groups("")
    return round(float(number) * _SCALES[suffix], 9) if suffix in _SCALES else float(number + suffix)


def parse_duration(value: str | timedelta) -> timedelta:
    """A duration in Kubernetes' spelling, such as `24h` or `1h30m`."""
    if isinstance(value, timedelta):
        return value
    if not re.match(_DURATION, str(value)):
        raise ValueError(f"{value!r} is not a duration such as 24h or 1h30m")
    return timedelta(seconds=sum(float(n) * _SECONDS[unit] for n, unit in re.findall(r"([0-9.]+)([hms])", value)))


def format_duration(value: timedelta) -> str:
    minutes, seconds = divmod(round(value.total_seconds()), 60)
    parts = zip((*divmod(minutes, 60), seconds), "hms", strict=True)
    return "".join(f"{count}{unit}" for count, unit in parts if count) or "0s"


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not an IANA time zone such as Europe/Berlin") from None
    return name


Quantity = Annotated[
    float,
    Field(gt=0),
    BeforeValidator(parse_quantity),
    WithJsonSchema(
        {
            "x-kubernetes-int-or-string": True,
            "pattern": _QUANTITY,
            "maxLength": 32,
            **cel(("type(self) == int ? self > 0 : self.matches('^[0.]*[1-9]')", "must be greater than 0")),
        }
    ),
]
Duration = Annotated[
    timedelta,
    BeforeValidator(parse_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": _DURATION, "maxLength": 32}),
]
TimeZone = Annotated[
    str,
    Field(
        min_length=1,
        max_length=64,
        json_schema_extra=cel(
            (
                # CEL fails on a zone it cannot load, which is the only way it has to check one.
                "self.matches('^[A-Z]') && self != 'Local' && timestamp('2026-01-01T00:00:00Z').getHours(self) >= 0",
                "must be an IANA time zone such as Europe/Berlin",
            )
        ),
    ),
    AfterValidator(_known_zone),
]
ObjectName = Annotated[str, Field(max_length=253, pattern=r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")]
DataKey = Annotated[str, Field(max_length=253, pattern=r"^[-._a-zA-Z0-9]+$")]


def duration_between(least: str, most: str) -> Any:
    """Bounds for a `Duration` field, to be placed in its `Annotated`."""
    rule = f"duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"
    return Field(
        ge=parse_duration(least),
        le=parse_duration(most),
        json_schema_extra=cel((rule, f"must be between {least} and {most}")),
    )


class SecretKey(Spec):
    """One key of a Secret in the operator's namespace."""

    name: ObjectName
    """The Secret's name."""
    key: DataKey
    """The key that holds the value."""
