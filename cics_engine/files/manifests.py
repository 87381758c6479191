"""YAML files, and the settings in a ClusterShaping's manifest."""

import difflib
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from cics_engine.errors import InputError
from cics_engine.files.table import quoted
from cics_engine.files.text import MIB, Source, name_of, read_text
from cics_engine.spec.shaping import Flexible, MultiKueue, Settings, ShapingSpec
from cics_engine.spec.sources import CarbonSource

Model = TypeVar("Model", bound=BaseModel)
_MOST_NODES = 1_000_000
_KIND = "ClusterShaping"


class _Loader(yaml.SafeLoader):
    """Reads as kubectl does: 22:00 and 2026-01-05 are text, 1e3 is a number, and no key comes twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{quoted(key.value)} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0]:
            if re.match(r"[-+]?[\d_]+:\d|\d{4}-\d", value):
                return "tag:yaml.org,2002:str"
            if re.fullmatch(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+", value):
                return "tag:yaml.org,2002:float"
        return super().resolve(kind, value, implicit)  # type: ignore[no-untyped-call]


class _Moving(MultiKueue):
    cluster: str = ""


class _Manifest(ShapingSpec):
    """A spec whose parts about the live cluster may be absent, and are checked if present."""

    flexible: Flexible | None = None  # type: ignore[assignment]
    carbon: CarbonSource | None = None  # type: ignore[assignment]
    multi_kueue: _Moving | None = None


def load_yaml(source: Source) -> list[Any]:
    """The file's documents, without empty ones and with the items of a `List` in its place. JSON is YAML too."""
    # What copying from a web page or a chat leaves: no-break spaces and a code fence.
    text = re.sub(r"(?m)^```.*$", "", read_text(source, most_bytes=8 * MIB).replace("\xa0", " "))
    try:
        documents = list(yaml.load_all(text, _Loader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        cause = "a tab indents this line; YAML needs spaces" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(name_of(source), f"is not valid YAML: {cause}", line) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(name_of(source), f"is not valid YAML: {str(error)[:200]}") from None
    _refuse_alias_flood(source, documents)
    items: list[Any] = []
    for document in documents:
        listed = isinstance(document, dict) and str(document.get("kind")).endswith("List")
        items += document["items"] if listed and isinstance(document.get("items"), list) else [document]
    return [item for item in items if item is not None]


def _refuse_alias_flood(source: Source, documents: list[Any]) -> None:
    """A few nested aliases can stand for billions of values."""
    pending: list[Any] = [documents]
    count = 0
    while pending:
        node = pending.pop()
        count += len(node)
        if count > _MOST_NODES:
            raise InputError(name_of(source), f"holds more than {_MOST_NODES:,} values once its aliases are expanded")
        pending += [v for v in (node.values() if isinstance(node, dict) else node) if isinstance(v, dict | list)]


def validated(model: type[Model], value: Any, source: str, prefix: str = "") -> Model:
    """`value` as a `model`, or an InputError that names the first wrong field by its path after `prefix`."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        # A misspelt field is also a missing one, and the spelling is the better clue.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path = prefix + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"])
    cause = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(first["loc"][-1]), _fields_at(model, first["loc"][:-1]), 1)
        cause = "no such field" + (f"; did you mean {close[0]}?" if close else "")
    elif first["type"] == "model_type":
        cause = "should be a map of fields"
    raise InputError(source, f"{path.lstrip('.')}: {cause}" if path else cause)


def _fields_at(annotation: Any, path: tuple[int | str, ...]) -> list[str]:
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [name for inner in get_args(annotation) for name in _fields_at(inner, path)]
    fields = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
    steps = [step for step in path if isinstance(step, str)]
    return _fields_at(fields.get(steps[0]), tuple(steps[1:])) if steps else list(fields)


def read_settings(path: Path | None) -> Settings:
    """The settings of the one ClusterShaping in a file, or of a bare spec. The defaults if there is no file."""
    if path is None:
        return Settings()
    manifest = read_manifest(path)
    given = manifest.model_fields_set & Settings.model_fields.keys()
    return Settings.model_construct(given, **{name: getattr(manifest, name) for name in Settings.model_fields})


def read_manifest(path: Path | None) -> ShapingSpec:
    """As `read_settings`, but the whole spec. Its `flexible` and `carbon` are None where the file has none."""
    if path is None:
        return _Manifest()
    documents = [document for document in load_yaml(path) if isinstance(document, dict)]
    found = [document for document in documents if str(document.get("kind")).casefold() == _KIND.casefold()]
    found = found or [document for document in documents if not document.get("kind")]
    if len(found) != 1:
        kinds = ", ".join(sorted({quoted(str(document.get("kind"))) for document in documents})) or "none"
        raise InputError(str(path), f"needs one object of kind {_KIND} and has {len(found)}; its kinds: {kinds}")
    spec = found[0]
    if spec.keys() & {"apiVersion", "kind", "metadata", "spec"}:
        if stray := spec.keys() - {"apiVersion", "kind", "metadata", "spec", "status"}:
            raise InputError(str(path), f"{min(map(str, stray))}: no such field; settings belong under spec")
        spec = spec.get("spec") or {}
    return validated(_Manifest, _without_nulls(spec), str(path), "spec")


def _without_nulls(value: Any) -> Any:
    """The API server takes a field with no value as absent."""
    if not isinstance(value, dict):
        return value
    return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
