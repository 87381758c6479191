"""YAML files, and the settings in a ClusterShaping's manifest."""

import difflib
import re
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from cics_engine.errors import InputError
from cics_engine.files._yaml import documents_in
from cics_engine.files.table import quoted
from cics_engine.files.text import MIB, Source, name_of, read_text
from cics_engine.spec.shaping import Flexible, MultiKueue, Settings, ShapingSpec
from cics_engine.spec.sources import CarbonSource

Model = TypeVar("Model", bound=BaseModel)
_KIND = "ClusterShaping"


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
    documents = documents_in(name_of(source), text)
    items: list[Any] = []
    for document in documents:
        listed = isinstance(document, dict) and str(document.get("kind")).endswith("List")
        items += document["items"] if listed and isinstance(document.get("items"), list) else [document]
    return [item for item in items if item is not None]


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


def read_settings(path: Path | None, name: str | None = None) -> Settings:
    """The settings of a file's one ClusterShaping, of the one so named, or of a bare spec. Without a file, defaults."""
    if path is None and name is None:
        return Settings()
    manifest = read_manifest(path, name)
    given = manifest.model_fields_set & Settings.model_fields.keys()
    return Settings.model_construct(given, **{name: getattr(manifest, name) for name in Settings.model_fields})


def read_manifest(path: Path | None, name: str | None = None) -> ShapingSpec:
    """As `read_settings`, but the whole spec. Its `flexible` and `carbon` are None where the file has none."""
    if path is None:
        if name is not None:
            raise InputError("--name", "chooses among the ClusterShapings of a file, so it needs -f")
        return _Manifest()
    documents = [document for document in load_yaml(path) if isinstance(document, dict)]
    found = [document for document in documents if str(document.get("kind")).casefold() == _KIND.casefold()]
    names = [_name_of(document) for document in found]
    listed = ", ".join(map(quoted, names[:20]))
    if name is not None and name not in names:
        raise InputError(str(path), f"has no {_KIND} {quoted(name)}; it has {listed or 'none'}")
    if name is not None:
        found = [document for document in found if _name_of(document) == name]
    elif len(set(names)) > 1:
        choice = f"pass --name with one of {listed}"
        raise InputError(str(path), f"needs one object of kind {_KIND} and has {len(found)}; {choice}")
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


def _name_of(document: dict[str, Any]) -> str:
    metadata = document.get("metadata")
    return str(metadata.get("name", "")) if isinstance(metadata, dict) else ""


def _without_nulls(value: Any) -> Any:
    """The API server takes a field with no value as absent."""
    if not isinstance(value, dict):
        return value
    return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
