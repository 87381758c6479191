"""Load in namespaces. A refused pod leaves no object, so held work is rebuilt from Jobs that are short of pods."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.workloads import Job
from cics_operator.observe.hazards import team_limit
from cics_operator.observe.rows import Admitted, Held, Work
from cics_operator.observe.selection import Selection

# A Job's deadline must also cover a running time that we cannot know, so waiting may use only a little of it.
_DEADLINE_SHARE = 0.1
_JOB_RETRY_S = 60.0
# Long enough for a gang's remaining pods to arrive by themselves.
_GANG_STALL_S = 120.0
_DRIVER_STALL_S = 300.0
_MOST_DOUBLINGS = 6
# Longer than a silent watch lasts. A Job of many short pods may never agree with them, and is not waiting.
_DOUBT_S = 120.0


def work_under_quotas(
    spec: ShapingSpec, inventory: Inventory, selection: Selection, previous: Work, known_jobs: set[str], now_s: float
) -> Work:
    """`known_jobs` are those of the previous look: one of them that turns short has been short only since now."""
    jobs = {job.uid: job for job in inventory.jobs.values() if selection.has_template(job.namespace, job.shape)}

    def short_since(job: Job, otherwise_s: float) -> float:
        since_s = previous.short_since.get(job.uid)
        if since_s is None:
            since_s = job.started_s if job.first_wave and job.uid not in known_jobs else otherwise_s
        return min(max(since_s, job.started_s), otherwise_s)

    inflexible: dict[str, float] = defaultdict(float)
    admitted: dict[str, Admitted] = {}
    pods_of: dict[str, list[Pod]] = defaultdict(list)
    spark: dict[str, list[Pod]] = defaultdict(list)
    for key, pod in inventory.pods.items():
        amount = request(pod.shape, spec.resource)
        if not selection.has_pod(pod.namespace, pod.shape):
            # A service's pod that no node can take must not use up the batch budget.
            inflexible[pod.namespace] += amount if pod.bound else 0.0
            continue
        if job := jobs.get(pod.controller_uid):
            pods_of[job.uid].append(pod)
        if pod.spark_role:
            spark[pod.namespace].append(pod)
        if (row := previous.admitted.get(key)) and row.created_s == pod.created_s:
            row = _redated(row, now_s)
            unchanged = row.ran == pod.bound and row.amount == amount
            admitted[key] = row if unchanged else row._replace(amount=amount, ran=pod.bound)
        elif amount:
            # Its end will be by our clock, which may be ahead of the API server's. It was not there at the last look.
            started_s = min(max(pod.created_s, previous.at_s), now_s)
            submitted_s = short_since(job, started_s) if job else started_s
            owner = job.owner if job else pod.owner
            admitted[key] = Admitted(pod.namespace, owner, amount, submitted_s, started_s, pod.bound, pod.created_s)

    held: dict[str, Held] = dict(_stalled_drivers(spec, spark, previous.short_since, now_s))
    defaults, refused = inventory.default_requests(spec.resource), _refused_sizes(inventory, spec.resource)
    for job in jobs.values():
        pods = pods_of.get(job.uid, [])
        # The Job's status trails its pods.
        if (missing := min(job.missing, job.wanted - len(pods))) <= 0:
            continue
        each = max(
            request(job.shape, spec.resource, defaults.get(job.namespace, 0.0)),
            request(pods[0].shape, spec.resource) if pods else 0.0,
            refused.get(job.uid, 0.0),
        )
        if each:
            piece = each * missing if job.gang else each
            since_s = short_since(job, now_s)
            held[job.uid] = Held(job.namespace, job.owner, each * missing, since_s, piece, _due_s(job, pods))

    in_doubt = _in_doubt(jobs, pods_of, held, previous, now_s)
    return Work(
        now_s,
        sum(inflexible.values()),
        admitted,
        list(held.values()),
        _ceilings(spec, inventory, selection, inflexible),
        {uid: previous.short_since[uid] for uid in in_doubt} | {uid: row.submitted_s for uid, row in held.items()},
        frozenset(f"{j.namespace}/{j.cron_job}" for j in jobs.values() if j.cron_job and j.uid in held),
        in_doubt,
    )


def _redated(row: Admitted, now_s: float) -> Admitted:
    """A start that was noted under a wrong clock falls back to the API server's time.

    One left in the future would count as late on every day of its run, and two such days pause shaping.
    """
    if row.started_s > max(now_s, row.created_s):
        return row._replace(submitted_s=min(row.submitted_s, row.created_s), started_s=row.created_s)
    if row.started_s < row.created_s <= now_s:
        return row._replace(submitted_s=row.created_s - (row.started_s - row.submitted_s), started_s=row.created_s)
    return row


def _in_doubt(
    jobs: Mapping[str, Job], pods_of: Mapping[str, list[Pod]], held: Mapping[str, Held], previous: Work, now_s: float
) -> dict[str, float]:
    """Jobs that were short and now are by only one of their status and their pods, with since when.

    The two come by separate watches, so such a Job keeps its wait for a while.
    """
    doubted = {
        uid: min(previous.in_doubt.get(uid, now_s), now_s)
        for uid in previous.short_since.keys() - held.keys()
        if uid in jobs and (jobs[uid].missing or len(pods_of.get(uid, ())) < jobs[uid].wanted)
    }
    return {uid: since_s for uid, since_s in doubted.items() if now_s - since_s < _DOUBT_S}


def _due_s(job: Job, pods: list[Pod]) -> float:
    due_s = math.inf if job.deadline_s is None else job.started_s + _DEADLINE_SHARE * job.deadline_s - _JOB_RETRY_S
    return min(due_s, min(pod.created_s for pod in pods) + _GANG_STALL_S) if job.gang and pods else due_s


def _refused_sizes(inventory: Inventory, resource: str) -> dict[str, float]:
    sizes: dict[str, float] = {}
    for refusal in inventory.refusals.values():
        if refusal.resource == resource:
            sizes[refusal.controller_uid] = max(refusal.requested, sizes.get(refusal.controller_uid, 0.0))
    return sizes


def _stalled_drivers(
    spec: ShapingSpec, spark: Mapping[str, list[Pod]], stalled_since: Mapping[str, float], now_s: float
) -> Iterator[tuple[str, Held]]:
    """Spark drivers with no executor between them hold their room for ever. An executor's size cannot be seen, so
    the room asked for doubles until one gets in."""
    for namespace, pods in spark.items():
        if all(pod.spark_role == "driver" for pod in pods):
            key = f"spark/{namespace}"
            since_s = min(stalled_since.get(key, now_s), now_s)
            size = max(1.0, *(request(pod.shape, spec.resource) for pod in pods))
            size *= 2 ** min((now_s - since_s) // _DRIVER_STALL_S, _MOST_DOUBLINGS)
            yield key, Held(namespace, pods[0].owner, size, since_s, size, since_s + _DRIVER_STALL_S)


def _ceilings(
    spec: ShapingSpec, inventory: Inventory, selection: Selection, inflexible: Mapping[str, float]
) -> dict[str, float]:
    ceilings: dict[str, float] = {}
    for quota in inventory.quotas.values():
        limit = team_limit(quota, spec.resource, selection)
        if limit < math.inf:
            limit -= 0.0 if quota.scope_selector else inflexible.get(quota.namespace, 0.0)
            ceilings[quota.namespace] = min(max(limit, 0.0), ceilings.get(quota.namespace, math.inf))
    return ceilings
