"""One cluster's objects at one moment, and the mirrors that keep them current."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import limits, workloads
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import amounts
from cics_operator.cluster.mirror import Mirror
from cics_operator.cluster.pods import Pod, parse_pod, request
from cics_operator.cluster.refusals import Refusal, Refusals

_AUTOSCALER_MARKS = (
    "karpenter.sh/",
    "cluster-autoscaler.kubernetes.io/",
    "k8s.io/cluster-autoscaler",
    "DeletionCandidateOfClusterAutoscaler",
    "ToBeDeletedByClusterAutoscaler",
    # These providers run the autoscaler out of sight, so any of their node pools may have one.
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
    "doks.digitalocean.com/node-pool",
    "eks.amazonaws.com/compute-type",
    "cluster.x-k8s.io/machine",
)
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
    taints = [taint["key"] for taint in spec.get("taints", ())]
    control_plane = "node-role.kubernetes.io/control-plane" in taints
    marks = (*metadata.get("labels", ()), *metadata.get("annotations", ()), *taints)
    return Node(
        amounts(status.get("allocatable")),
        not (spec.get("unschedulable") or unready or control_plane),
        any(mark.startswith(_AUTOSCALER_MARKS) for mark in marks),
    )


def _parse_priority_class(item: Json) -> PriorityClass:
    return PriorityClass(item.get("value", 0), item.get("globalDefault", False))


def _parse_device_class(item: Json) -> str | None:
    """The extended resource that the class serves through Dynamic Resource Allocation."""
    resource: str | None = item["spec"].get("extendedResourceName")
    return resource


@dataclass(frozen=True, eq=False)
class Inventory:
    """Records by `name` or `namespace/name`. It is a copy, so threads may read it while the mirrors move on."""

    namespaces: Mapping[str, Namespace] = field(default_factory=dict)
    nodes: Mapping[str, Node] = field(default_factory=dict)
    priority_classes: Mapping[str, PriorityClass] = field(default_factory=dict)
    pods: Mapping[str, Pod] = field(default_factory=dict)
    jobs: Mapping[str, workloads.Job] = field(default_factory=dict)
    cron_jobs: Mapping[str, workloads.CronJob] = field(default_factory=dict)
    deployments: Mapping[str, workloads.Controller] = field(default_factory=dict)
    stateful_sets: Mapping[str, workloads.Controller] = field(default_factory=dict)
    daemon_sets: Mapping[str, workloads.Controller] = field(default_factory=dict)
    replica_sets: Mapping[str, workloads.Controller] = field(default_factory=dict)
    replication_controllers: Mapping[str, workloads.Controller] = field(default_factory=dict)
    refusals: Mapping[str, Refusal] = field(default_factory=dict)
    """By the uid of the Job."""
    device_classes: Mapping[str, str] = field(default_factory=dict)
    limit_ranges: Mapping[str, limits.LimitRange] = field(default_factory=dict)
    quotas: Mapping[str, limits.Quota] = field(default_factory=dict)
    cluster_queues: Mapping[str, limits.ClusterQueue] = field(default_factory=dict)
    local_queues: Mapping[str, limits.LocalQueue] = field(default_factory=dict)
    queued: Mapping[str, limits.Workload] = field(default_factory=dict)

    def capacity(self, resource: str, now_s: float = 0.0) -> float:
        """What the schedulable nodes offer. Any other counts for just what its pods reserve, and adds no room."""
        open_nodes = {name: node for name, node in self.nodes.items() if node.schedulable}
        offered = sum(node.allocatable.get(resource, 0.0) for node in open_nodes.values())
        elsewhere = (p for p in self.pods.values() if p.node and p.node not in open_nodes and p.dead_s > now_s)
        return round(offered + sum(request(pod.shape, resource) for pod in elsewhere), 6) if offered else 0.0

    @property
    def service_controllers(self) -> dict[str, Mapping[str, workloads.Controller]]:
        """By kind."""
        return {
            "Deployment": self.deployments,
            "StatefulSet": self.stateful_sets,
            "DaemonSet": self.daemon_sets,
            "ReplicaSet": self.replica_sets,
            "ReplicationController": self.replication_controllers,
        }

    def default_requests(self, resource: str) -> dict[str, float]:
        """By namespace, what a LimitRange gives a container that requests none."""
        ranges = self.limit_ranges.values()
        return {r.namespace: r.default_requests[resource] for r in ranges if resource in r.default_requests}

    @cached_property
    def default_priority_class(self) -> str:
        return next((name for name, known in self.priority_classes.items() if known.global_default), "")

    @cached_property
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
        self._mirrors: dict[str, Mirror[Any]] = {
            "namespaces": mirror("/api/v1/namespaces", _parse_namespace),
            "nodes": mirror("/api/v1/nodes", _parse_node),
            "priority_classes": mirror("/apis/scheduling.k8s.io/v1/priorityclasses", _parse_priority_class),
            "pods": mirror("/api/v1/pods", parse_pod, selectors=unfinished),
            "jobs": mirror("/apis/batch/v1/jobs", workloads.parse_job),
            "cron_jobs": mirror("/apis/batch/v1/cronjobs", workloads.parse_cron_job),
            "deployments": mirror("/apis/apps/v1/deployments", workloads.parse_controller),
            # A hub may hold a role from before these were needed.
            "stateful_sets": mirror("/apis/apps/v1/statefulsets", workloads.parse_controller, optional=True),
            "daemon_sets": mirror("/apis/apps/v1/daemonsets", workloads.parse_controller, optional=True),
            "replica_sets": mirror("/apis/apps/v1/replicasets", workloads.parse_controller, optional=True),
            "replication_controllers": mirror(
                "/api/v1/replicationcontrollers", workloads.parse_controller, optional=True
            ),
            "refusals": Refusals(api, self._changed),
            "device_classes": mirror(
                "/apis/resource.k8s.io/v1/deviceclasses", _parse_device_class, optional=True, any_version=True
            ),
            "limit_ranges": mirror("/api/v1/limitranges", limits.parse_limit_range),
            "quotas": self.quotas,
            "cluster_queues": self.cluster_queues,
            "local_queues": mirror(
                f"{limits.KUEUE}/localqueues", limits.parse_local_queue, optional=True, any_version=True
            ),
            "queued": mirror(f"{limits.KUEUE}/workloads", limits.parse_workload, optional=True),
        }

    def unread(self, spec: ShapingSpec | None = None) -> list[Mirror[Any]]:
        """The mirrors that this spec needs and that are not current. Without a spec, those that all need."""
        behind = {kind: mirror for kind, mirror in self._mirrors.items() if not mirror.current}
        if spec is None:
            return [mirror for mirror in behind.values() if not mirror.optional]
        needed = {
            "cluster_queues": bool(spec.kueue),
            "queued": bool(spec.kueue),
            "device_classes": spec.whole_units,
            # Without them we only take more Jobs to be held, and let those in.
            "refusals": not self._mirrors["refusals"].error,
        }
        return [mirror for kind, mirror in behind.items() if needed.get(kind, True)]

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
        """Reads the cluster once, for commands that do not watch. An optional kind that fails stays `unread`."""
        for mirror in self._mirrors.values():
            try:
                await mirror.load()
            except ApiError as error:
                if not mirror.optional:
                    raise
                mirror.error = str(error)
        return self.inventory

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for mirror in self._mirrors.values():
                tasks.create_task(mirror.run())

    def _changed(self) -> None:
        self._inventory = None
        for listener in self.listeners:
            listener()
