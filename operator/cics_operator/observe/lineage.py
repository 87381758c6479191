"""What some work and its owners together say: who made it, and how long it may wait."""

import math
from datetime import tzinfo
from typing import NamedTuple

from cics_engine.control.due import due_after_s
from cics_engine.spec.shaping import Slo
from cics_operator.cluster.annotations import MAX_DELAY, MAY_WAIT, Annotations, Timing, defaults_of, timing_of
from cics_operator.cluster.fields import Reference
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.owners import MOST_OWNERS, Owner
from cics_operator.cluster.pods import Pod
from cics_operator.cluster.schedules import next_start_s
from cics_operator.cluster.week_hours import is_within
from cics_operator.cluster.workloads import Job
from cics_operator.integrations.origin import Origin

JOB_RETRY_S = 60.0
"""The longest that the Job controller waits before it tries a refused pod again."""
# A deadline must also cover a running time that we cannot know, so waiting may use only a little of it.
_DEADLINE_SHARE = 0.1


class Lineage(NamedTuple):
    origin: Origin
    timing: Timing
    due_s: float = math.inf
    """When it is let in because a deadline is running, or its schedule's next run is near."""
    timeouts: tuple[tuple[float, float], ...] = ()
    """The length of each owner's timeout, and when it began."""
    is_ownerless: bool = False
    """Whether nothing owns the pod or its Job."""
    is_pending: bool = False
    """Whether an owner is still being read."""
    has_failed: bool = False
    """Whether the API server failed to give an owner."""
    is_opted_in: bool = False
    """Whether it or an owner has a timing annotation, which shows that someone expects it to wait."""
    submitted_s: float = math.inf
    """When its run was submitted. It is kept only for work that has `no_wait_hours`.

    Where no owner stands for the whole run, as for an Airflow DAG run, each step goes by its own creation.
    """
    is_in_no_wait_hours: bool = False

    def in_zone(self, zone: tzinfo) -> "Lineage":
        """With no delay allowed, if by that zone's clocks it was submitted in its `no_wait_hours`."""
        hours = self.timing.no_wait_hours
        if not (hours and is_within(hours, self.submitted_s, zone)):
            return self
        return self._replace(timing=self.timing._replace(max_delay_s=0.0), is_in_no_wait_hours=True)

    def allowed_s(self, slo: Slo) -> float:
        """The delay that its run may have before it is let in."""
        return due_after_s(min(self.timing.max_delay_s, slo.max_delay.total_seconds()))

    def latest_start_s(self, slo: Slo, delay_s: float, now_s: float) -> float:
        """When it is let in if it goes on waiting, and its run has lost this much so far."""
        latest_s, max_delay_s = min(self.due_s, now_s - delay_s + self.allowed_s(slo)), slo.max_delay.total_seconds()
        for length_s, began_s in self.timeouts:
            # Of a timeout that has been raised, the run keeps what lies beyond the longest delay.
            latest_s = min(latest_s, began_s + max_delay_s if length_s > max_delay_s else _let_in_s(began_s, length_s))
        return latest_s


