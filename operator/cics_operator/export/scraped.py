"""What kube-state-metrics' series in Prometheus say about each pod, gathered some days at a time.

Every query takes a maximum before it sums, because a second replica, or a pod's binding, repeats each series.
"""

import asyncio
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.integrations.registry import LABELS
from cics_operator.sources.pool_series import exported_name, in_units, on_pool, pool_nodes
from cics_operator.sources.prometheus import Labels, Prometheus
from cics_operator.sources.web import TooLargeError

# Names recur, and a uid does not.
_POD = "namespace, pod, uid"
_WINDOW_HOURS = 120
_AT_ONCE = 2
_DEFAULT_INTERVAL_S = 30.0
# How long a sample may take to reach a server that is written to remotely.
_INGESTION_S = 30.0


POD_LABELS = {exported_name(key): key for key in LABELS}


def _each(metric: str, matchers: str = "", by: str = "", how: str = "max") -> str:
    return f"{how} by ({_POD}{by}) ({how}_over_time({metric}{{{matchers}$matchers}}[$window]))"


_SIDECARS = _each("kube_pod_init_container_info", 'restart_policy="Always",', ", container")
# By the field of `ScrapedPod` that keeps the greatest value.
_VALUES = {
    "created_s": _each("kube_pod_created"),
    "started_s": _each("kube_pod_start_time"),
    "completed_s": _each("kube_pod_completion_time"),
    "ended": _each("kube_pod_status_phase", 'phase=~"Succeeded|Failed",') + " > 0",
    "restarts_for_ever": _each("kube_pod_restart_policy", 'type="Always",'),
}
_LABELS = (
    _each("kube_pod_owner", 'owner_is_controller!="false",owner_kind!~"|<none>",', ", owner_kind, owner_name"),
    _each("kube_pod_info", 'priority_class!="",', ", priority_class"),
    _each("kube_pod_labels", by=", " + ", ".join(POD_LABELS)),
)
_JOB = "namespace, job_name"
_JOB_OWNERS = f"max by ({_JOB}, owner_kind, owner_name) (max_over_time(kube_job_owner{{$matchers}}[$window]))"
_JOBS_CREATED = f"max by ({_JOB}) (max_over_time(kube_job_created{{$matchers}}[1h])) > time() - 7200"
_NAMESPACES = "last_over_time(kube_namespace_labels{$matchers}[$window])"
# The number of scrapes in each hour at which a pod was running. Unlike a subquery, it reads each sample once.
_RUNNING = f'max by ({_POD}) (sum_over_time(kube_pod_status_phase{{phase="Running",$matchers}}[1h])) > 0'
_RUNNING_NOW = 'last_over_time(kube_pod_status_phase{phase="Running",$matchers}[$window]) > 0'
_WATCHED = 'count(count_over_time(kube_pod_status_phase{phase="Running",$matchers}[1h]))'


def _request_queries(spec: ShapingSpec) -> dict[str, str]:
    """By the field of `ScrapedPod`."""

    def by_container(metric: str) -> str:
        each_resource = in_units(spec, lambda resource: _each(metric, resource, ", container, resource"))
        return f"sum by ({_POD}, container) {each_resource}"

    init = by_container("kube_pod_init_container_resource_requests")
    queries = {
        "requests": f"sum by ({_POD}) ({by_container('kube_pod_container_resource_requests')})",
        "init_requests": f"max by ({_POD}) ({init})",
        "sidecar_requests": f"sum by ({_POD}) ({init} and {_SIDECARS})",
    }
    if spec.node_selector:
        nodes = f"last_over_time({pool_nodes(spec.node_selector)}[$window])"
        queries["on_pool"] = f"max by ({_POD}) ({_each('kube_pod_info', by=', node')} and on (node) {nodes})"
    return queries


def _capacity_query(spec: ShapingSpec) -> str:
    def allocatable(resource: str) -> str:
        return f"max by (node, resource) (kube_node_status_allocatable{{{resource}$matchers}})"

    return f"""sum({on_pool(spec, in_units(spec, allocatable))}
      unless on (node) (kube_node_spec_unschedulable{{$matchers}} == 1)
      unless on (node) kube_node_spec_taint{{key="node-role.kubernetes.io/control-plane",$matchers}})"""


@dataclass(slots=True, eq=False)
class ScrapedPod:
    """A time is 0 where no series gave it."""

    created_s: float = 0.0
    started_s: float = 0.0
    completed_s: float = 0.0
    """The latest exit of a container, which others may have outlived."""
    ended: float = 0.0
    requests: float = 0.0
    init_requests: float = 0.0
    sidecar_requests: float = 0.0
    restarts_for_ever: float = 0.0
    on_pool: float = 0.0
    """Whether its node was of the pool. It is asked only where there is a selector."""
    labels: dict[str, str] = field(default_factory=dict)
    first: tuple[int, float] | None = None
    """The first hour in which it was seen running, and for how many seconds."""
    last: tuple[int, float] | None = None


def _key(labels: Labels) -> tuple[str, str, str]:
    return labels.get("namespace", ""), labels.get("pod", ""), labels.get("uid", "")


