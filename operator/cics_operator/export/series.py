"""Turns what Prometheus scraped into pods with a start and an end, and says what it cannot have seen."""

import bisect
from collections import Counter
from collections.abc import Iterable

import numpy as np

from cics_engine.model.hours import HOUR_S, rfc3339
from cics_operator.cluster.api import Json
from cics_operator.export.past import Past, PastPod, past_pod
from cics_operator.export.scraped import POD_LABELS, ScrapedPod, Scrapes
from cics_operator.sources.pool_series import exported_name

_NAME_LABEL = "kubernetes.io/metadata.name"
# Where a Job's creation is not known, pods of its name that are this far apart belong to different Jobs.
_LONGEST_GAP_S = 6 * HOUR_S
# A count of scrapes gives a time to within about this many of them.
_SLACK = 2


def past_of_scrapes(scrapes: Scrapes, label_keys: Iterable[str]) -> Past:
    """`label_keys` are those of namespaces that a selector will ask for. Some hour must have been watched."""
    watched = np.flatnonzero(scrapes.watched)
    known = slice(int(watched[0]), int(watched[-1]) + 1)
    hours, pods, guessed = scrapes.hours[known], list[PastPod](), Counter[str]()
    ours = {key: pod for key, pod in scrapes.pods.items() if pod.on_pool or not scrapes.spec.node_selector}
    spans = {key: span for key, pod in ours.items() if (span := _span(pod, scrapes.interval_s))}
    jobs = _JobIdentities(scrapes)
    for key, (started_s, ended_s) in sorted(spans.items(), key=lambda item: item[1]):
        pod = scrapes.pods[key]
        runs_on = not pod.ended and key in scrapes.running_at_end
        guessed["creation"] += not pod.created_s
        guessed["end"] += not (runs_on or ended_s == pod.completed_s)
        times_s = min(pod.created_s or started_s, started_s), started_s, None if runs_on else ended_s
        metadata, job = jobs.metadata(key, pod, times_s[0], ended_s)
        row = past_pod(
            metadata,
            job,
            times_s,
            spec={},
            amount=max(pod.requests + pod.sidecar_requests, pod.init_requests),
            restarts_for_ever=bool(pod.restarts_for_ever),
            priority_class=pod.labels.get("priority_class", ""),
        )
        pods.append(row)

    def namespace_labels(name: str) -> dict[str, str]:
        exported = scrapes.namespace_labels.get(name, {})
        return {key: text for key in label_keys if (text := exported.get(exported_name(key)))} | {_NAME_LABEL: name}

    sizes = scrapes.capacity[scrapes.capacity > 0]
    # An upgrade runs more nodes for a while, and an autoscaled cluster can use all that it often has.
    capacity = float(np.quantile(sizes, 0.95, method="higher")) if len(sizes) else None
    unseen = _unseen(scrapes, hours, guessed, jobs.without_pods())
    return Past(hours, pods, capacity, namespace_labels, unseen, scrapes.watched[known])


def lacks_labels(scrapes: Scrapes, label_keys: Iterable[str]) -> list[str]:
    """Those of these labels that no namespace has in Prometheus, as is so for all unless they are allowed."""
    exported = {name for labels in scrapes.namespace_labels.values() for name in labels}
    return [key for key in label_keys if key != _NAME_LABEL and exported_name(key) not in exported]


def _span(pod: ScrapedPod, interval_s: float) -> tuple[float, float] | None:
    """When a pod started, and when it ended or was last seen running. None if it never ran."""
    if not (pod.first and pod.last):
        # It ran between two scrapes, and stayed to be seen afterwards.
        return (pod.started_s, pod.completed_s) if pod.ended and 0 < pod.started_s <= pod.completed_s else None
    (first_hour, first_s), (last_hour, last_s) = pod.first, pod.last
    seen_from_s = max((first_hour + 1) * HOUR_S - first_s, first_hour * HOUR_S) if first_hour < last_hour else None
    started_s = pod.started_s or seen_from_s or max(pod.created_s, first_hour * HOUR_S)
    seen_until_s = min(max(last_hour * HOUR_S, started_s) + last_s, (last_hour + 1) * HOUR_S)
    # One container may exit long before the others.
    is_last_exit = pod.completed_s >= max(started_s, seen_until_s - _SLACK * interval_s) and (
        pod.ended or pod.completed_s >= seen_until_s - interval_s
    )
    return started_s, pod.completed_s if is_last_exit else seen_until_s


