"""Reads a long period from a provider, a part at a time."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from cics_engine.model.snapshot import Carbon
from cics_operator.sources._reading import EmptyError
from cics_operator.sources.web import ThrottledError

Part = TypeVar("Part")
_MOST_WAITS = 3


async def in_parts(
    fetch: Callable[[range], Awaitable[Part]], hours: range, most_hours: int, longest_wait_s: float = 0.0
) -> list[Part]:
    """The parts that have values, oldest first. It raises EmptyError if none has.

    A provider that asks for a pause of at most `longest_wait_s` is asked again after it.
    """
    parts, empty = [], EmptyError("no hour was asked for")
    for first in hours[::most_hours]:
        try:
            parts.append(await _patiently(fetch, range(first, min(first + most_hours, hours.stop)), longest_wait_s))
        except EmptyError as error:
            empty = error
    if not parts:
        raise empty
    return parts


async def _patiently(fetch: Callable[[range], Awaitable[Part]], hours: range, longest_wait_s: float) -> Part:
    for _ in range(_MOST_WAITS):
        try:
            return await fetch(hours)
        except ThrottledError as error:
            if error.retry_after_s is None or error.retry_after_s > longest_wait_s:
                raise
            await asyncio.sleep(error.retry_after_s)
    return await fetch(hours)


def joined(parts: list[Carbon]) -> Carbon:
    """One series of forecasts and one of measurements. Where parts overlap, the earlier part counts."""
    whole = Carbon()
    for part in parts:
        whole = Carbon(whole.forecast.filled_from(part.forecast), whole.actual.filled_from(part.actual))
    return whole
