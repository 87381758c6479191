"""Suspends and resumes Jobs. Only one that bears our mark is ever resumed."""

from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import pauses
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.workloads import Job, parse_job
from cics_operator.enforcers.interface import Chooser, Holder
from cics_operator.enforcers.limits import EXPIRES, REMOTE, Enforced, Lifted, Limits, expiry, write_all
from cics_operator.enforcers.notices import Explanation, explained
from cics_operator.enforcers.pausing.work import KEY_PREFIX
from cics_operator.enforcers.release_job import RELEASE_JOBS

_ENDED = dict.fromkeys((pauses.PAUSED_BY, pauses.EXPIRES, pauses.REMOTE, pauses.WHY))


class JobPauser(Holder):
    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [RELEASE_JOBS]

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, now: datetime, slow: Container[str]
    ) -> Enforced:
        mirror, writes = view[Inventory.jobs], []

        async def write(job: Job, suspend: bool, marks: Json) -> None:
            if reply := await _patch(view.api, job, suspend, marks):
                mirror.wrote(reply)

        for key, (notice, done_s) in limits.pause.items():
            if key.startswith(KEY_PREFIX) and (job := mirror.records.get(key.removeprefix(KEY_PREFIX))):
                marks = {pauses.PAUSED_BY: shaping.name, pauses.RAN: pauses.progress_mark(done_s, job.succeeded)}
                marks |= {pauses.WHY: notice, pauses.EXPIRES: expiry(None, now, writing=True)}
                marks |= {pauses.REMOTE: "true"} if limits.marks else {}
                writes += [] if job.suspended else [partial(write, job, True, marks)]
        for job in [job for job in mirror.records.values() if job.pause.by == shaping.name]:
            key = str(job.reference)
            # New pods must not start from a checkpoint that the old ones are still writing.
            is_stopping = job.terminating and limits.start.get(key) == "WithinBudget"
            if job.suspended and (key in limits.hold or is_stopping):
                notice, expires = limits.hold.get(key, job.pause.notice), expiry(job.pause.expires, now, writing=False)
                if (notice, expires) != (job.pause.notice, job.pause.expires):
                    writes.append(partial(write, job, True, {pauses.WHY: notice, pauses.EXPIRES: expires}))
            elif key not in limits.pause:
                writes.append(partial(write, job, False, _ENDED))
        return Enforced(await write_all(writes))

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        return ((job.pause.by, _marks(job)) for job in inventory.jobs.values() if job.pause.by)

    async def lift(self, api: Api, chosen: Chooser, lifted: Lifted) -> None:
        async def resume(job: Job) -> None:
            if await _patch(api, job, False, _ENDED):
                lifted.names.append(f"the pause of {job.reference}")

        try:
            marked = [
                parse_job(item)
                async for page in api.pages(Inventory.jobs.path)
                for item in page["items"] or ()
                if pauses.PAUSED_BY in item["metadata"].get("annotations", {})
            ]
        except ApiError as error:
            # The chart grants the rights over Jobs only where they can have been used.
            if error.status == HTTPStatus.FORBIDDEN:
                return
            raise
        ours = [job for job in marked if job and chosen(job.pause.by, _marks(job))]
        lifted.errors += await write_all(partial(resume, job) for job in ours)

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        job = parse_job(item) if kind == "Job" else None
        return explained(job.pause.notice) if job and job.suspended and job.pause.by else None


def _marks(job: Job) -> dict[str, str]:
    return {EXPIRES: job.pause.expires} | ({REMOTE: "true"} if job.pause.is_remote else {})


async def _patch(api: Api, job: Job, suspend: bool, marks: Json) -> Json | None:
    """Writes only while `suspend` and our mark are as they were seen, since a user may change either. Else None."""
    path = f"/apis/batch/v1/namespaces/{job.namespace}/jobs/{job.name}"
    try:
        # A Job's status changes all the time, so the version to build on is read afresh.
        listed = await api.items(path.rpartition("/")[0], {"fieldSelector": f"metadata.name={job.name}"})
        fresh = parse_job(listed[0]) if listed else None
        if fresh is None or (fresh.uid, fresh.suspended, fresh.pause.by) != (job.uid, job.suspended, job.pause.by):
            return None
        metadata = {"resourceVersion": listed[0]["metadata"]["resourceVersion"], "annotations": marks}
        return await api.patch(path, {"metadata": metadata, "spec": {"suspend": suspend}})
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            return None
        error.args = (f"{job.reference}: {error}",)
        raise
