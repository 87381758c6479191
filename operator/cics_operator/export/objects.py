"""The past that pods and Jobs still show, from the API server or from what kubectl saved."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from cics_engine.errors import InputError
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.devices import CLAIM_TEMPLATES, CLAIMS, DEVICE_CLASSES, SLICES
from cics_operator.cluster.fields import controller_of, seconds, true_conditions
from cics_operator.cluster.inventory import Inventory, read_namespace_labels
from cics_operator.cluster.mirror import Kind, Mirror, key_of
from cics_operator.cluster.node_table import node_table_of
from cics_operator.cluster.pods import Shape, shape_of
from cics_operator.export.past import Past, PastPod, job_rows, past_pod
from cics_operator.observe.pool import Pool
from cics_operator.observe.reach import Reach

_ENDED = ("Succeeded", "Failed")
# What says how large pods are and where they can run, by its kind in a saved list.
_SIZING: dict[str, Kind[Any]] = {
    "Node": Inventory.nodes,
    "DeviceClass": DEVICE_CLASSES,
    "ResourceSlice": SLICES,
    "ResourceClaim": CLAIMS,
    "ResourceClaimTemplate": CLAIM_TEMPLATES,
}
_UNSEEN = (
    "The cluster does not show pods and Jobs that have been deleted, as by a TTL, a history limit or Airflow. "
    "Services are taken to have always been as large as now. --prometheus knows more."
)


async def past_of_cluster(api: Api, spec: ShapingSpec, from_s: float, until_s: float) -> Past:
    """Reads every pod and Job once."""
    mirrors = [Mirror(api, kind, lambda _: None) for kind in _SIZING.values()]
    for mirror in mirrors:
        await mirror.load()
    pool = _pool_of(Reach.of(spec), {mirror.kind: mirror.records for mirror in mirrors})
    gathered = _Gathered(pool)
    for path, kind in ((Inventory.jobs.path, "Job"), (Inventory.pods.path, "Pod")):
        async for page in api.pages(path):
            for item in page.get("items") or ():
                gathered.add(kind, item)
    pods = gathered.pods()
    capacity = float(pool.present.sum())
    labels = await read_namespace_labels(api)
    first_s = min((pod.created_s for pod in pods if pod.ended_s is not None), default=until_s)
    hours = range(int(min(max(first_s, from_s), until_s) // HOUR_S), math.ceil(until_s / HOUR_S))
    unseen = [_UNSEEN]
    if gathered.lost_claims:
        unseen.append(f"{gathered.lost_claims:,} claims for devices have been deleted, so those are not counted.")
    return Past(hours, pods, capacity or None, lambda name: labels.get(name, {}), unseen, uncounted=gathered.uncounted)


def _pool_of(reach: Reach, records: dict[Kind[Any], dict[str, Any]]) -> Pool:
    inventory = Inventory(records)
    return Pool(reach, node_table_of(inventory.occupancy, 0.0), inventory.occupancy.devices)


def rows_of_objects(items: Iterable[Json], reach: Reach, source: str) -> list[Json]:
    """A job log of the pods and Jobs in a saved list, leaving out services. `source` is its name, for messages."""
    items, records = list(items), defaultdict[Kind[Any], dict[str, Any]](dict)
    try:
        for item in items:
            if (kind := _SIZING.get(item.get("kind", ""))) and (record := kind.parse(item)) is not None:
                records[kind][key_of(item)] = record
        gathered = _Gathered(_pool_of(reach, records))
        for item in sorted(items, key=lambda item: "template" not in item.get("spec", {})):
            # The API's own lists leave out each item's kind.
            gathered.add(item.get("kind") or ("Job" if "template" in item["spec"] else "Pod"), item)
        pods = [pod for pod in gathered.pods() if pod.is_confined and not pod.is_service]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(source, f"holds an object that is not a whole pod or Job: {error!r:.100}") from None
    if not pods:
        raise InputError(source, "holds no pod or Job that has run and is not a service")
    rows = job_rows(pods, "cpu" if reach.resource == "cpu" else "gpu")
    return [row | {"state": "running" if row["seconds"] is None else "ended"} for row in rows]


class _Gathered:
    """Takes Jobs and then pods one at a time, and keeps only what a log needs of each."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.uncounted: set[str] = set()
        self.lost_claims = 0
        self._sharing = defaultdict[str, dict[PastPod, Shape]](dict)
        """By ResourceClaim, the pods of no Job that name it."""
        self._at_once: dict[str, int] = {}
        self._jobs: dict[str, tuple[Json, int, PastPod | None]] = {}
        """By uid: its metadata, how many pods it has had, and all of it as one row."""
        self._pods: dict[str, list[PastPod]] = defaultdict(list)
        """By the uid of their controller."""

    def add(self, kind: str, item: Json) -> None:
        metadata, status = item["metadata"], item.get("status") or {}
        metadata = {"namespace": "default"} | {k: v for k, v in metadata.items() if k != "managedFields"}
        if kind == "Job":
            count = sum(status.get(key, 0) for key in ("active", "succeeded", "failed"))
            at_once = item["spec"].get("parallelism", 1)
            self._at_once[_key(metadata)] = min(at_once, item["spec"].get("completions") or at_once)
            self._jobs[_key(metadata)] = metadata, count, self._whole_job(metadata, item["spec"], status)
        elif kind == "Pod" and (span := _span_of_pod(status)):
            key = controller_of(metadata).get("uid", "")
            job = self._jobs[key][0] if key in self._jobs else None
            if row := self._row(metadata, job, item["spec"], span):
                self._pods[key].append(row)
                shape = shape_of(item["spec"], metadata["namespace"])
                if shape.shared_claim and not job:
                    self._sharing[shape.shared_claim][row] = shape

    def pods(self) -> list[PastPod]:
        """A Job that has lost some of its pods stands in for all of them."""
        whole = {
            key: row for key, (_, count, row) in self._jobs.items() if row and len(self._pods[key]) < max(count, 1)
        }
        split = {pod: part for pods in self._sharing.values() for pod, part in self._split(pods)}
        single = (split.get(pod, pod) for key, pods in self._pods.items() if key not in whole for pod in pods)
        return [*whole.values(), *single]

    def _split(self, pods: dict[PastPod, Shape]) -> Iterator[tuple[PastPod, PastPod]]:
        """Each pod of one claim, and the same with the devices split among those that ran halfway through it."""
        starts_s = sorted(pod.started_s for pod in pods)
        ends_s = sorted(pod.ended_s or math.inf for pod in pods)
        for pod, shape in pods.items():
            middle_s = (pod.started_s + pod.ended_s) / 2 if pod.ended_s else starts_s[-1]
            together = bisect_right(starts_s, middle_s) - bisect_left(ends_s, middle_s)
            yield pod, pod._replace(amount=self._pool.amount(shape, together=together))

    def _whole_job(self, metadata: Json, spec: Json, status: Json) -> PastPod | None:
        if "startTime" not in status:
            return None
        failed = true_conditions({"status": status}).get("Failed", {})
        ended = status.get("completionTime") or failed.get("lastTransitionTime")
        if not ended and not status.get("active"):
            return None
        own = {"kind": "Job", "name": metadata["name"], "uid": metadata.get("uid", ""), "controller": True}
        labels = (spec["template"].get("metadata") or {}).get("labels") or {}
        pod = metadata | {"labels": labels, "ownerReferences": [own]}
        span = seconds(status["startTime"]), seconds(ended) if ended else None
        row = self._row(pod, metadata, spec["template"]["spec"], span)
        return row and row._replace(amount=row.amount * self._sharers(metadata))

    def _row(self, metadata: Json, job: Json | None, spec: Json, span: tuple[float, float | None]) -> PastPod | None:
        """None for a pod of another pool."""
        pool, shape = self._pool, shape_of(spec, metadata["namespace"])
        is_confined = pool.confines(shape.placement)
        if not (is_confined or pool.has_node(spec.get("nodeName", ""))):
            return None
        self.uncounted |= pool.uncounted(shape)
        self.lost_claims += sum(pool.devices.asked_in(claim) is None for claim in shape.claims)
        row = past_pod(
            metadata,
            job,
            (seconds(metadata["creationTimestamp"]), *span),
            spec=spec,
            amount=pool.amount(shape, together=self._sharers(job)),
            restarts_for_ever=shape.restarts_for_ever,
            priority_class=shape.priority_class,
        )
        return row._replace(is_confined=is_confined)

    def _sharers(self, job: Json | None) -> int:
        """How many pods of a Job run at once, and so split a claim that they all name."""
        return self._at_once.get(_key(job), 1) if job else 1


def _key(metadata: Json) -> str:
    return str(metadata.get("uid") or f"{metadata['namespace']}/{metadata['name']}")


def _span_of_pod(status: Json) -> tuple[float, float | None] | None:
    """When it started and ended. None for a pod that never ran."""
    if "startTime" not in status or status.get("phase") == "Pending":
        return None
    if status.get("phase") not in _ENDED:
        return seconds(status["startTime"]), None
    containers = (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))
    ends = [end for each in containers if (end := each.get("state", {}).get("terminated", {}).get("finishedAt"))]
    # A pod whose node was lost has only its conditions.
    ends = ends or [end for each in status.get("conditions", ()) if (end := each.get("lastTransitionTime"))]
    return (seconds(status["startTime"]), max(map(seconds, ends))) if ends else None
