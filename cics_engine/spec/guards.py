"""Alerts that pause shaping."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field

from cics_engine.spec.endpoints import PrometheusServer, PromQL
from cics_engine.spec.fields import Duration, Spec, duration_between


class Guard(Spec):
    """A PromQL expression that pauses shaping while it fires, or while it cannot be evaluated."""

    name: str = Field(min_length=1, max_length=63)
    """Shown in the condition and the event."""
    query: PromQL
    """An alert's expression, such as `queue_age_seconds > 3600`. Without a comparison, any value but 0 fires."""
    witness: PromQL | None = None
    """Must give a number for an empty result to count as healthy. Default: what the query's comparisons compare.

    Set it for a query that compares nothing or uses `unless`.
    """
    hold_for: Annotated[Duration, duration_between("0s", "24h")] = timedelta(minutes=5)
    """How long the pause outlasts the firing, so that limits do not flap."""
    prometheus: PrometheusServer | None = None
    """The server to ask. Default: that of `history.prometheus`."""
