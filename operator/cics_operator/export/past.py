"""The pods that ran on a cluster, whichever source told of them, and their split into batch and services."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cics_engine.backtest.scoring import hourly_mean
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.spec.shaping import Enforcement, ShapingSpec
from cics_operator.cluster.annotations import annotations_of, timing_of
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import controller_of
from cics_operator.cluster.inventory import SERVICE_CONTROLLERS
from cics_operator.cluster.namespace_index import is_system
from cics_operator.integrations.integration import SERVICE
from cics_operator.integrations.origin import TERMINAL, origin_of_owner, origin_of_pod

_SERVICE_KINDS = {*SERVICE_CONTROLLERS, "Node"}


class PastPod(NamedTuple):
    namespace: str
    name: str
    created_s: float
    started_s: float
    ended_s: float | None
    """None while it runs."""
    amount: float
    owner: str
    run: str
    is_service: bool
    """Whether it serves programs or a person, rather than ending."""
    is_batch: bool
    """Whether an integration knows that it can wait."""
    is_opted_in: bool
    """Whether its own annotations or its Job's say so. Prometheus has none."""
    priority_class: str
    is_confined: bool = True
    """Whether it could run only on the pool that is exported."""


@dataclass(eq=False)
class Past:
    hours: range
    pods: list[PastPod]
    capacity: float | None
    namespace_labels: Callable[[str], Mapping[str, str]]
    unseen: list[str] = field(default_factory=list)
    """What the source could not show, in sentences."""
    watched: np.ndarray | None = None
    """For each hour, whether the source knows it. None where it knows the services of this moment only."""
    uncounted: set[str] = field(default_factory=set)
    """The devices that pods ask for and the spec does not count."""


def past_pod(
    metadata: Json,
    job: Json | None,
    times_s: tuple[float, float, float | None],
    *,
    spec: Json,
    amount: float,
    restarts_for_ever: bool,
    priority_class: str,
) -> PastPod:
    """A pod by its metadata and that of its Job, with the owner and the run that the operator would give it."""
    origin = origin_of_pod(metadata, spec)
    if job:
        controller = {"uid": controller_of(metadata).get("uid", "")}
        origin = origin.within(origin_of_owner("batch/v1", "Job", controller | job, [{"spec": spec}]))
    run, timing = origin.run, timing_of(annotations_of(metadata), annotations_of(job or {}))
    is_service = restarts_for_ever or controller_of(metadata).get("kind") in _SERVICE_KINDS
    return PastPod(
        metadata["namespace"],
        metadata["name"],
        *times_s,
        amount=amount,
        owner=origin.recurring,
        run=f"{run.kind} {origin.called}" + ("" if run.name == origin.called else f" {run.name[:10]}"),
        is_service=is_service or origin.exempt in (SERVICE, TERMINAL),
        is_batch=origin.is_batch,
        is_opted_in=timing.is_stated if timing.may_wait is None else timing.may_wait,
        priority_class=priority_class,
    )


def split(past: Past, spec: ShapingSpec) -> tuple[list[PastPod], list[PastPod]]:
    """The batch pods and the others. Without a selection, batch is what the integrations know."""
    flexible, namespaces = spec.flexible, {name for name in {pod.namespace for pod in past.pods} if not is_system(name)}
    if flexible:
        namespaces = {name for name in namespaces if flexible.namespace_selector.matches(past.namespace_labels(name))}
    classes = flexible.priority_classes if flexible else ()
    # A quota refuses the pods of any creator, and a gate is only for those that may wait.
    takes_any = bool(flexible) and spec.enforcement is Enforcement.QUOTA
    batch, others = list[PastPod](), list[PastPod]()
    for pod in past.pods:
        is_chosen = pod.priority_class in classes if classes else takes_any or pod.is_batch or pod.is_opted_in
        may_wait = is_chosen and pod.is_confined and not pod.is_service
        (batch if may_wait and pod.namespace in namespaces else others).append(pod)
    return batch, others


def job_rows(pods: Iterable[PastPod], size: str) -> list[Json]:
    """The rows of a job log, in order of submission. `size` names the column of amounts."""
    return [
        {
            "job": pod.name,
            "submit": rfc3339(pod.created_s),
            "seconds": None if pod.ended_s is None else max(round(pod.ended_s - pod.started_s), 0),
            size: round(pod.amount, 6),
            "namespace": pod.namespace,
            "owner": pod.owner,
            "run": pod.run,
            "pods": 1,
        }
        for pod in sorted(pods, key=lambda pod: (pod.created_s, pod.namespace, pod.name))
    ]


def load_of(pods: list[PastPod], past: Past) -> Hourly:
    """The mean requests of these pods in each hour, unknown where the source was not watching."""
    hours = past.hours
    if past.watched is None:
        return Hourly(hours.start, np.full(len(hours), sum(pod.amount for pod in pods if pod.ended_s is None), float))
    rows = [(pod.started_s, pod.ended_s or hours.stop * HOUR_S, pod.amount) for pod in pods]
    started_s, ended_s, amount = np.array(rows, float).reshape(-1, 3).T
    return Hourly(hours.start, np.where(past.watched, hourly_mean(started_s, ended_s, amount, hours), np.nan))


def peak_of(pods: list[PastPod]) -> float:
    """The most that these pods requested at once."""
    changes = [(pod.started_s, pod.amount) for pod in pods]
    changes += [(pod.ended_s, -pod.amount) for pod in pods if pod.ended_s is not None]
    return max(accumulate(amount for _, amount in sorted(changes)), default=0.0)
