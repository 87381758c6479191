"""Resumes the Jobs that we have paused, from a fresh read."""

from datetime import datetime
from functools import partial

from cics_operator.cluster import pauses
from cics_operator.cluster.api import Api
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.workloads import Job, parse_job
from cics_operator.enforcers.pausing.writes import is_job_stopping, marks_of, resume_job
from cics_operator.enforcers.writing import Chooser, Lifted, write_all


async def lift(api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
    """Resumes the chosen Jobs, except those whose old pods are still stopping."""

    async def resume(job: Job) -> None:
        if is_job_stopping(job, now):
            lifted.stopping.append(str(job.reference))
        elif await resume_job(api, job):
            lifted.names.append(f"the pause of {job.reference}")

    marked = [
        parse_job(item)
        async for page in api.pages(Inventory.jobs.path)
        for item in page["items"] or ()
        if pauses.PAUSED_BY in item["metadata"].get("annotations", {})
    ]
    ours = [job for job in marked if job and chosen(job.pause.by, marks_of(job))]
    lifted.errors += await write_all(partial(resume, job) for job in ours)
