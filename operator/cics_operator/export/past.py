"""The pods that ran on a cluster, whichever source told of them, and their split into batch and services."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cics_engine.backtest.scoring import hourly_mean
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.spec.shaping import Flexible
from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import controller_of
from cics_operator.cluster.inventory import SERVICE_CONTROLLERS
from cics_operator.cluster.pods import recurring_name
from cics_operator.cluster.runs import run_of
from cics_operator.observe.selection import is_system

_SERVICE_KINDS = {*SERVICE_CONTROLLERS, "Node"}
_BATCH_KINDS = {"Workflow", "TaskRun", "SparkApplication"}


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
    """Whether it is restarted for ever."""
    is_of_job: bool
    """Whether a Job or a workflow made it."""
    priority_class: str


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


def past_pod(
    metadata: Json,
    job: Json | None,
    times_s: tuple[float, float, float | None],
    *,
    amount: float,
    restarts_for_ever: bool,
    priority_class: str,
) -> PastPod:
    """A pod by its metadata and that of its Job, with the owner and the run that the operator would give it."""
    controller = controller_of(metadata)
    kind, above = controller.get("kind", ""), controller_of(job or {})
    named = run_of(metadata, {}).name.strip()
    # A Job that a workflow made belongs to that workflow.
    maker = above if above and above["kind"] != "CronJob" else controller or metadata
    run = named or f"{maker.get('kind', 'Pod')} {maker['name']} {maker.get('uid', '')[:10]}".strip()
    return PastPod(
        metadata["namespace"],
        metadata["name"],
        *times_s,
        amount=amount,
        owner=recurring_name(job or metadata),
        run=run,
        is_service=restarts_for_ever or kind in _SERVICE_KINDS,
        is_of_job=bool(named) or kind in _BATCH_KINDS or kind.endswith("Job"),
        priority_class=priority_class,
    )


def split(past: Past, flexible: Flexible | None) -> tuple[list[PastPod], list[PastPod]]:
    """The batch pods and the others. Without a selection, batch is what Jobs and workflows made."""
    namespaces = {name for name in {pod.namespace for pod in past.pods} if not is_system(name)}
    if flexible:
        namespaces = {name for name in namespaces if flexible.namespace_selector.matches(past.namespace_labels(name))}
    batch, others = list[PastPod](), list[PastPod]()
    for pod in past.pods:
        classes = flexible.priority_classes if flexible else ()
        is_chosen = (not classes or pod.priority_class in classes) if flexible else pod.is_of_job
        (batch if is_chosen and pod.namespace in namespaces and not pod.is_service else others).append(pod)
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
