"""What limits have in common, whichever kind of object carries them: an expiry, and the way they are written."""

import asyncio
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

    def notice_for(self, tenant: str) -> dict[str, str]:
        rise = self.next_increases.get(tenant, "none planned: this hour's limit is the highest ahead")
        return {**self.notice, "cics.dev/next-increase": rise}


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


async def write_all(writes: Iterable[Write]) -> list[ApiError]:
    """In order, a few at a time. One tenant's refusal stops no other's write, but an overloaded server stops all."""
    errors: list[ApiError] = []
    pending = iter(writes)

    async def work() -> None:
        for write in pending:
            try:
                await write()
            except ApiError as error:
                errors.append(error)
            if sum(not error.status or error.retry_after_s > 0 for error in errors) >= _CONCURRENT_WRITES:
                return

    await asyncio.gather(*(work() for _ in range(_CONCURRENT_WRITES)))
    return errors
