"""One cluster's objects at one moment."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Set
from functools import cached_property
from typing import Any, NamedTuple

from cics_engine.spec.selectors import LabelSelector
from cics_operator.cluster import workloads
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.autoscalers import NODE_GROUPS, NODE_POOLS
from cics_operator.cluster.devices import CLAIM_TEMPLATES, CLAIMS, DEVICE_CLASSES, SLICES, Devices
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.mirror import Kind, Record
from cics_operator.cluster.nodes import NodeTable, parse_node
from cics_operator.cluster.owners import MOST_OWNERS, Owner
from cics_operator.cluster.pods import Pod, parse_pod
from cics_operator.cluster.quotas import QUOTAS, parse_limit_range, parse_quota
from cics_operator.integrations.origin import Origin, RunId
from cics_operator.integrations.registry import INTEGRATIONS

_AUTOSCALER_NAMES = ("cluster-autoscaler", "karpenter")
SERVICE_CONTROLLERS = {
    "Deployment": Kind("/apis/apps/v1/deployments", workloads.parse_controller),
    # A hub may hold a role from before these were needed.
    "StatefulSet": Kind("/apis/apps/v1/statefulsets", workloads.parse_controller, optional=True),
    "DaemonSet": Kind("/apis/apps/v1/daemonsets", workloads.parse_controller, optional=True),
    "ReplicaSet": Kind("/apis/apps/v1/replicasets", workloads.parse_controller, optional=True),
    "ReplicationController": Kind("/api/v1/replicationcontrollers", workloads.parse_controller, optional=True),
}


class Namespace(NamedTuple):
    uid: str
    labels: dict[str, str]
    terminating: bool
    annotations: Mapping[str, str] = {}
    """Only ours."""


class PriorityClass(NamedTuple):
    value: int
    global_default: bool


def parse_namespace(item: Json) -> Namespace:
    metadata = item["metadata"]
    ours = {key: text for key, text in metadata.get("annotations", {}).items() if "cics.dev/" in key}
    return Namespace(metadata["uid"], metadata.get("labels", {}), "deletionTimestamp" in metadata, ours)


async def read_namespaces(api: Api) -> dict[str, Namespace]:
    """From a fresh list."""
    return {item["metadata"]["name"]: parse_namespace(item) for item in await api.items(Inventory.namespaces.path)}


def _parse_priority_class(item: Json) -> PriorityClass:
    return PriorityClass(item.get("value", 0), item.get("globalDefault", False))


class _Namespaces(Kind[Namespace]):
    def namespace_of(self, key: str) -> str:
        return key


class _Pods(Kind[Pod]):
    def is_news(self, former: Pod | None, record: Pod | None) -> bool:
        return not (former and record and former.gated and former._replace(hold_facts=record.hold_facts) == record)

    def is_urgent(self, former: Pod | None, record: Pod | None) -> bool:
        return record is not None and record.gated != (former and former.gated)


class Inventory:
    """Records by `name` or `namespace/name`. It is a copy, so threads may read it while the mirrors move on."""

    namespaces = _Namespaces("/api/v1/namespaces", parse_namespace)
    nodes = Kind("/api/v1/nodes", parse_node)
    priority_classes = Kind("/apis/scheduling.k8s.io/v1/priorityclasses", _parse_priority_class)
    pods = _Pods("/api/v1/pods", parse_pod, {"fieldSelector": "status.phase!=Succeeded,status.phase!=Failed"})
    jobs = Kind("/apis/batch/v1/jobs", workloads.parse_job)
    cron_jobs = Kind("/apis/batch/v1/cronjobs", workloads.parse_cron_job)
    limit_ranges = Kind("/api/v1/limitranges", parse_limit_range)
    quotas = Kind(QUOTAS, parse_quota)

    def __init__(self, records: Mapping[Kind[Any], Mapping[str, Any]], owners: Mapping[str, Owner] = {}) -> None:
        self._records, self.owners = records, owners
        self.revision = object()
        """Tells it, and what is narrowed from it, from any other inventory."""
        self._keys: dict[Kind[Any], Mapping[str, list[str]]] = {}
        self._tables: dict[int, NodeTable] = {}

    def __getitem__(self, kind: Kind[Record]) -> Mapping[str, Record]:
        return self._records.get(kind, {})

    def within(self, namespaces: Set[str]) -> "Inventory":
        """With only these namespaces' pods, workloads and quotas, so that reading it costs no more than their size."""
        records = dict(self._records)
        for kind in _NARROWED:
            whole, keys = self[kind], self._keys_by_namespace(kind)
            records[kind] = {key: whole[key] for namespace in sorted(namespaces) for key in keys.get(namespace, ())}
        narrowed = Inventory(records, self.owners)
        narrowed.revision, narrowed.devices = self.revision, self.devices
        return narrowed

    def _keys_by_namespace(self, kind: Kind[Any]) -> Mapping[str, list[str]]:
        if kind not in self._keys:
            keys = defaultdict[str, list[str]](list)
            for key, record in self[kind].items():
                keys[record.namespace].append(key)
            self._keys[kind] = keys
        return self._keys[kind]

    def namespaces_matching(self, selector: LabelSelector) -> Iterable[str]:
        """Looks at no more of them than it must, since each ClusterShaping asks this about every other."""
        wanted = [(key, (value,)) for key, value in selector.match_labels.items()]
        wanted_too = [(each.key, each.values) for each in selector.match_expressions if each.operator == "In"]
        candidates: Iterable[str] = self.namespaces
        for key, values in (*wanted, *wanted_too)[:1]:
            candidates = (name for value in values for name in self._namespaces_by_label.get((key, value), ()))
        namespaces = self.namespaces
        return [name for name in candidates if selector.matches(namespaces[name].labels)]

    @cached_property
    def _namespaces_by_label(self) -> Mapping[tuple[str, str], list[str]]:
        names = defaultdict[tuple[str, str], list[str]](list)
        for name, namespace in self.namespaces.items():
            for label in namespace.labels.items():
                names[label].append(name)
        return names

    def node_table(self, now_s: float) -> NodeTable:
        """Without the pods that are past their grace period by now, as on a lost node."""
        dead = sum(dead_s <= now_s for dead_s in self._deaths_s)
        if dead not in self._tables:
            bound = (pod for pod in self.pods.values() if pod.node and pod.dead_s > now_s)
            self._tables[dead] = NodeTable(self.nodes, bound, self.devices)
        return self._tables[dead]

    @cached_property
    def _deaths_s(self) -> list[float]:
        return [pod.dead_s for pod in self.pods.values() if pod.dead_s < math.inf]

    @cached_property
    def devices(self) -> Devices:
        sharing = (pod for pod in self.pods.values() if pod.shape.claims) if self[CLAIMS] else ()
        sharers = Counter(claim.key for pod in sharing for claim in pod.shape.claims if claim.is_shared)
        return Devices(self[DEVICE_CLASSES], self[SLICES], self[CLAIMS], self[CLAIM_TEMPLATES], sharers)

    @cached_property
    def lowest_priorities(self) -> dict[str, int]:
        """By namespace, the lowest priority of a pod that is not a Job's."""
        found = {(pod.priority, pod.namespace) for pod in self.pods.values() if pod.controller_kind != "Job"}
        return {namespace: priority for priority, namespace in sorted(found, reverse=True)}

    def default_requests(self, resource: str) -> dict[str, float]:
        """By namespace, what a LimitRange gives a container that requests none."""
        ranges = self.limit_ranges.values()
        return {r.namespace: r.default_requests[resource] for r in ranges if resource in r.default_requests}

    @cached_property
    def jobs_by_uid(self) -> dict[str, workloads.Job]:
        return {job.uid: job for job in self.jobs.values()}

    def run_of(self, work: Pod | workloads.Job) -> RunId:
        return self.naming(work.origin, work.owned_by).run

    def naming(self, origin: Origin, owner: Reference | None) -> Origin:
        """The origin that names the run of some work: its own, or that of an owner which has been read."""
        outer = self._naming_owners.get(owner.uid) if owner else None
        return outer if outer and outer.rank <= origin.rank else origin

    @cached_property
    def _naming_owners(self) -> dict[str, Origin]:
        """By an owner's uid, the origin of the lowest rank from there outwards. Of equals it is the outermost."""
        known: dict[str, Owner | workloads.Job] = {**self.owners, **self.jobs_by_uid}
        naming: dict[str, Origin] = {}
        for uid, nearest in known.items():
            owner, lowest = nearest, float(len(INTEGRATIONS))
            for _ in range(MOST_OWNERS):
                if owner.origin and owner.origin.rank <= lowest:
                    naming[uid], lowest = owner.origin, owner.origin.rank
                if owner.owned_by is None or owner.owned_by.uid not in known:
                    break
                owner = known[owner.owned_by.uid]
        return naming

    @cached_property
    def jobs_by_owner(self) -> dict[str, list[workloads.Job]]:
        """By the `namespace/name` of what made them."""
        owned: dict[str, list[workloads.Job]] = {}
        for job in self.jobs.values():
            if job.owned_by:
                owned.setdefault(f"{job.namespace}/{job.owned_by.name}", []).append(job)
        return owned

    @cached_property
    def default_priority_class(self) -> str:
        return next((name for name, known in self.priority_classes.items() if known.global_default), "")

    @cached_property
    def runs_autoscaler(self) -> bool:
        names = " ".join(deployment.name for deployment in self[SERVICE_CONTROLLERS["Deployment"]].values())
        return any(each in names for each in _AUTOSCALER_NAMES)


ALWAYS_READ: tuple[Kind[Any], ...] = (
    *(kind for kind in vars(Inventory).values() if isinstance(kind, Kind)),
    *SERVICE_CONTROLLERS.values(),
    *(NODE_POOLS, NODE_GROUPS, DEVICE_CLASSES, SLICES, CLAIMS, CLAIM_TEMPLATES),
)
_NARROWED: tuple[Kind[Any], ...] = (
    *(Inventory.pods, Inventory.jobs, Inventory.cron_jobs, Inventory.limit_ranges, Inventory.quotas),
    *SERVICE_CONTROLLERS.values(),
)
