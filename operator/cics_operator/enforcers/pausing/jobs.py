"""Suspends and resumes Jobs. Only one that bears our mark is ever resumed."""

from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import pauses
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.pods import request
from cics_operator.cluster.release_jobs import RELEASE_KINDS
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.cluster.workloads import Job, parse_job
from cics_operator.enforcers.holds import Explanation, Hold, explained, refused
from cics_operator.enforcers.interface import Holder, Observer
from cics_operator.enforcers.limits import Limits, Orders, PauseOrder, by_key, expiry
from cics_operator.enforcers.pausing import stopping
from cics_operator.enforcers.pausing.work import with_jobs
from cics_operator.enforcers.pausing.writes import is_job_stopping, marks_of, patch_job, resume_job
from cics_operator.enforcers.writing import Enforced, Unreleased, write_all, write_each
from cics_operator.observe.look import Look
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.rows import ObservedWork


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
            if reply := await patch_job(view.api, job, {"suspend": True}, marks):
                mirror.wrote(reply)

        async def resume(key: str) -> None:
            if reply := await resume_job(view.api, resuming[key]):
                mirror.wrote(reply)

        writes, resuming = [], dict[str, Job]()
        for key, order in pause.items():
            if (job := mirror.records.get(key)) and not job.suspended:
                writes.append(partial(suspend, job, _first_marks(job, order, shaping.name, limits, now)))
        for key, job in mirror.marked_by(shaping.name).items():
            if key in pause:
                continue
            # Work that is in no hurry waits even for a pod that outstays its grace period.
            is_stopping = is_job_stopping(job, now) or (job.terminating and start.get(key) == "WithinBudget")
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
            partial(patch_job, view.api, resuming[key], {}, {pauses.WHY: each.notice, pauses.HOLD_FACTS: each.facts})
            for key, each in refusals.items()
            if each.facts != resuming[key].pause.hold_facts
        ]
        return Enforced(errors=[*errors.values(), *await write_all(writes)], unreleased=unreleased, deferred=[*told])

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        return ((job.pause.by, marks_of(job)) for job in inventory.jobs.values() if job.pause.by)

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        job = parse_job(item) if kind == "Job" else None
        return explained(job.pause.hold_facts) if job and job.suspended and job.pause.by else None


def _is_resumed(mirror: Mirror[Job], key: str) -> bool:
    return key in mirror.records and not mirror.records[key].suspended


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
