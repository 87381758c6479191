"""What limits have in common, whichever kind of object carries them: an expiry, and the way they are written."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.api import ApiError

# With the release job's three minutes, a dead operator's limits are gone within a quarter of an hour. Renewing at
# half-life leaves a restart or an upgrade five minutes.
LIFETIME = timedelta(minutes=10)
_IMPLAUSIBLE = timedelta(hours=1)
EXPIRES, REMOTE = "cics.dev/expires", "cics.dev/remote"
RELEASING_S = 1.5
"""How long one pass goes on releasing, so that urgent work which comes meanwhile does not queue behind thousands."""
ADMISSION_LAG_S = 0.5
"""How long an admission policy may go on with its own copy of an object that has changed."""
_CONCURRENT_WRITES = 8

Write = Callable[[], Awaitable[object]]


@dataclass(frozen=True)
class Limits:
    """`Limits()` asks for none at all."""

    resource: str = "cpu"
    priority_classes: tuple[str, ...] = ()
    shares: Mapping[str, float] = field(default_factory=dict)
    waiting: frozenset[str] = frozenset()
    """The tenants with held work, whose changes are written first."""
    notice: Mapping[str, str] = field(default_factory=dict)
    """Annotations that tell a tenant why work waits."""
    next_increases: Mapping[str, str] = field(default_factory=dict)
    """When each tenant's limit is next planned to rise."""
    let_in_by: Mapping[str, str] = field(default_factory=dict)
    """When each tenant's held work first falls due."""
    start: Mapping[str, str] = field(default_factory=dict)
    """By key and most urgent first, the pods or Workloads to release, with the reason."""
    hold: Mapping[str, str] = field(default_factory=dict)
    """By key, those to hold, with their notice."""
    pause: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    """By key, the running Jobs or Workloads to pause, with their notice and how long they have run."""

    @property
    def marks(self) -> dict[str, str]:
        """What tells another operator in that cluster that these limits are not its orphans."""
        return {REMOTE: "true"} if REMOTE in self.notice else {}


@dataclass
class Enforced:
    """What came of writing limits."""

    errors: list[ApiError] = field(default_factory=list)
    pending: dict[str, float | None] = field(default_factory=dict)
    """Each tenant where what we want is not in force yet, with the limit that is."""
    deferred: list[Write] = field(default_factory=list)
    """Writes that only inform, and so must not delay the next pass."""


@dataclass
class Lifted:
    names: list[str] = field(default_factory=list)
    errors: list[ApiError] = field(default_factory=list)


def time_left(expires: str | None, now: datetime) -> timedelta:
    """An expiry that is missing, unreadable or set by a wrong clock has none."""
    try:
        left = datetime.fromisoformat(expires or "") - now
    except (ValueError, TypeError):
        return timedelta(0)
    return left if left < _IMPLAUSIBLE else timedelta(0)


def expiry(present: str | None, now: datetime, *, writing: bool) -> str:
    """A write that happens anyway renews for free."""
    if present and not writing and LIFETIME / 2 < time_left(present, now) <= LIFETIME:
        return present
    return rfc3339(now + LIFETIME)


def keeper(resources: Mapping[str, str], requested: Callable[[str], float]) -> str | None:
    """Which of the ClusterShapings that select some work, given by name with their resource, may hold it.

    Only one does, or their delays would add up. Work that asks for a GPU goes with the GPU's.
    """
    claims = [(resource == "cpu", name) for name, resource in resources.items() if requested(resource)]
    return min(claims)[1] if claims else None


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
