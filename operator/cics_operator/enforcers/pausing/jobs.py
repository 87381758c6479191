"""Suspends and resumes Jobs. Only one that bears our mark is ever resumed."""

from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import pauses
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.pods import request
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.cluster.workloads import Job, parse_job
from cics_operator.enforcers.holds import Explanation, Hold, explained, refused
from cics_operator.enforcers.interface import Chooser, Holder, Observer
from cics_operator.enforcers.limits import EXPIRES, REMOTE, Limits, Orders, PauseOrder, by_key, expiry
from cics_operator.enforcers.pausing import stopping
from cics_operator.enforcers.pausing.work import with_jobs
from cics_operator.enforcers.release_job import RELEASE_KINDS
from cics_operator.enforcers.writing import Enforced, Lifted, Unreleased, undone, write_all, write_each
from cics_operator.observe.look import Look
from cics_operator.observe.rows import Member, MemberKind, ObservedWork

_ENDED = dict.fromkeys(
    (pauses.PAUSED_BY, pauses.EXPIRES, pauses.REMOTE, pauses.WHY, pauses.HOLD_FACTS, pauses.STOPPED_BY)
)
# Right after a resume the Job's controller writes its status a few times.
_ATTEMPTS = 5


class JobPauser(Holder):
    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [*RELEASE_KINDS]

    def beside(self, observer: Observer, look: Look, work: ObservedWork) -> ObservedWork:
        return with_jobs(look, work, may_pause=observer.counts_pods)

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, orders: Orders, now: datetime, slow: Container[str]
    ) -> Enforced:
        mirror = view[Inventory.jobs]
        start, hold = by_key(orders.start, MemberKind.JOB), by_key(orders.hold, MemberKind.JOB)
        pause = by_key(orders.pause, MemberKind.JOB)

        async def suspend(job: Job, marks: Json) -> None:
            if reply := await _patch(view.api, job, {"suspend": True}, marks):
                mirror.wrote(reply)

        async def resume(key: str) -> None:
            if reply := await _resume(view.api, resuming[key]):
                mirror.wrote(reply)

        writes, resuming = [], dict[str, Job]()
        for key, order in pause.items():
            if (job := mirror.records.get(key)) and not job.suspended:
                writes.append(partial(suspend, job, _first_marks(job, order, shaping.name, limits, now)))
        for key, job in mirror.marked_by(shaping.name).items():
            if key in pause:
                continue
            # Work that is in no hurry waits even for a pod that outstays its grace period.
            is_stopping = _is_stopping(job, now) or (job.terminating and start.get(key) == "WithinBudget")
            if not (job.suspended and (key in hold or is_stopping)):
                resuming[key] = job
            elif marks := _renewed_marks(job, hold.get(key), now):
                writes.append(partial(suspend, job, marks))
        errors = await write_each(resuming, resume)
        refusals = {
            key: refused(resuming[key].reference, error) for key, error in errors.items() if not error.is_passing
        }
        unreleased = {
            Member(MemberKind.JOB, key): Unreleased(
                tenant=resuming[key].namespace,
                amount=resuming[key].at_once * request(resuming[key].shape, limits.resource),
                error=error,
                is_released=partial(_is_resumed, mirror, key),
            )
            for key, error in errors.items()
        }
        told = [
            partial(_patch, view.api, resuming[key], {}, {pauses.WHY: each.notice, pauses.HOLD_FACTS: each.facts})
            for key, each in refusals.items()
            if each.facts != resuming[key].pause.hold_facts
        ]
        return Enforced(errors=[*errors.values(), *await write_all(writes)], unreleased=unreleased, deferred=[*told])

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        return ((job.pause.by, _marks(job)) for job in inventory.jobs.values() if job.pause.by)

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
        async def resume(job: Job) -> None:
            if _is_stopping(job, now):
                lifted.stopping.append(str(job.reference))
            elif await _resume(api, job):
                lifted.names.append(f"the pause of {job.reference}")

        marked = [
            parse_job(item)
            async for page in api.pages(Inventory.jobs.path)
            for item in page["items"] or ()
            if pauses.PAUSED_BY in item["metadata"].get("annotations", {})
        ]
        ours = [job for job in marked if job and chosen(job.pause.by, _marks(job))]
        lifted.errors += await write_all(partial(resume, job) for job in ours)

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        job = parse_job(item) if kind == "Job" else None
        return explained(job.pause.hold_facts) if job and job.suspended and job.pause.by else None


def _is_stopping(job: Job, now: datetime) -> bool:
    return stopping.is_stopping([job], until=job.pause.stopped_by, now=now)


def _is_resumed(mirror: Mirror[Job], key: str) -> bool:
    return key in mirror.records and not mirror.records[key].suspended


def _marks(job: Job) -> dict[str, str]:
    return {EXPIRES: job.pause.expires} | ({REMOTE: "true"} if job.pause.is_remote else {})


def _first_marks(job: Job, order: PauseOrder, shaping: str, limits: Limits, now: datetime) -> Json:
    return {
        pauses.PAUSED_BY: shaping,
        pauses.RAN: pauses.progress_mark(order.done_s, job.succeeded),
        pauses.WHY: order.hold.notice,
        pauses.HOLD_FACTS: order.hold.facts,
        pauses.EXPIRES: expiry(None, now, writing=True),
        pauses.REMOTE: "true" if limits.is_remote else None,
        pauses.STOPPED_BY: stopping.stopped_by([job], now),
    }


def _renewed_marks(job: Job, hold: Hold | None, now: datetime) -> Json:
    """Those of a paused Job that are out of date."""
    marks: Json = {}
    if hold and hold.facts != job.pause.hold_facts:
        marks |= {pauses.WHY: hold.notice, pauses.HOLD_FACTS: hold.facts}
    if (expires := expiry(job.pause.expires, now, writing=bool(marks))) != job.pause.expires:
        marks[pauses.EXPIRES] = expires
    return marks


async def _resume(api: Api, job: Job) -> Json | None:
    """Our marks go only once the Job is seen to run, since without them nothing of ours would try again."""
    if job.suspended:
        reply = await _patch(api, job, {"suspend": False}, {})
        if reply is None:
            return None
        if reply["spec"].get("suspend"):
            raise undone(job.reference)
    return await _patch(api, job._replace(suspended=False), {}, _ENDED)


async def _patch(api: Api, job: Job, spec: Json, marks: Json) -> Json | None:
    """Writes only while `suspend` and our mark are as they were seen, since a user may change either. Else None."""
    jobs = f"/apis/batch/v1/namespaces/{job.namespace}/jobs"
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            # A Job's status changes all the time, so the version to build on is read afresh.
            listed = await api.items(jobs, {"fieldSelector": f"metadata.name={job.name}"})
            fresh = parse_job(listed[0]) if listed else None
            if fresh is None or (fresh.uid, fresh.suspended, fresh.pause.by) != (job.uid, job.suspended, job.pause.by):
                return None
            metadata = {"resourceVersion": listed[0]["metadata"]["resourceVersion"], "annotations": marks}
            return await api.patch(f"{jobs}/{job.name}", {"metadata": metadata, "spec": spec})
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                break
            if not (error.status == HTTPStatus.CONFLICT and attempts_left):
                error.args = (f"{job.reference}: {error}",)
                raise
    return None
