"""The annotations on namespaces that have the chart's admission policy create new Workloads inactive.

Kueue may preempt for a Workload before we have seen it, so they list the LocalQueues of the shaped queues that preempt.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping

from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.kueue.objects import (
    CHECKS_PREFIX,
    CLUSTER_QUEUES,
    LOCAL_QUEUES,
    WORKLOAD_POLICIES,
    LocalQueue,
)


def preempting(view: ClusterView, shaped: Container[str]) -> list[LocalQueue]:
    """The LocalQueues that feed those of these ClusterQueues that preempt."""
    names = {name for name, queue in view[CLUSTER_QUEUES].records.items() if name in shaped and queue.preempts}
    return sorted(local for local in view[LOCAL_QUEUES].records.values() if local.cluster_queue in names)


def changes(view: ClusterView, shaping: str, shaped: Container[str]) -> dict[str, str | None]:
    """By namespace, the annotation to write where it differs. None removes it."""
    queues = defaultdict[str, list[str]](list)
    if any(view[WORKLOAD_POLICIES].records.values()):
        for local in preempting(view, shaped):
            queues[local.namespace].append(local.name)
    namespaces = view[Inventory.namespaces].records
    concerned = namespaces.keys() & {*queues, *view[Inventory.namespaces].marked_by(shaping)}
    wanted = {name: " ".join(queues[name]) or None for name in sorted(concerned)}
    return {name: text for name, text in wanted.items() if text != namespaces[name].annotations.get(_key(shaping))}


def marked(namespaces: Mapping[str, Namespace]) -> Iterator[tuple[str, str]]:
    """The ClusterShaping and the namespace of each such annotation."""
    for name, namespace in namespaces.items():
        yield from (
            (key.removeprefix(CHECKS_PREFIX), name) for key in namespace.annotations if key.startswith(CHECKS_PREFIX)
        )


async def write(api: Api, namespace: str, shaping: str, queues: str | None) -> Json:
    return await api.patch(
        f"{Inventory.namespaces.path}/{namespace}", {"metadata": {"annotations": {_key(shaping): queues}}}
    )


def _key(shaping: str) -> str:
    return CHECKS_PREFIX + shaping
