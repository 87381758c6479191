"""Keeps the engine's released names working at their old paths. Nothing else in the project may use them."""

import functools
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

_PACKAGE = "cics_engine"
_MOVED_MODULES = {
    "adaptive.gates": "adaptive.timing",
    "dayahead.linear": "linear",
    "savings.book": "savings.hourly",
    "savings.draw": "savings.emissions",
    "savings.tally": "savings.summary",
}
# From each old name to the new one, with the old names of its parameters where those have changed too.
_RENAMED: dict[str, dict[str, tuple[str, *tuple[str, ...]]]] = {
    "adaptive.backlog": {
        "backlog_of": ("adaptive.backlog:grouped_backlog", "snapshot", "chances", "patience", "now_s")
    },
    "adaptive.gates": {
        "Delays": ("adaptive.timing:LaterStarts",),
        "delays": ("adaptive.timing:later_starts",),
    },
    "adaptive.lengths": {"chances": ("adaptive.lengths:probabilities",)},
    "adaptive.strategy": {"Basis": ("adaptive.strategy:PlanInputs",)},
    "backtest.cluster": {"in_turn": ("_deprecated:in_turn",)},
    "backtest.peers": {"Held": ("backtest.peers:HoldUntil",)},
    "dayahead.planner": {"Cluster": ("dayahead.planner:ClusterInputs",)},
    "savings.book": {
        "Book": ("savings.hourly:HourlyRecord",),
        "replay": ("savings.hourly:replay", "book", "hours"),
        "totals_of": ("savings.hourly:totals_of", "book", "replayed"),
    },
    "savings.draw": {
        "Draw": ("savings.emissions:PowerPerUnit",),
        "draw_of": ("savings.emissions:power_per_unit", "settings", "history", "book"),
    },
    "savings.holds": {"holding": ("_deprecated:holding",)},
    "savings.tally": {"tally": ("savings.summary:summarise",)},
}


def resolved(path: str) -> Any:
    """The object that `module:name` stands for within the engine."""
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


def in_turn(room: Any, asks: Any, ahead: Any) -> Any:
    """What each ask gets of `room` after those `ahead` of it: all it wants, or else whole cores."""
    import numpy as np

    left = room - ahead + 1e-9
    return np.where(asks <= left, asks, np.floor(np.maximum(left, 0.0)))


def holding(snapshot: Any, limits: Any, *, was_holding: bool) -> Any:
    """Whose work would be running now, were it not for these limits."""
    workloads = None if limits is None else resolved("control.workloads:WorkloadDecisions").under(snapshot, limits)
    return resolved("savings.holds:held_by_us")(snapshot, workloads, was_holding=was_holding)


def _with_parameters(function: Callable[..., Any], names: Sequence[str]) -> Callable[..., Any]:
    signature = inspect.signature(function)
    renamed = zip(signature.parameters.values(), names, strict=True)
    signature = signature.replace(parameters=[parameter.replace(name=name) for parameter, name in renamed])

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*signature.bind(*arguments, **keywords).args)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _old_name(module: str, name: str) -> Any:
    if name in _RENAMED.get(module, {}):
        path, *parameters = _RENAMED[module][name]
    elif module in _MOVED_MODULES and not name.startswith("_"):
        path, parameters = f"{_MOVED_MODULES[module]}:{name}", []
    else:
        raise AttributeError(f"module '{_PACKAGE}.{module}' has no attribute {name!r}")
    found = resolved(path)
    advice = "" if path.startswith("_") else f": use {_PACKAGE}.{path.replace(':', '.')}"
    warnings.warn(f"{_PACKAGE}.{module}.{name} is deprecated{advice}", DeprecationWarning, stacklevel=2)
    return _with_parameters(found, parameters) if parameters else found


class _Loader(importlib.abc.Loader):
    """Loads a module as usual, or an empty one where it has moved, and has it answer to its old names."""

    def __init__(self, module: str, usual: importlib.abc.Loader | None) -> None:
        self._module, self._usual = module, usual

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        if self._usual:
            self._usual.exec_module(module)
        else:
            moved = vars(importlib.import_module(f"{_PACKAGE}.{_MOVED_MODULES[self._module]}"))
            names["__all__"] = sorted({*(n for n in moved if n[0] != "_"), *_RENAMED.get(self._module, ())})
        names["__getattr__"] = functools.partial(_old_name, self._module)


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        module = fullname.removeprefix(f"{_PACKAGE}.")
        if module == fullname:
            return None
        if module in _MOVED_MODULES:
            return importlib.util.spec_from_loader(fullname, _Loader(module, None))
        spec = importlib.machinery.PathFinder.find_spec(fullname, path) if module in _RENAMED else None
        if spec:
            spec.loader = _Loader(module, spec.loader)
        return spec


def install() -> None:
    """Makes the old paths importable. An import hook lets the modules that we read every day carry no trace of them."""
    sys.meta_path.insert(0, _Finder())
