"""CPU usage from metrics.k8s.io, for clusters without Prometheus."""

from collections.abc import Callable
from dataclasses import dataclass

from cics_operator.cluster.api import Api
from cics_operator.cluster.fields import amount
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.pods import Shape, request

_METRICS = "/apis/metrics.k8s.io/v1beta1"


@dataclass(frozen=True)
class Utilisation:
    """Cores used for each core requested. Unlike usage itself, it still holds after pods have come and gone."""

    inflexible: float | None = None
    flexible: float | None = None


async def measure(api: Api, inventory: Inventory, has_pod: Callable[[str, Shape], bool]) -> Utilisation:
    if await api.get(_METRICS) is None:
        return Utilisation()
    used, requested = [0.0, 0.0], [0.0, 0.0]
    # The metrics API ignores paging, and a whole large cluster in one reply would not fit in our memory.
    for namespace in sorted({pod.namespace for pod in inventory.pods.values()}):
        for item in await api.items(f"{_METRICS}/namespaces/{namespace}/pods"):
            if pod := inventory.pods.get(key_of(item)):
                flexible = has_pod(pod.namespace, pod.shape)
                used[flexible] += sum(amount(c["usage"].get("cpu", 0)) for c in item.get("containers") or ())
                requested[flexible] += request(pod.shape, "cpu")
    return Utilisation(*(u / r if r else None for u, r in zip(used, requested, strict=True)))
