"""Forecasts load and carbon, plans a Virtual Capacity Curve, and decides what may start. It needs no Kubernetes.

These are the intended entry points, which docs/library.md describes. Each is imported when first used, so that a
program loads only the libraries that it needs.
"""

from cics_engine._deprecated import resolved as _resolved

_ENTRY_POINTS = {
    "spec.shaping": ("Settings",),
    "model.snapshot": ("Snapshot", "Waiting", "Running", "Finished", "Carbon"),
    "control.decide": ("decide",),
    "control.state": ("State",),
    "control.decision": ("Decision",),
    "dayahead.planner": ("plan_day",),
    "backtest.scenario": ("Scenario",),
    "backtest.replay": ("replay",),
    "backtest.compare": ("compare",),
    "files.carbon": ("read_carbon",),
    "files.forecasts": ("read_forecasts",),
    "files.history": ("read_history",),
    "files.jobs": ("read_jobs",),
    "files.series": ("read_service", "read_price"),
    "errors": ("InputError",),
}
_MODULE_OF = {name: module for module, names in _ENTRY_POINTS.items() for name in names}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _resolved(f"{_MODULE_OF[name]}:{name}")
