"""Whether our quota is what a Job waits for, from what its own namespace shows."""

from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.quotas import parse_quota
from cics_operator.cluster.workloads import parse_job
from cics_operator.enforcers.holds import POWER_LIMIT, Explanation
from cics_operator.enforcers.quota.refusals import parse_refusal
from cics_operator.enforcers.quota.writer import HELD_FOR, LET_IN_BY, NEXT_INCREASE, quota_path


async def explain_job(api: Api, item: Json) -> Explanation | None:
    if (job := parse_job(item)) is None or not job.missing:
        return None
    query = {"fieldSelector": f"reason=FailedCreate,involvedObject.uid={job.uid}"}
    refusals = [parse_refusal(each) for each in await api.items(f"/api/v1/namespaces/{job.namespace}/events", query)]
    if (latest := max(refusals, key=lambda each: each.at_s, default=None)) is None:
        return None
    if not latest.is_ours:
        return Explanation(False, "UnrelatedRefusal", f"Something other than cics refuses its pods: {latest.message}.")
    found = await api.get(quota_path(job.namespace, latest.quota))
    if found is None or not (quota := parse_quota(found)).hard:
        return Explanation(
            False, "NotLimited", "The limit has been lifted. Its controller tries again within a minute."
        )
    rise, due = quota.annotations.get(NEXT_INCREASE, ""), quota.annotations.get(LET_IN_BY)
    planned = rise if rise[:1].isdigit() else None
    if planned is None and due is None:
        return Explanation(False, "WithinBudget", "It is not counted as held. Its controller tries again in a minute.")
    reason, until = ("CleanerHour", "the grid is cleaner") if planned else ("NoRoom", "other work ends")
    if quota.annotations.get(HELD_FOR) == POWER_LIMIT:
        reason, until = POWER_LIMIT, "a power limit has room"
    message = f"ResourceQuota {quota.name} refuses its pods until {until}. The times are those of its whole namespace."
    return Explanation(True, reason, message, quota.shaping, planned, due)