class Scrapes:
    """Everything that Prometheus has about the pods of some hours."""

    def __init__(self, server: Prometheus, hours: range, spec: ShapingSpec, matchers: Sequence[str]) -> None:
        self._server, self.hours, self.spec = server, hours, spec
        self._words = {"$matchers": ",".join(matchers)}
        self._values, self._capacity = _VALUES | _request_queries(spec), _capacity_query(spec)
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self.pods: dict[tuple[str, str, str], ScrapedPod] = defaultdict(ScrapedPod)
        self.job_owners: dict[tuple[str, str], tuple[str, str]] = {}
        self.jobs_created_s: dict[tuple[str, str], set[float]] = defaultdict(set)
        self.namespace_labels: dict[str, Labels] = {}
        self.watched = np.zeros(len(hours), bool)
        self.capacity = np.full(len(hours), np.nan)
        self.interval_s = _DEFAULT_INTERVAL_S
        self.running_at_end: set[tuple[str, str, str]] = set()

    async def read(self, until_s: float, progress: Callable[[float], None]) -> None:
        """Asks for less at a time once the server finds a query too large. `until_s` lies in the last hour."""
        first, size = self.hours.start, _WINDOW_HOURS
        while first < self.hours.stop:
            window = range(first, min(first + size, self.hours.stop))
            try:
                await self._read_window(window)
            except TooLargeError:
                if size == 1:
                    raise
                size = math.ceil(size / 4)
                continue
            first = window.stop
            progress((first - self.hours.start) / len(self.hours))
        query = self._filled(_RUNNING_NOW, 2 * self.interval_s + _INGESTION_S)
        self.running_at_end = {_key(labels) for labels, _ in await self._server.at_time(query, until_s)}
        # The last hour has not ended.
        for _, amount in await self._server.at_time(self._filled(self._capacity, 0), until_s):
            self.capacity[-1] = amount

    async def _read_window(self, window: range) -> None:
        place = slice(window.start - self.hours.start, window.stop - self.hours.start)
        for _, counts in await self._hourly(_WATCHED, window):
            self.watched[place] = counts > 0
        for _, amounts in await self._hourly(self._capacity, window):
            self.capacity[place] = amounts
        if not self.watched[place].any():
            return
        steps = [self._read_value(name, query, window) for name, query in self._values.items()]
        steps += [self._read_labels(query, window) for query in _LABELS]
        steps += [self._read_running(window), self._read_owners(window)]
        for failure in await asyncio.gather(*steps, return_exceptions=True):
            if failure:
                raise failure

    async def _read_value(self, name: str, query: str, window: range) -> None:
        for labels, value in await self._at_end(query, window):
            pod = self._pod(labels)
            setattr(pod, name, max(getattr(pod, name), value) if math.isfinite(value) else getattr(pod, name))

    async def _read_labels(self, query: str, window: range) -> None:
        for labels, _ in await self._at_end(query, window):
            self._pod(labels).labels |= {key: text for key, text in labels.items() if key not in _POD.split(", ")}

    async def _read_running(self, window: range) -> None:
        series = await self._hourly(_RUNNING, window)
        if series:
            await self._measure_interval(*max(series, key=lambda one: np.nanmax(one[1], initial=0)), window)
        for labels, counts in series:
            if len(hours := np.flatnonzero(counts > 0)):
                first, last = ((window.start + int(h), float(counts[h]) * self.interval_s) for h in hours[[0, -1]])
                pod = self._pod(labels)
                pod.first, pod.last = min(pod.first or first, first), max(pod.last or last, last)

    async def _measure_interval(self, labels: Labels, counts: Floats, window: range) -> None:
        """The time between scrapes, from the samples of one pod in one hour."""
        own = "".join(f"{key}={json.dumps(text)}," for key, text in labels.items())
        hour = window.start + int(np.nan_to_num(counts).argmax())
        query = f'kube_pod_status_phase{{phase="Running",{own}$matchers}}[1h]'
        found = await self._at_end(query, range(hour, hour + 1))
        times_s: list[float] = max((samples for _, samples in found), key=len, default=[])
        if len(times_s) > 1:
            self.interval_s = float(np.median(np.diff(times_s)))

    async def _read_owners(self, window: range) -> None:
        for labels, _ in await self._at_end(_JOB_OWNERS, window):
            owner = labels.get("owner_kind", ""), labels.get("owner_name", "")
            self.job_owners[labels.get("namespace", ""), labels.get("job_name", "")] = owner
        for labels, times_s in await self._hourly(_JOBS_CREATED, window):
            key = labels.get("namespace", ""), labels.get("job_name", "")
            self.jobs_created_s[key].update(times_s[np.isfinite(times_s)].tolist())
        for labels, _ in await self._at_end(_NAMESPACES, window):
            own = {key: text for key, text in labels.items() if key.startswith("label_")}
            self.namespace_labels[labels.get("namespace", "")] = own

    def _pod(self, labels: Labels) -> ScrapedPod:
        return self.pods[_key(labels)]

    async def _at_end(self, query: str, window: range) -> list[tuple[Labels, Any]]:
        async with self._turns:
            return await self._server.at_time(self._filled(query, len(window) * HOUR_S), window.stop * HOUR_S)

    async def _hourly(self, query: str, window: range) -> list[tuple[Labels, Floats]]:
        async with self._turns:
            return await self._server.hourly(self._filled(query, len(window) * HOUR_S), window)

    def _filled(self, query: str, window_s: float) -> str:
        words = self._words | {"$window": f"{window_s:.0f}s"}
        return re.sub(r"\$(matchers|window)", lambda word: words[word[0]], query)
