"""One cluster's objects at one moment, and the mirrors that keep them current."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from cics_operator.cluster import limits, workloads
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.fields import amounts
from cics_operator.cluster.mirror import Mirror
from cics_operator.cluster.pods import Pod, parse_pod

_AUTOSCALER_MARKS = ("karpenter.sh/", "cluster-autoscaler.kubernetes.io/", "k8s.io/cluster-autoscaler")
_AUTOSCALER_NAMES = ("cluster-autoscaler", "karpenter")


class Namespace(NamedTuple):
    uid: str
    labels: dict[str, str]
    terminating: bool


class Node(NamedTuple):
    allocatable: dict[str, float]
    schedulable: bool
    autoscaled: bool


class PriorityClass(NamedTuple):
    value: int
    global_default: bool


def _parse_namespace(item: Json) -> Namespace:
    metadata = item["metadata"]
    return Namespace(metadata["uid"], metadata.get("labels", {}), "deletionTimestamp" in metadata)


def _parse_node(item: Json) -> Node:
    metadata, spec, status = item["metadata"], item.get("spec", {}), item.get("status", {})
    unready = any(c["type"] == "Ready" and c["status"] != "True" for c in status.get("conditions", ()))
    control_plane = any(taint["key"] == "node-role.kubernetes.io/control-plane" for taint in spec.get("taints", ()))
    marks = (*metadata.get("labels", ()), *metadata.get("annotations", ()))
    return Node(
        amounts(status.get("allocatable")),
        not (spec.get("unschedulable") or unready or control_plane),
        any(mark.startswith(_AUTOSCALER_MARKS) for mark in marks),
    )


def _parse_priority_class(item: Json) -> PriorityClass:
    return PriorityClass(item.get("value", 0), item.get("globalDefault", False))


@dataclass(frozen=True, eq=False)
class Inventory:
    """Records by `name` or `namespace/name`. It is a copy, so threads may read it while the mirrors move on."""

    namespaces: Mapping[str, Namespace] = field(default_factory=dict)
    nodes: Mapping[str, Node] = field(default_factory=dict)
    priority_classes: Mapping[str, PriorityClass] = field(default_factory=dict)
    pods: Mapping[str, Pod] = field(default_factory=dict)
    jobs: Mapping[str, workloads.Job] = field(default_factory=dict)
    cron_jobs: Mapping[str, workloads.CronJob] = field(default_factory=dict)
    deployments: Mapping[str, workloads.Deployment] = field(default_factory=dict)
    refusals: Mapping[str, workloads.Refusal] = field(default_factory=dict)
    limit_ranges: Mapping[str, limits.LimitRange] = field(default_factory=dict)
    quotas: Mapping[str, limits.Quota] = field(default_factory=dict)
    cluster_queues: Mapping[str, limits.ClusterQueue] = field(default_factory=dict)
    local_queues: Mapping[str, limits.LocalQueue] = field(default_factory=dict)
    queued: Mapping[str, limits.Workload] = field(default_factory=dict)

    def capacity(self, resource: str) -> float:
        return sum(node.allocatable.get(resource, 0.0) for node in self.nodes.values() if node.schedulable)

    def default_requests(self, resource: str) -> dict[str, float]:
        """By namespace, what a LimitRange gives a container that requests none."""
        ranges = self.limit_ranges.values()
        return {r.namespace: r.default_requests[resource] for r in ranges if resource in r.default_requests}

    @cached_property
    def default_priority_class(self) -> str:
        return next((name for name, known in self.priority_classes.items() if known.global_default), "")

    @property
    def autoscaled(self) -> bool:
        return any(node.autoscaled for node in self.nodes.values()) or any(
            name in deployment.name for deployment in self.deployments.values() for name in _AUTOSCALER_NAMES
        )


class ClusterView:
    """Mirrors every kind that an `Inventory` holds, and tells its listeners of each change."""

    def __init__(self, api: Api) -> None:
        self.api = api
        self.listeners: set[Callable[[], None]] = set()
        self._inventory: Inventory | None = None

        def mirror(path: str, parse: Callable[[Json], Any], **options: Any) -> Mirror[Any]:
            return Mirror(api, path, parse, self._changed, **options)

        self.quotas: Mirror[limits.Quota] = mirror(limits.QUOTAS, limits.parse_quota)
        self.cluster_queues: Mirror[limits.ClusterQueue] = mirror(
            limits.CLUSTER_QUEUES, limits.parse_cluster_queue, optional=True
        )
        unfinished = {"fieldSelector": "status.phase!=Succeeded,status.phase!=Failed"}
        refused = {"fieldSelector": "reason=FailedCreate,involvedObject.kind=Job"}
        self._mirrors: dict[str, Mirror[Any]] = {
            "namespaces": mirror("/api/v1/namespaces", _parse_namespace),
            "nodes": mirror("/api/v1/nodes", _parse_node),
            "priority_classes": mirror("/apis/scheduling.k8s.io/v1/priorityclasses", _parse_priority_class),
            "pods": mirror("/api/v1/pods", parse_pod, selectors=unfinished),
            "jobs": mirror("/apis/batch/v1/jobs", workloads.parse_job),
            "cron_jobs": mirror("/apis/batch/v1/cronjobs", workloads.parse_cron_job),
            "deployments": mirror("/apis/apps/v1/deployments", workloads.parse_deployment),
            # Each retry of a held Job is a new event, which must not cost a look at every pod.
            "refusals": mirror(
                "/api/v1/events", workloads.parse_refusal, selectors=refused, optional=True, interchangeable=True
            ),
            "limit_ranges": mirror("/api/v1/limitranges", limits.parse_limit_range),
            "quotas": self.quotas,
            "cluster_queues": self.cluster_queues,
            "local_queues": mirror(f"{limits.KUEUE}/localqueues", limits.parse_local_queue, optional=True),
            "queued": mirror(f"{limits.KUEUE}/workloads", limits.parse_workload, optional=True),
        }

    @property
    def current(self) -> bool:
        return all(mirror.current for mirror in self._mirrors.values())

    @property
    def error(self) -> str:
        return next((mirror.error for mirror in self._mirrors.values() if mirror.error and not mirror.current), "")

    @property
    def cluster_id(self) -> str | None:
        """Kubernetes has no cluster identifier, but kube-system is never recreated."""
        system = self._mirrors["namespaces"].records.get("kube-system")
        return system.uid if system else None

    @property
    def inventory(self) -> Inventory:
        """The same object until something changes."""
        if self._inventory is None:
            self._inventory = Inventory(**{kind: dict(mirror.records) for kind, mirror in self._mirrors.items()})
        return self._inventory

    async def load(self) -> Inventory:
        """One look, for commands that do not keep watching."""
        for mirror in self._mirrors.values():
            await mirror.load()
        return self.inventory

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for mirror in self._mirrors.values():
                tasks.create_task(mirror.run())

    def _changed(self) -> None:
        self._inventory = None
        for listener in self.listeners:
            listener()