class _JobIdentities:
    """Gives pods, in order of start, the metadata that the API server had. A Job's series have no uid."""

    def __init__(self, scrapes: Scrapes) -> None:
        self._owners = scrapes.job_owners
        self._created_s = {key: sorted(times_s) for key, times_s in scrapes.jobs_created_s.items()}
        self._latest: dict[tuple[str, str], tuple[float, float]] = {}
        """For each name of a Job, when its latest bearer began and when the last of its pods ended."""

    def metadata(
        self, key: tuple[str, str, str], pod: ScrapedPod, created_s: float, ended_s: float
    ) -> tuple[Json, Json | None]:
        """That of the pod, and that of its Job if it has one."""
        namespace, name, uid = key
        labels = {POD_LABELS[exported]: text for exported, text in pod.labels.items() if exported in POD_LABELS}
        metadata: Json = {"namespace": namespace, "name": name, "uid": uid or f"{created_s:.0f}", "labels": labels}
        kind, owner = pod.labels.get("owner_kind", ""), pod.labels.get("owner_name", "")
        if kind != "Job":
            return metadata | _owned(kind, owner), None
        began_s, last_s = self._latest.get((namespace, owner), (created_s, ended_s))
        creations_s = self._created_s.get((namespace, owner), [])
        if place := bisect.bisect(creations_s, created_s):
            began_s = creations_s[place - 1]
        elif created_s - last_s > _LONGEST_GAP_S:
            began_s = created_s
        self._latest[namespace, owner] = began_s, max(last_s, ended_s)
        job = {"namespace": namespace, "name": owner, "labels": labels}
        job |= _owned(*self._owners.get((namespace, owner), ("", "")))
        return metadata | _owned(kind, owner, f"{began_s:.0f}"), job

    def without_pods(self) -> int:
        return len(self._created_s.keys() - self._latest.keys())


def _owned(kind: str, name: str, uid: str = "") -> Json:
    reference = {"kind": kind, "name": name, "uid": uid, "controller": True}
    return {"ownerReferences": [reference]} if kind not in ("", "<none>") else {}


def _unseen(scrapes: Scrapes, hours: range, guessed: Counter[str], jobs_without_pods: int) -> list[str]:
    unseen = [f"Pods that lived and were deleted between two scrapes, {scrapes.interval_s:.0f} s apart, are missing."]
    if jobs_without_pods:
        unseen[0] += f" No pod of {jobs_without_pods:,} Jobs was seen running."
    if hours.start > scrapes.hours.start + 1:
        days = len(hours) / 24
        unseen.append(f"Prometheus has nothing before {rfc3339(hours.start * HOUR_S)}, so this is {days:.1f} days.")
    if gaps := len(hours) - int(scrapes.watched.sum()):
        unseen.append(f"{gaps:,} hours have no samples. Pods that lived only then are missing.")
    if guessed["end"]:
        unseen.append(f"{guessed['end']:,} pods have no time of completion, so their last sample counts as their end.")
    if guessed["creation"]:
        unseen.append(f"{guessed['creation']:,} pods have no time of creation, so their start counts as submission.")
    if not any(exported in POD_LABELS for pod in scrapes.pods.values() for exported in pod.labels):
        unseen.append(
            "No pod shows the labels by which Airflow, Spark and other tools are known. If you run any, add theirs to "
            "kube-state-metrics' --metric-labels-allowlist. The manual's page on integrations lists them."
        )
    if scrapes.spec.resource != "cpu":
        unseen.append("Prometheus does not show claims under Dynamic Resource Allocation. The cluster does.")
    if scrapes.spec.node_selector:
        unseen.append("Batch pods that ran on the pool count as its work, even if they could have run elsewhere.")
    unseen.append("A wait before a pod was created, as under a quota, and requests at pod level are not shown.")
    return unseen
