"""When a source is next due, by the injected clock."""

import logging
import math
import traceback
from collections.abc import Awaitable
from dataclasses import dataclass

from cics_engine.model.hours import HOUR_S
from cics_operator.sources.objects import SourceError

_FIRST_BACK_OFF_S = 30
_LONGEST_BACK_OFF_S = 900
_LONGEST_RETRY_AFTER_S = 3600
log = logging.getLogger(__name__)


@dataclass
class Schedule:
    last_s: float = -math.inf
    next_s: float = -math.inf
    failures: int = 0

    def due(self, now_s: float) -> bool:
        """A clock that was set back makes it due too, or the wait would grow by the size of the jump."""
        return not self.last_s - 60 <= now_s < self.next_s

    def succeeded(self, now_s: float, next_s: float) -> None:
        self.last_s, self.next_s, self.failures = now_s, next_s, 0

    def retry_now(self) -> None:
        """Ends a back-off, as when the credentials have been corrected."""
        self.next_s = -math.inf

    def failed(self, now_s: float, error: SourceError) -> None:
        back_off_s = min(_FIRST_BACK_OFF_S * 2 ** min(self.failures, 10), _LONGEST_BACK_OFF_S)
        wait_s = min(error.retry_after_s or back_off_s, _LONGEST_RETRY_AFTER_S)
        self.last_s, self.next_s, self.failures = now_s, now_s + wait_s, self.failures + 1


@dataclass
class Polling:
    """Asks a provider once an hour, and sooner after a failure."""

    schedule: Schedule
    failure: SourceError | None = None
    """Of the latest try."""

    @classmethod
    def hourly(cls, fetched_s: float | None) -> "Polling":
        """It goes on from a good fetch before a restart, if there was one."""
        return cls(Schedule() if fetched_s is None else Schedule(fetched_s, fetched_s + HOUR_S))

    async def run(self, fetch: Awaitable[None], now_s: float) -> None:
        self.failure = await failure_of(fetch)
        if self.failure:
            self.schedule.failed(now_s, self.failure)
        else:
            self.schedule.succeeded(now_s, now_s + HOUR_S)


async def failure_of(work: Awaitable[None]) -> SourceError | None:
    """Runs a source's work. A bug in it becomes that source's failure, and spares the others."""
    try:
        await work
    except SourceError as error:
        return error
    except Exception as error:
        # The error's own text is left out, since it may quote a request or a reply.
        log.error("%s in a source:\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
        return SourceError(f"internal error {type(error).__name__}; see the operator's log")
    return None
