"""What we write to a Job that we pause, and read back from it."""

from datetime import datetime
from http import HTTPStatus

from cics_operator.cluster import pauses
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.workloads import Job, parse_job
from cics_operator.enforcers.limits import EXPIRES, REMOTE
from cics_operator.enforcers.pausing import stopping
from cics_operator.enforcers.writing import undone

_ENDED = dict.fromkeys(
    (pauses.PAUSED_BY, pauses.EXPIRES, pauses.REMOTE, pauses.WHY, pauses.HOLD_FACTS, pauses.STOPPED_BY)
)
# Right after a resume the Job's controller writes its status a few times.
_ATTEMPTS = 5


def is_job_stopping(job: Job, now: datetime) -> bool:
    """Whether a paused Job's old pods still have time to stop."""
    return stopping.is_stopping([job], until=job.pause.stopped_by, now=now)


def marks_of(job: Job) -> dict[str, str]:
    """A pause's expiry and origin, under the keys that every other limit has them."""
    return {EXPIRES: job.pause.expires} | ({REMOTE: "true"} if job.pause.is_remote else {})


async def resume_job(api: Api, job: Job) -> Json | None:
    """Resumes a Job. Our marks go only once it is seen to run, since without them nothing would try again."""
    if job.suspended:
        reply = await patch_job(api, job, {"suspend": False}, {})
        if reply is None:
            return None
        if reply["spec"].get("suspend"):
            raise undone(job.reference)
    return await patch_job(api, job._replace(suspended=False), {}, _ENDED)


async def patch_job(api: Api, job: Job, spec: Json, marks: Json) -> Json | None:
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
