"""CPU usage from metrics.k8s.io, for clusters without Prometheus."""

import asyncio
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cics_operator.cluster.api import Api
from cics_operator.cluster.fields import amount
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.pods import Pod, request

_METRICS = "/apis/metrics.k8s.io/v1beta1"
EVERY_S = 300.0


@dataclass(frozen=True)
class Utilisation:
    """Cores used for each core requested. Unlike usage itself, it still holds after pods have come and gone."""

    inflexible: float | None = None
    flexible: float | None = None


class Usage:
    """One cluster's latest measurement, which all its ClusterShapings share."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._measuring = asyncio.Lock()
        self._measured_s = -math.inf
        self._pods: list[Pod] = []
        self._cores: list[float] = []

    async def refresh(self, pods: Mapping[str, Pod], now_s: float) -> None:
        """Measures again if that is due. After a failure nothing is known until then."""
        async with self._measuring:
            if abs(now_s - self._measured_s) < EVERY_S:
                return
            self._measured_s, self._pods, self._cores = now_s, [], []
            if await self._api.get(_METRICS) is not None:
                self._pods, self._cores = await self._measure(pods)

    def utilisation(self, has_node: Callable[[str], bool], is_flexible: Callable[[Pod], bool]) -> Utilisation:
        """Of the pods on some nodes."""
        used, requested = [0.0, 0.0], [0.0, 0.0]
        for pod, cores in zip(self._pods, self._cores, strict=True):
            if has_node(pod.node):
                flexible = is_flexible(pod)
                used[flexible] += cores
                requested[flexible] += request(pod.shape, "cpu")
        return Utilisation(*(u / r if r else None for u, r in zip(used, requested, strict=True)))

    async def _measure(self, pods: Mapping[str, Pod]) -> tuple[list[Pod], list[float]]:
        measured, cores = [], []
        # The metrics API ignores paging, and a whole large cluster in one reply would not fit in our memory.
        for namespace in sorted({pod.namespace for pod in pods.values()}):
            for item in await self._api.items(f"{_METRICS}/namespaces/{namespace}/pods"):
                if pod := pods.get(key_of(item)):
                    measured.append(pod)
                    cores.append(sum(amount(each["usage"].get("cpu", 0)) for each in item.get("containers") or ()))
        return measured, cores
