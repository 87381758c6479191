"""Guards: PromQL that pauses shaping while it fires. One that cannot be evaluated pauses it too."""

import asyncio
import math
import re
from dataclasses import dataclass, field

from cics_engine.model.snapshot import Cause
from cics_engine.spec.endpoints import PrometheusServer
from cics_engine.spec.guards import Guard
from cics_operator.sources.objects import Objects, SourceError
from cics_operator.sources.prometheus import Prometheus
from cics_operator.sources.schedule import Schedule, failure_of

_EVERY_S = 30
_TIMEOUT_S = 10
_STRING = r"""  "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' | `[^`]*`  """
# Strings, comments and matchers are matched first, so that only a comparison between values reaches the group.
_FILTER = re.compile(
    rf"""{_STRING} | \#.* | \{{(?:{_STRING}|[^}}"'`])*\}} | (?:[=!]=|[<>]=?)\s*bool\b | ([=!]=|[<>]=?)""",
    re.VERBOSE | re.IGNORECASE,
)


def witness_of(query: str) -> str | None:
    """The query with each filtering comparison made a sum, which has a number exactly if both its sides do.

    `latency > 0.5` is empty when all is well and when latency is no longer exported. `latency + 0.5` tells which.
    """
    witness = _FILTER.sub(lambda found: "+" if found[1] else found[0], query)
    return witness if witness != query else None


@dataclass
class _Watch:
    guard: Guard
    server: PrometheusServer | None
    failure: SourceError | None = field(default_factory=lambda: SourceError("it has not been evaluated yet"))
    firing: bool = False
    fired_s: float = -math.inf

    async def evaluate(self, objects: Objects, now_s: float) -> None:
        self.failure = await failure_of(self._evaluate(objects, now_s))

    async def _evaluate(self, objects: Objects, now_s: float) -> None:
        if self.server is None:
            raise SourceError("it has no server; set its prometheus, or history.prometheus")
        server = await Prometheus.at(self.server, objects, _TIMEOUT_S)
        result, compared = await server.instant(self.guard.query), witness_of(self.guard.query)
        numbers = [value for value in result.values if not math.isnan(value)]
        self.firing = bool(result.values) if compared else any(numbers)
        if self.firing:
            self.fired_s = now_s
            return
        if not result.values:
            if (witness := self.guard.witness or compared) is None:
                raise SourceError("its result is empty; if that means healthy, set witness to a query that proves it")
            seen = await server.instant(witness)
            numbers = [value for value in seen.values if not math.isnan(value)]
        if not numbers:
            raise SourceError("the series that it tests are absent or NaN")
        if result.warned:
            raise SourceError("the answer came with a warning, so part of the data may be missing")

    def holds(self, now_s: float) -> bool:
        return (self.firing and not self.failure) or 0 <= now_s - self.fired_s < self.guard.hold_for.total_seconds()


class Guards:
    def __init__(self, guards: tuple[Guard, ...], default: PrometheusServer | None, objects: Objects) -> None:
        self._watches = [_Watch(guard, guard.prometheus or default) for guard in guards]
        self._objects = objects
        self._schedule = Schedule()
        self.ready = not guards

    def are_due(self, now_s: float) -> bool:
        return bool(self._watches) and self._schedule.due(now_s)

    async def evaluate(self, now_s: float) -> None:
        await asyncio.gather(*(watch.evaluate(self._objects, now_s) for watch in self._watches))
        self._schedule.succeeded(now_s, now_s + _EVERY_S)
        self.ready = True

    def pause(self, now_s: float) -> Cause | None:
        if names := [watch.guard.name for watch in self._watches if watch.holds(now_s)]:
            return Cause("GuardFiring", f"guard {', '.join(names)} is firing, or was within its holdFor")
        for watch in self._watches:
            if watch.failure:
                return watch.failure.cause("GuardUnknown", f"guard {watch.guard.name} cannot be evaluated")
        return None
