"""The engine's outlook and curve as a part of the status, and back."""

from datetime import datetime
from typing import Any

import numpy as np

from cics_engine.control._preview import Outlook
from cics_engine.model.curve import Curve
from cics_engine.model.hours import hour_of
from cics_operator.reporting import schema


def published(outlook: Outlook) -> schema.Outlook:
    """With five significant digits, which keeps the status short and changes no start that matters."""
    return schema.Outlook.model_validate({name: _rounded(value) for name, value in vars(outlook).items()})


def restored(outlook: schema.Outlook) -> Outlook:
    fields: dict[str, Any] = {name: np.array(value) if isinstance(value, tuple) else value for name, value in outlook}
    return Outlook(**fields)


def curve_of(status: schema.ShapingStatus) -> Curve:
    """The first day of a status's curve."""
    rows = (status.curve or ())[:24]
    vcc, flexible, carbon = np.array([(row.vcc, row.flexible, row.carbon) for row in rows]).T
    return Curve(hour_of(datetime.fromisoformat(rows[0].start)), vcc, flexible, carbon)


def _rounded(value: object) -> object:
    if isinstance(value, np.ndarray):
        return tuple(map(_rounded, value.tolist()))
    return float(f"{value:.5g}") if isinstance(value, float) else value
