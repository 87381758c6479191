"""Kubernetes label selectors."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from cics_engine.spec.fields import Spec, cel

_VALUES_MESSAGE = "values is required for In and NotIn, and not allowed for Exists and DoesNotExist"
LabelValue = Annotated[str, Field(max_length=63)]


class Requirement(Spec):
    """One condition on a label."""

    model_config = ConfigDict(
        json_schema_extra=cel(
            ("(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)", _VALUES_MESSAGE)
        )
    )

    key: str = Field(min_length=1, max_length=317)
    """The label's key."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label is tested."""
    values: tuple[LabelValue, ...] = Field(default=(), max_length=1000)
    """The values that In and NotIn compare with."""

    @model_validator(mode="after")
    def _values_fit_operator(self) -> Self:
        if (self.operator in ("In", "NotIn")) != bool(self.values):
            raise ValueError(_VALUES_MESSAGE)
        return self

    def matches(self, labels: Mapping[str, str]) -> bool:
        found = labels.get(self.key) in self.values if self.values else self.key in labels
        return found == (self.operator in ("In", "Exists"))


class LabelSelector(Spec):
    """Selects objects whose labels meet every condition. An empty selector selects all."""

    match_labels: dict[str, LabelValue] = Field(default={}, max_length=64)
    """Labels that must have exactly these values."""
    match_expressions: tuple[Requirement, ...] = Field(default=(), max_length=64)
    """Further conditions."""

    def matches(self, labels: Mapping[str, str]) -> bool:
        return all(labels.get(key) == value for key, value in self.match_labels.items()) and all(
            requirement.matches(labels) for requirement in self.match_expressions
        )
