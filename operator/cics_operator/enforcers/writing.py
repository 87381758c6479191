"""How limits and holds are written, and what came of it."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from typing import NamedTuple

from cics_engine.model._plain import Cause
from cics_operator.cluster.api import ApiError
from cics_operator.observe.members import Member

RELEASING_S = 1.5
"""How long one pass goes on releasing, so that urgent work which comes meanwhile does not queue behind thousands."""
ADMISSION_LAG_S = 0.5
"""How long an admission policy may go on with its own copy of an object that has changed."""
_CONCURRENT_WRITES = 8

Write = Callable[[], Awaitable[object]]
Chooser = Callable[[str, Mapping[str, str]], bool]
"""Given a ClusterShaping's name and the annotations of one of its limits, whether to lift that limit."""


class Unreleased(NamedTuple):
    """An object that should have been let go, and that the API server still shows as held."""

    tenant: str
    amount: float
    error: ApiError | None
    """None if there was no time left to try."""
    is_released: Callable[[], bool]
    """Whether it has been let go since, rather than deleted."""


@dataclass
class Enforced:
    """What came of writing limits and orders."""

    errors: list[ApiError] = field(default_factory=list)
    pending: dict[str, float | None] = field(default_factory=dict)
    """Each tenant whose limit is not in force yet, with the limit that is."""
    stall: Cause | None = None
    """Why that would last, if it did without any error."""
    no_effect: Cause | None = None
    """Why the limits would hold nothing even once they are written."""
    unreleased: dict[Member, Unreleased] = field(default_factory=dict)
    deferred: list[Write] = field(default_factory=list)
    """Writes that only inform, and so must not delay the next pass."""

    def __add__(self, other: "Enforced") -> "Enforced":
        return Enforced(
            errors=self.errors + other.errors,
            pending=self.pending | other.pending,
            stall=self.stall or other.stall,
            no_effect=self.no_effect or other.no_effect,
            unreleased=self.unreleased | other.unreleased,
            deferred=self.deferred + other.deferred,
        )


@dataclass
class Lifted:
    """What came of lifting limits."""

    names: list[str] = field(default_factory=list)
    errors: list[ApiError] = field(default_factory=list)
    stopping: list[str] = field(default_factory=list)
    """The paused Jobs and Workloads that were not resumed yet, because their pods are still stopping."""
    is_cut_short: bool = False
    """Whether an error kept us from even trying some limits."""


def undone(subject: object) -> ApiError:
    """The error for a write that was accepted, and that other admission had turned back."""
    return ApiError(HTTPStatus.UNPROCESSABLE_ENTITY, f"other admission undid the release of {subject}")


async def write_all(writes: Iterable[Write], within_s: float = math.inf) -> list[ApiError]:
    """Writes in order, a few at a time, and begins none after `within_s`.

    One tenant's refusal stops no other's write, but an overloaded server stops all.
    """
    errors: list[ApiError] = []
    pending, until = iter(writes), time.monotonic() + within_s

    async def work() -> None:
        for write in pending:
            try:
                await write()
            except ApiError as error:
                errors.append(error)
            overloaded = sum(not error.status or error.retry_after_s > 0 for error in errors) >= _CONCURRENT_WRITES
            if overloaded or time.monotonic() > until:
                return

    await asyncio.gather(*(work() for _ in range(_CONCURRENT_WRITES)))
    return errors


async def write_each(
    keys: Iterable[str], write: Callable[[str], Awaitable[object]], within_s: float = math.inf
) -> dict[str, ApiError]:
    """As `write_all`, with one write for each key. It gives the errors by key."""
    errors: dict[str, ApiError] = {}

    async def attempt(key: str) -> None:
        try:
            await write(key)
        except ApiError as error:
            errors[key] = error
            raise

    await write_all((partial(attempt, key) for key in keys), within_s)
    return errors