class Lineages:
    """Traces work for one observation, and notes the owners to fetch and the annotations that cannot be read."""

    def __init__(self, inventory: Inventory, zone: tzinfo | None = None) -> None:
        """Without a `zone`, a caller that holds work must apply `Lineage.in_zone` itself."""
        self._inventory = inventory
        self._zone = zone
        self._known: dict[object, Lineage] = {}
        self.wanted: set[Reference] = set()
        self.unreadable: dict[Reference, str] = {}

    def of_pod(self, pod: Pod) -> Lineage:
        lineage = self.of(pod.origin, pod.owned_by, pod.annotations, created_s=pod.created_s)
        if pod.origin.deadline_s == math.inf:
            return lineage
        return lineage._replace(due_s=min(lineage.due_s, _let_in_s(pod.created_s, pod.origin.deadline_s)))

    def of_job(self, job: Job) -> Lineage:
        return self.of(job.origin, job.reference, job.template_annotations, created_s=job.created_s)

    def of(self, origin: Origin, owner: Reference | None, *own: Annotations, created_s: float) -> Lineage:
        """For work with these annotations, nearest first."""
        if (lineage := self._known.get((origin, owner, own))) is None:
            lineage = self._known[origin, owner, own] = self._traced(origin, owner, own)
        if not lineage.timing.no_wait_hours:
            return lineage
        lineage = lineage._replace(submitted_s=min(lineage.submitted_s, created_s))
        return lineage.in_zone(self._zone) if self._zone else lineage

    def note_unreadable(self, subject: Reference, lineage: Lineage) -> None:
        if lineage.timing.unreadable:
            self.unreadable[subject] = lineage.timing.unreadable

    def _traced(self, origin: Origin, owner: Reference | None, own: tuple[Annotations, ...]) -> Lineage:
        owners, is_pending = self._owners(owner)
        job = owners[0] if owners and owner and _is_of_batch(owner, "Job") else Owner()
        # A Job's template cannot be edited, so only the Job can be told to start its pods now.
        jobs_timing = timing_of(job.annotations)
        is_started = jobs_timing.max_delay_s == 0 and not jobs_timing.unreadable
        start_now = [((MAX_DELAY, "0"),)] if is_started else []
        stated = (*start_now, *own, *(each.annotations for each in owners))
        own_timing = timing_of(*stated)
        timing = self._with_defaults(stated, origin.run.namespace)

        due_s = min((_let_in_s(each.created_s, each.deadline_s) for each in owners), default=math.inf)
        if own_timing.max_delay_s == math.inf:
            due_s = min(due_s, *map(_before_next_run_s, owners, owners[1:]), math.inf)
        timeouts = [(each.timeout_s, each.created_s) for each in owners if each.timeout_s < math.inf]
        inherited = _inherited(origin.within(job.origin) if job.origin else origin, owners)
        origin = inherited.in_run_of(self._inventory.naming(origin, owner))
        of_its_run = (each for each in owners if each.origin and each.origin.run == origin.run)
        submitted_s = min((each.submitted_s for each in of_its_run), default=math.inf)
        return Lineage(
            origin=origin,
            timing=timing,
            due_s=due_s,
            timeouts=tuple(timeouts),
            is_ownerless=owner is None or (job.origin is not None and job.owned_by is None),
            is_pending=is_pending,
            has_failed=any(each.has_failed for each in owners),
            is_opted_in=own_timing.is_stated,
            submitted_s=submitted_s if timing.no_wait_hours else math.inf,
        )

    def _with_defaults(self, stated: tuple[Annotations, ...], namespace: str) -> Timing:
        """What the `stated` annotations come to, with the namespace's for those that they lack."""
        own = timing_of(*stated)
        known = self._inventory.namespaces.get(namespace)
        if not (known and known.annotations):
            return own
        defaults = defaults_of(known.annotations)
        if own.is_stated:
            # Work that states a timing has opted in, whatever its namespace says.
            defaults = tuple(pair for pair in defaults if pair != (MAY_WAIT, "false"))
        timing = timing_of(*stated, defaults)
        if timing.unreadable and timing.unreadable != own.unreadable:
            # Work that is opted in stays so, or nobody would be told of the value.
            opt_ins = [tuple(pair for pair in each if pair[0] == MAY_WAIT) for each in (*stated, defaults)]
            unreadable = f"On namespace {namespace}, {timing.unreadable}"
            return timing._replace(may_wait=timing_of(*opt_ins).may_wait, unreadable=unreadable)
        return timing

    def _owners(self, owner: Reference | None) -> tuple[list[Owner], bool]:
        """The owners from the nearest on, and whether the next has yet to be read."""
        inventory, found = self._inventory, list[Owner]()
        while owner and len(found) < MOST_OWNERS:
            is_cron_job = _is_of_batch(owner, "CronJob")
            if job := inventory.jobs_by_uid.get(owner.uid):
                found.append(_as_owner(job))
            elif is_cron_job and (cron_job := inventory.cron_jobs.get(f"{owner.namespace}/{owner.name}")):
                found.append(Owner(cron_job.annotations, schedule=cron_job.schedule))
            else:
                self.wanted.add(owner)
                if owner.uid not in inventory.owners:
                    return found, True
                found.append(inventory.owners[owner.uid])
            owner = found[-1].owned_by
        return found, False


def _is_of_batch(owner: Reference, kind: str) -> bool:
    """Whether it is Kubernetes' own kind of that name, and not Volcano's."""
    return (owner.api_version or "batch/v1", owner.kind) == ("batch/v1", kind)


def _as_owner(job: Job) -> Owner:
    # Kueue keeps a Job suspended while it waits, and its deadline then stands still.
    deadline_s = math.inf if job.deadline_s is None or job.suspended else job.deadline_s
    created_s = job.started_s if deadline_s < math.inf else job.created_s
    return Owner(job.annotations, job.owned_by, job.origin, created_s, deadline_s, submitted_s=job.created_s)


def _inherited(origin: Origin, owners: list[Owner]) -> Origin:
    """With what only an owner shows, such as that a Workflow is a hook or that a RayCluster is a RayJob's."""
    for theirs in (owner.origin for owner in owners if owner.origin):
        maker = theirs if theirs.is_batch and not origin.is_batch else origin
        origin = origin._replace(
            creator=maker.creator,
            is_batch=maker.is_batch,
            exempt=origin.exempt or theirs.exempt,
            timeout=origin.timeout or theirs.timeout,
        )
    return origin


def _let_in_s(began_s: float, limit_s: float) -> float:
    return began_s + _DEADLINE_SHARE * limit_s - JOB_RETRY_S


def _before_next_run_s(run: Owner, scheduler: Owner) -> float:
    """When a scheduled run is let in, or its copies would pile up, be skipped or replace it."""
    if not scheduler.schedule.lines:
        return math.inf
    return run.created_s + due_after_s(next_start_s(scheduler.schedule, run.created_s) - run.created_s)
