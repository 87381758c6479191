"""The operator's one door to outside data: `refresh` does the I/O that is due, and `readings` does none."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from datetime import datetime

from cics_engine.files.history import read_history
from cics_engine.model._power import MeterReading
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_engine.spec.sources import HistorySource
from cics_operator.clock import Clock
from cics_operator.sources import _live_meter
from cics_operator.sources._measured import OwnForecast
from cics_operator.sources._prices import KeptPrices, PriceFeed
from cics_operator.sources.backfill import Backfill, KeptBackfill
from cics_operator.sources.carbon import CarbonFeed, KeptCarbon
from cics_operator.sources.config_maps import HeldFile
from cics_operator.sources.guards import Guards
from cics_operator.sources.objects import Objects, fingerprint
from cics_operator.sources.rotation import WatchedSecrets

__all__ = ["Feeds", "Kept", "Objects", "Readings"]


@dataclass(frozen=True, eq=False)
class Kept:
    """What must survive a restart. Each part is dropped when the source that it came from changes."""

    carbon: KeptCarbon = field(default_factory=KeptCarbon)
    backfill: KeptBackfill = field(default_factory=KeptBackfill)
    history_digest: str = ""
    """Of the history file as last parsed, so that failing to read it after a restart does not look like a change."""
    prices: KeptPrices = field(default_factory=KeptPrices)


@dataclass(frozen=True, eq=False)
class Readings:
    ready: bool
    """Whether each source has had its first try, or kept data stands in for it."""
    carbon: Carbon
    """As the source gave it, gaps included."""
    price: Hourly
    imported: History | None
    imported_revision: int
    """Changes with the history file, with the source, and when a backfill completes. 0 without any history source."""
    blocked: Cause | None
    """Why there is no usable forecast."""
    pause: Cause | None
    """A guard that fires or cannot be evaluated."""
    problems: tuple[Cause, ...]
    """Sources that are failing. A message stays the same while its fault does."""
    carbon_source: str
    carbon_fetched_s: float | None
    """None for a typical day, and before the first good fetch."""
    filled_hours: int
    """How many of the next 24 hours the source has no value for."""
    carbon_retry_s: float | None = None
    """When a provider that fails is asked again."""
    own_forecast: OwnForecast | None = None
    """Set where the source has only measurements, and the forecast is ours."""
    meter: MeterReading | None = None
    """The present power, while it is wanted and a meter gives it."""


class Feeds:
    def __init__(self, spec: ShapingSpec, objects: Objects, clock: Clock, kept: Kept) -> None:
        history = spec.history or HistorySource()
        self._clock, self._kept = clock, kept
        self._secrets = secrets = WatchedSecrets(objects)
        self._carbon = CarbonFeed(spec.carbon, spec.zone, secrets, kept.carbon)
        self._guards = Guards(spec.slo.guards, history.prometheus, objects)
        self._backfill = Backfill(history.prometheus, spec, secrets, kept.backfill) if history.prometheus else None
        self._meter = _live_meter.LiveMeter(history.prometheus, spec, objects) if history.prometheus else None
        self._history = None
        if history.config_map:
            self._history = HeldFile(objects, history.config_map, read_history, digest=kept.history_digest)
        self._price = PriceFeed(spec, objects, kept.prices)
        self._no_backfill = KeptBackfill() if kept.backfill.source else kept.backfill
        self._merged: tuple[History | None, History | None, History | None] = (None, None, None)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._reading_files = asyncio.Lock()

    async def refresh(self, namespaces: frozenset[str]) -> None:
        """Reads the ConfigMaps, and starts what is due on the web without waiting for it. It never raises.

        `namespaces` are those that hold flexible work now.
        """
        now_s = self._clock().timestamp()
        backing_off = [feed for feed in (self._carbon, self._backfill) if feed and feed.is_backing_off]
        if backing_off and await self._secrets.have_changed(now_s):
            for feed in backing_off:
                feed.retry_now()
        if self._guards.are_due(now_s):
            self._start("guards", self._guards.evaluate, now_s)
        if self._carbon.provider_is_due(now_s):
            self._start("carbon", self._carbon.ask_provider, now_s)
        if self._price.provider_is_due(now_s):
            self._start("price", self._price.ask_provider, now_s)
        if self._meter and self._meter.is_due(now_s):
            self._start("meter", self._meter.read, now_s)
        if self._backfill:
            self._backfill.select(namespaces)
            if self._backfill.is_due(now_s):
                self._start("backfill", self._backfill.read, now_s)
        async with self._reading_files:
            history = [self._history.refresh()] if self._history else []
            await asyncio.gather(self._carbon.read_file(now_s), self._price.read_file(), *history)

    def want_meter(self, *, is_wanted: bool, node_count: int) -> None:
        """Says whether to read the present power, which only a power limit needs, and of how many nodes."""
        if self._meter:
            self._meter.is_wanted, self._meter.node_count = is_wanted, node_count

    def _start(self, name: str, work: Callable[[float], Coroutine[None, None, None]], now_s: float) -> None:
        if name not in self._tasks or self._tasks[name].done():
            self._tasks[name] = asyncio.create_task(work(now_s), name=f"feed {name}")

    async def settled(self) -> None:
        """Waits for what `refresh` started, which a first backfill can make take minutes."""
        if running := [task for task in self._tasks.values() if not task.done()]:
            await asyncio.wait(running)

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await self.settled()

    @property
    def kept(self) -> Kept:
        """The same object until something in it changes."""
        carbon, backfill = self._carbon.kept, self._backfill.kept if self._backfill else self._no_backfill
        digest = self._history.digest if self._history else ""
        latest = Kept(carbon, backfill, digest, self._price.kept)
        if vars(latest) != vars(self._kept):
            self._kept = latest
        return self._kept

    def readings(self, now: datetime) -> Readings:
        carbon = self._carbon.reading(now.timestamp())
        sources = [source for source in (self._carbon, self._price, self._guards, self._backfill) if source]
        problems = [carbon.problem, self._history_problem(), self._price.problem(hour_of(now))]
        problems += [self._meter.problem()] if self._meter else []
        is_meter_ready = self._meter is None or self._meter.is_ready(now.timestamp())
        is_history_ready = self._history is None or self._history.tried
        return Readings(
            ready=all(source.ready for source in sources) and is_history_ready and is_meter_ready,
            carbon=carbon.carbon,
            price=self._price.prices,
            imported=self._imported(),
            imported_revision=self._revision(),
            blocked=carbon.blocked,
            pause=self._guards.pause(now.timestamp()),
            problems=(*filter(None, problems), *(self._backfill.problems() if self._backfill else ())),
            carbon_source=self._carbon.title,
            carbon_fetched_s=carbon.fetched_s,
            filled_hours=carbon.filled_hours,
            carbon_retry_s=carbon.retry_s,
            own_forecast=carbon.own,
            meter=self._meter.reading(now.timestamp()) if self._meter else None,
        )

    def _history_problem(self) -> Cause | None:
        failure = self._history and self._history.failure
        return Cause("HistoryFileFailing", str(failure)) if failure else None

    def _imported(self) -> History | None:
        read = self._backfill.kept.history if self._backfill and self._backfill.kept.history.hours else None
        file = self._history.value if self._history else None
        if (read, file) != self._merged[:2]:
            self._merged = (read, file, read.filled_from(file) if read and file else read or file)
        return self._merged[2]

    def _revision(self) -> int:
        kept = self.kept
        if not (kept.history_digest or kept.backfill.source):
            return 0
        return int(fingerprint(kept.history_digest, kept.backfill.source, str(kept.backfill.passes))[:12], 16)
