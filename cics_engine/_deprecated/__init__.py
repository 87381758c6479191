"""Keeps the engine's released names working at their old paths. Nothing else in the project may use them.

A module that has moved or gone leaves a stub at its path. One that lives on names what it has lost in its last lines.
"""

import importlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

_PACKAGE = "cics_engine"


def resolved(path: str) -> Any:
    """The object that `module:name` stands for within the engine."""
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


def old_names(module: str, **paths: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which gives each of these names the object at its `module:name`, with a warning."""

    def old_name(name: str) -> Any:
        if name not in paths:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        new_name = f"{_PACKAGE}.{paths[name].replace(':', '.')}"
        advice = "" if "._" in new_name else f": use {new_name}"
        warnings.warn(f"{module}.{name} is deprecated{advice}", DeprecationWarning, stacklevel=2)
        return resolved(paths[name])

    return old_name


def warn_of_stub(module: str, instead: str) -> None:
    """Tells the program that imports a stub what to use."""
    warnings.warn(f"{module} is deprecated: use {_PACKAGE}.{instead}", DeprecationWarning, stacklevel=3)


def install() -> None:
    """Does nothing, since the stubs need no import hook."""


if not TYPE_CHECKING:
    __getattr__ = old_names(__name__, in_turn="_deprecated.renamed:in_turn", holding="_deprecated.renamed:holding")
