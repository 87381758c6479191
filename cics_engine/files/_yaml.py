"""YAML as kubectl reads it, within limits of size."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import yaml
from yaml.constructor import SafeConstructor
from yaml.resolver import Resolver

from cics_engine.errors import InputError
from cics_engine.files.table import quoted

_MOST_VALUES = 1_000_000
# The deepest schemas of custom resources have some thirty levels.
_DEEPEST = 100
# libyaml is ten times faster. PyYAML's own parser names mistakes better and takes all JSON, so small files get that.
_MOST_SLOW_CHARACTERS = 2**16


class _AsKubectl(SafeConstructor, Resolver):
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


class _Loader(yaml.SafeLoader, _AsKubectl):
    pass


class _FastLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader), _AsKubectl):  # type: ignore[misc]
    """Some builds of PyYAML lack libyaml."""


def documents_in(name: str, text: str) -> list[Any]:
    """`name` is the file's, for messages."""
    loader = _Loader if len(text) <= _MOST_SLOW_CHARACTERS else _FastLoader
    try:
        _check_extent(name, yaml.parse(text, loader))
        return list(yaml.load_all(text, loader))
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        has_tab = line and re.match(r" *\t", "".join(text.split("\n", line)[line - 1 : line]))
        cause = "a tab indents this line; YAML needs spaces" if has_tab else error.problem
        raise InputError(name, f"is not valid YAML: {cause}", line) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(name, f"is not valid YAML: {str(error)[:200]}") from None


@dataclass(slots=True)
class _Extent:
    """Of a value once its aliases are expanded."""

    anchor: str | None = None
    values: int = 1
    depth: int = 0


def _check_extent(name: str, events: Iterable[yaml.Event]) -> None:
    """Measures a text before anything is built of it. A few nested aliases can stand for billions of values."""
    anchored: dict[str | None, _Extent] = {}
    unfinished, total = [_Extent()], 0
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            extent = _Extent(event.anchor)
            unfinished.append(extent)
            # One that holds an alias of itself has no end.
            anchored[event.anchor] = _Extent(depth=_DEEPEST)
            total += 1
        else:
            if isinstance(event, yaml.CollectionEndEvent):
                extent = unfinished.pop()
                anchored[extent.anchor] = extent
            elif isinstance(event, yaml.NodeEvent):
                is_alias = isinstance(event, yaml.AliasEvent)
                extent = anchored.get(event.anchor, _Extent()) if is_alias else _Extent()
                total += extent.values
            else:
                continue
            unfinished[-1].values += extent.values
            unfinished[-1].depth = max(unfinished[-1].depth, extent.depth + 1)
        if len(unfinished) + extent.depth > _DEEPEST:
            raise InputError(name, f"is nested more than {_DEEPEST} deep once its aliases are expanded")
        if total > _MOST_VALUES:
            raise InputError(name, f"holds more than {_MOST_VALUES:,} values once its aliases are expanded")
