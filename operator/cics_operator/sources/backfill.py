"""History from Prometheus: read newest first in chunks, topped up each hour, and kept past the server's retention."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cics_engine.files.points import trimmed
from cics_engine.model.arrays import Floats, Ints, no_ints
from cics_engine.model.history import KEPT_HOURS, History
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_engine.spec.sources import PrometheusHistory
from cics_operator.sources.meters import metered, total
from cics_operator.sources.objects import Objects, SourceError, fingerprint
from cics_operator.sources.prometheus import Prometheus
from cics_operator.sources.queries import hourly_queries
from cics_operator.sources.schedule import Schedule, failure_of
from cics_operator.sources.web import TooLargeError

_CHUNK_HOURS = 24
_POWER_HOURS = 14 * 24
# Remote write and scrapes run behind, so an hour is read a little after its end, and once more an hour later.
_LAG_S = 120
_TIMEOUT_S = 120
_MOST_NAMESPACES = 1500
_POOL = {"node_selector", "equivalents"}
_SAME_SERIES = {"url", "headers", "matchers", "queries", "power", "domain_label"}


@dataclass(frozen=True, eq=False)
class KeptBackfill:
    source: str = ""
    """The fingerprint of the server, the queries and what counts as flexible."""
    history: History = field(default_factory=History)
    first_hour: int = 0
    end_hour: int = 0
    """The hours from `first_hour` up to this one have been read."""
    complete: bool = False
    passes: int = 0
    """How often the whole lookback has been read."""
    flexible: Ints = field(default_factory=no_ints)
    """Checksums of the namespaces that were ever selected, so that one since deleted still counts as it did."""
    inflexible: Ints = field(default_factory=no_ints)
    """Checksums of the other namespaces that had load. Selecting one of them makes the past be read again."""


class Backfill:
    def __init__(self, source: PrometheusHistory, spec: ShapingSpec, objects: Objects, kept: KeptBackfill) -> None:
        self._source, self._objects = source, objects
        self._classes = spec.flexible.priority_classes
        self._queries = hourly_queries(source, spec)
        self._is_pooled = spec.node_selector is not None
        series = source.model_dump_json(include=_SAME_SERIES, exclude_defaults=True)
        pool = [spec.model_dump_json(include=_POOL)] if spec.node_selector or spec.equivalents else []
        own = fingerprint(series, spec.flexible, spec.resource, *pool)
        self.kept = kept if kept.source == own else KeptBackfill(own)
        self.ready = self.kept.end_hour > 0
        self._schedule = Schedule()
        self._chunk_hours = _CHUNK_HOURS
        self._names: frozenset[str] = frozenset()
        self._selected: set[int] = set()
        self._selected_lately: set[int] = set()
        self._failure: SourceError | None = None
        self._power_failure: SourceError | None = None

    def select(self, namespaces: frozenset[str]) -> None:
        if namespaces != self._names:
            self._names, self._selected = namespaces, _checksums(namespaces)
            self._selected_lately |= self._selected

    def is_due(self, now_s: float) -> bool:
        return self._schedule.due(now_s) or (not self._failure and self._miscounted())

    @property
    def is_backing_off(self) -> bool:
        return self._schedule.failures > 0

    def retry_now(self) -> None:
        self._schedule.retry_now()

    def _miscounted(self) -> bool:
        return not self._selected.isdisjoint(self.kept.inflexible.tolist())

    async def read(self, now_s: float) -> None:
        end = int((now_s - _LAG_S) // HOUR_S)
        self._failure = await failure_of(self._read_up_to(end))
        self.ready = True
        if self._failure:
            self._schedule.failed(now_s, self._failure)
        else:
            self._schedule.succeeded(now_s, (end + 1) * HOUR_S + _LAG_S)

    async def _read_up_to(self, end: int) -> None:
        server = await Prometheus.at(self._source, self._objects, _TIMEOUT_S)
        oldest = end - int(self._source.lookback.total_seconds() // HOUR_S)
        if self._miscounted() or not self.kept.first_hour <= end <= self.kept.end_hour + end - oldest:
            self.kept = replace(self.kept, first_hour=end, end_hour=end, complete=False, inflexible=no_ints())
        self.kept = replace(self.kept, end_hour=end) if end < self.kept.end_hour else self.kept
        lately, self._power_failure = set(self._selected_lately), None
        while (start := self.kept.end_hour) < end:
            hours = range(start - (self._chunk_hours > 1), min(end, start + max(1, self._chunk_hours - 1)))
            await self._read_chunk(server, hours, lately, end)
        self._selected_lately = set(self._selected)
        while (stop := self.kept.first_hour) > oldest:
            ever = lately | set(self.kept.flexible.tolist())
            await self._read_chunk(server, range(max(oldest, stop - self._chunk_hours), stop), ever, end)
        if not self.kept.complete:
            self.kept = replace(self.kept, complete=True, passes=self.kept.passes + 1)

    async def _read_chunk(self, server: Prometheus, hours: range, flexible: set[int], end: int) -> None:
        """If the chunk is too much for the server, reads nothing and halves the next."""
        try:
            history, others = await self._load(server, hours, flexible)
            if hours.stop > end - _POWER_HOURS and history.hours:
                history = history.filled_from(await self._power(server, hours))
        except TooLargeError:
            if self._chunk_hours == 1:
                self._chunk_hours = _CHUNK_HOURS
                raise
            self._chunk_hours //= 2
            return
        kept = self.kept
        # A top-up only fills gaps: a namespace that was selected an hour ago may be gone by now.
        newer, older = (history, kept.history) if hours.start < kept.first_hour else (kept.history, history)
        self.kept = replace(
            kept,
            history=_bounded(newer.filled_from(older)) if history.hours else kept.history,
            first_hour=min(kept.first_hour, hours.start),
            end_hour=max(kept.end_hour, hours.stop),
            flexible=_joined(flexible, kept.flexible),
            inflexible=_joined(others, kept.inflexible),
        )
        self.ready = True

    async def _load(self, server: Prometheus, hours: range, flexible: set[int]) -> tuple[History, set[int]]:
        series: dict[str, Any] = {}
        others: set[int] = set()
        for what, query in (("usage", self._queries.usage), ("reserved", self._queries.reserved)):
            rows = await server.hourly(query, hours) if query else []
            if not rows:
                continue
            parts: dict[bool, list[Floats]] = {True: [], False: []}
            for labels, values in rows:
                (namespace,) = _checksums([labels.get("namespace", "")])
                in_class = not self._classes or labels.get("priority_class") in self._classes
                parts[in_class and namespace in flexible].append(np.maximum(values, 0))
                others |= {namespace} if in_class and namespace not in flexible else set()
            zero = total([*parts[True], *parts[False]], len(hours)) * 0
            for kind, part in (("flexible", parts[True]), ("inflexible", parts[False])):
                series[f"{kind}_{what}"] = trimmed(Hourly(hours.start, total([zero, *part], len(hours))))
        return History(**series), others

    async def _power(self, server: Prometheus, hours: range) -> History:
        """Power is a refinement: its failure costs none of the load."""
        try:
            watts = await self._by_domain(server, self._queries.power, hours)
            usage = await self._by_domain(server, self._queries.domain_usage, hours) if watts else {}
        except SourceError as error:
            if isinstance(error, TooLargeError) and self._chunk_hours > 1:
                raise
            self._power_failure = error
            return History()
        power = metered(watts, usage, hours, self.kept.history.domains.keys())
        if not power.power_watts and (watts or self._source.queries.power):
            self._power_failure = SourceError("it reads zero or is absent for much of the cluster")
        return power

    async def _by_domain(self, server: Prometheus, query: str | None, hours: range) -> dict[str, Floats]:
        rows = await server.hourly(query, hours) if query else []
        by_name = {labels.get(self._source.domain_label, "")[:253]: values for labels, values in rows}
        if len(by_name) < len(rows):
            raise SourceError(f"a query gives several series for one {self._source.domain_label}; use sum by or max by")
        return by_name

    def problems(self) -> list[Cause]:
        title, found = f"Prometheus at {self._source.url}", []
        if self._failure:
            found.append(self._failure.cause("PrometheusFailing", title))
        elif self.kept.complete and self.kept.history.hours.stop < self.kept.end_hour - 1:
            text = "has no recent load; check matchers, and that it scrapes cAdvisor and kube-state-metrics"
            text += ", whose --metric-labels-allowlist must have the labels of nodeSelector" if self._is_pooled else ""
            found.append(Cause("PrometheusEmpty", f"{title} {text}"))
        if self._power_failure:
            text = f"{title}: power: {self._power_failure}; without it, the default curve of spec.power is used"
            found.append(Cause("PowerNotMeasured", text))
        return found


def _checksums(names: Iterable[str]) -> set[int]:
    return {zlib.crc32(name.encode(errors="replace")) for name in names}


def _joined(new: set[int], former: Ints) -> Ints:
    return np.array(list(dict.fromkeys([*sorted(new), *former.tolist()]))[:_MOST_NAMESPACES], dtype=np.int64)


def _bounded(history: History) -> History:
    """Measured from the newest data rather than the clock, so that a clock's jump erases nothing."""
    end = history.hours.stop
    recent = history.within(range(end - _POWER_HOURS, end))
    return replace(history.within(range(end - KEPT_HOURS, end)), domains=recent.domains)
