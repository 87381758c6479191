"""Rules over several fields of a source, stated once for both pydantic and the API server."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import ConfigDict, model_validator
from pydantic.alias_generators import to_snake

from cics_engine.spec.fields import Spec, cel


@dataclass(frozen=True)
class OneOf:
    """Fields, by their names in a manifest, that exclude each other. None of them may have a default in the CRD."""

    names: tuple[str, ...]
    required: bool = True

    @property
    def message(self) -> str:
        return f"set {'exactly' if self.required else 'at most'} one of {', '.join(self.names)}"

    @property
    def rule(self) -> str:
        count = " + ".join(f"(has(self.{name}) ? 1 : 0)" for name in self.names)
        return f"{count} {'==' if self.required else '<='} 1"


def _publish_rule(schema: dict[str, Any], model: type["Choice"]) -> None:
    schema.update(cel((model.one_of.rule, model.one_of.message)))


class Choice(Spec):
    """A part of a spec with fields that exclude each other."""

    model_config = ConfigDict(json_schema_extra=_publish_rule)
    one_of: ClassVar[OneOf]

    @property
    def chosen(self) -> list[str]:
        return [name for name in self.one_of.names if getattr(self, to_snake(name)) is not None]

    @model_validator(mode="after")
    def _one_is_chosen(self) -> Self:
        if not self.one_of.required <= len(self.chosen) <= 1:
            raise ValueError(self.one_of.message)
        return self
