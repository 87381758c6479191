"""One cluster's objects at one moment."""

import re
from collections import defaultdict
from collections.abc import Mapping, Set
from functools import cached_property
from typing import Any, NamedTuple

from cics_operator.cluster import workloads
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.autoscalers import NODE_GROUPS, NODE_POOLS
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.mirror import Haste, Kind, Record
from cics_operator.cluster.namespace_index import NamespaceIndex, index_of
from cics_operator.cluster.nodes import parse_node
from cics_operator.cluster.occupancy import DEVICE_KINDS, Occupancy
from cics_operator.cluster.owners import MOST_OWNERS, Owner
from cics_operator.cluster.pods import Pod, parse_pod
from cics_operator.cluster.quotas import QUOTAS, parse_limit_range, parse_quota
from cics_operator.integrations.origin import Origin, RunId
from cics_operator.integrations.registry import INTEGRATIONS

_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_HOLDER = re.compile(r'"shaping": "([^"]*)"')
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


async def read_namespace_labels(api: Api) -> dict[str, Mapping[str, str]]:
    return {name: namespace.labels for name, namespace in (await read_namespaces(api)).items()}


def _parse_priority_class(item: Json) -> PriorityClass:
    return PriorityClass(item.get("value", 0), item.get("globalDefault", False))


def _annotators(namespace: Namespace) -> set[str]:
    """Our enforcers end the key of each of their annotations with the ClusterShaping's name."""
    return {key.partition("/")[2] for key in namespace.annotations if ".cics.dev/" in key}


def _former_holder(pod: Pod) -> list[str]:
    """For a pod that has been let go and still says that it is held. Empty text where it does not say by whom."""
    if not pod.hold_facts or pod.has_our_gate:
        return []
    return [found[1] if (found := _HOLDER.search(pod.hold_facts)) else ""]


class _Namespaces(Kind[Namespace]):
    def namespace_of(self, key: str) -> str:
        return key


class _Pods(Kind[Pod]):
    def is_news(self, former: Pod | None, record: Pod | None) -> bool:
        return not (former and record and former.gated and former._replace(hold_facts=record.hold_facts) == record)

    def haste(self, former: Pod | None, record: Pod | None) -> Haste:
        if record is None or record.gated == (former and former.gated):
            return Haste.NONE
        return Haste.URGENT if record.has_our_gate else Haste.NEXT


class Inventory:
    """Records by `name` or `namespace/name`. It is a copy, so threads may read it while the mirrors move on."""

    namespaces = _Namespaces("/api/v1/namespaces", parse_namespace, marked_by=_annotators)
    nodes = Kind("/api/v1/nodes", parse_node)
    priority_classes = Kind("/apis/scheduling.k8s.io/v1/priorityclasses", _parse_priority_class)
    pods = _Pods("/api/v1/pods", parse_pod, {"fieldSelector": _UNFINISHED}, marked_by=_former_holder)
    jobs = Kind("/apis/batch/v1/jobs", workloads.parse_job, marked_by=lambda job: filter(None, [job.pause.by]))
    cron_jobs = Kind("/apis/batch/v1/cronjobs", workloads.parse_cron_job)
    limit_ranges = Kind("/api/v1/limitranges", parse_limit_range)
    quotas = Kind(QUOTAS, parse_quota, marked_by=lambda quota: filter(None, [quota.shaping]))

    def __init__(self, records: Mapping[Kind[Any], Mapping[str, Any]], owners: Mapping[str, Owner] = {}) -> None:
        self._records, self.owners = records, owners
        self.revision = object()
        """Tells it, and what is narrowed from it, from any other inventory."""
        self._keys: dict[Kind[Any], Mapping[str, list[str]]] = {}
        self.occupancy = Occupancy(self.pods, self.nodes, {kind: self[kind] for kind in DEVICE_KINDS})
        """A narrowed inventory has that of its own pods, or each ClusterShaping would keep a copy of all alive."""

    def __getitem__(self, kind: Kind[Record]) -> Mapping[str, Record]:
        return self._records.get(kind, {})

    def take_over(self, former: "Inventory") -> None:
        """Keeps what the former one has worked out from records that are still the same."""
        same = {kind for kind in self._records if self[kind] is former[kind]}
        self._keys = {kind: former._keys[kind] for kind in same if kind in former._keys}
        if same.issuperset((Inventory.pods, Inventory.nodes, *DEVICE_KINDS)):
            self.occupancy = former.occupancy

    def within(self, namespaces: Set[str]) -> "Inventory":
        """With only these namespaces' pods, workloads and quotas, so that reading it costs no more than their size."""
        records = dict(self._records)
        for kind in _NARROWED:
            whole, keys = self[kind], self._keys_by_namespace(kind)
            records[kind] = {key: whole[key] for namespace in sorted(namespaces) for key in keys.get(namespace, ())}
        narrowed = Inventory(records, self.owners)
        narrowed.revision = self.revision
        return narrowed

    def _keys_by_namespace(self, kind: Kind[Any]) -> Mapping[str, list[str]]:
        if kind not in self._keys:
            keys = defaultdict[str, list[str]](list)
            for key, record in self[kind].items():
                keys[record.namespace].append(key)
            self._keys[kind] = keys
        return self._keys[kind]

    @cached_property
    def namespace_index(self) -> NamespaceIndex:
        """Of those that are not being deleted."""
        return index_of({name: each.labels for name, each in self.namespaces.items() if not each.terminating})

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
    NODE_POOLS,
    NODE_GROUPS,
    *DEVICE_KINDS,
)
_NARROWED: tuple[Kind[Any], ...] = (
    *(Inventory.pods, Inventory.jobs, Inventory.cron_jobs, Inventory.limit_ranges, Inventory.quotas),
    *SERVICE_CONTROLLERS.values(),
)
