"""Alerts that pause shaping."""

from pydantic import Field

from cics_engine.spec.fields import Spec


class Guard(Spec):
    """A PromQL expression that pauses shaping while it fires."""

    name: str = Field(min_length=1, max_length=63)
    """Shown in the condition and the event."""
    query: str = Field(min_length=1, max_length=4096)
    """The expression."""
