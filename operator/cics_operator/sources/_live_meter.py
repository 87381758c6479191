"""The cluster's meter as it reads now, which is asked only while there is a power limit."""

import math
import re
from typing import NamedTuple

from cics_engine.model._power import MeterReading
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_engine.spec.sources import PrometheusHistory
from cics_operator.sources import queries
from cics_operator.sources.objects import Objects, SourceError
from cics_operator.sources.prometheus import Prometheus
from cics_operator.sources.schedule import Schedule, failure_of

_EVERY_S, _TIMEOUT_S = 10.0, 5.0
# A reading stands in for the next few, if those fail.
_FRESH_S = 60.0
# A usual interval between scrapes, and ours between questions.
_SAMPLING_S = 60.0
_LONGEST_LAG_S = 900.0
# A meter that has been absent for this long has been taken out.
_AWAITED_S = 12 * 3600.0
_RANGE = re.compile(r"\[ *((?:\d+(?:ms|[smh]))+)")
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}


def lag_of(query: str) -> float:
    """For how long a change may not show in full: the query's longest range, as in `rate(joules[5m])`, and a sample."""
    ranges = (re.findall(r"(\d+)(ms|[smh])", text) for text in _RANGE.findall(query))
    longest_s = max((sum(float(count) * _SECONDS[unit] for count, unit in parts) for parts in ranges), default=0.0)
    return min(longest_s + _SAMPLING_S, _LONGEST_LAG_S)


class _Coverage(NamedTuple):
    """The most series that the query has given, and the most nodes that the pool has had since."""

    series: int = 0
    nodes: int = 0
    complete_s: float = -math.inf
    """When no series was last found missing."""

    def after(self, series: int, nodes: int, now_s: float) -> "_Coverage | None":
        """With one more answer. None if that lacks more series than went with the nodes that have gone."""
        if now_s - self.complete_s > _AWAITED_S:
            return _Coverage(series, nodes, now_s)
        most_nodes = max(self.nodes, nodes)
        gone = (most_nodes - nodes) * math.ceil(self.series / max(most_nodes, 1))
        return None if series < self.series - gone else _Coverage(max(self.series, series), most_nodes, now_s)


class LiveMeter:
    def __init__(self, source: PrometheusHistory, spec: ShapingSpec, objects: Objects) -> None:
        self._source, self._objects = source, objects
        self._query = queries.meter_query(source, spec)
        self._schedule = Schedule()
        self._failure: SourceError | None = None
        self._watts, self._read_s = 0.0, -math.inf
        self._coverage = _Coverage()
        self.is_wanted, self.node_count = False, 0

    def is_due(self, now_s: float) -> bool:
        return self.is_wanted and self._query is not None and self._schedule.due(now_s)

    def is_ready(self, now_s: float) -> bool:
        """Whether it has had a recent try, if it needs one. Work that is paused by a wrong model loses its progress."""
        return not self.is_due(now_s) or abs(now_s - self._schedule.last_s) < _FRESH_S

    async def read(self, now_s: float) -> None:
        self._failure = await failure_of(self._read(now_s))
        self._schedule.succeeded(now_s, now_s + _EVERY_S)

    async def _read(self, now_s: float) -> None:
        server = await Prometheus.at(self._source, self._objects, _TIMEOUT_S)
        result = await server.instant(self._query or "")
        if result.warned:
            raise SourceError("the answer came with a warning, so part of the data may be missing")
        # With one meter broken, the sum of the others would be taken for the whole.
        coverage = self._coverage.after(len(result.values), self.node_count, now_s)
        if coverage and result.values and all(0 < watts < math.inf for watts in result.values):
            self._watts, self._read_s, self._coverage = sum(result.values), now_s, coverage
        elif self._source.queries.power or self._read_s > -math.inf:
            raise SourceError("it reads zero or is absent for some of the cluster")

    def reading(self, now_s: float) -> MeterReading | None:
        if not (self.is_wanted and self._query and abs(now_s - self._read_s) < _FRESH_S):
            return None
        return MeterReading(self._watts, lag_s=lag_of(self._query))

    def problem(self) -> Cause | None:
        if not (self.is_wanted and self._failure):
            return None
        text = f"Prometheus at {self._source.url}: the present power: {self._failure}; power limits go by the model"
        return Cause("MeterFailing", text)
