"""Takes our ResourceQuotas away, from a fresh read."""

from datetime import datetime
from functools import partial

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.quotas import QUOTAS, Quota, parse_quota
from cics_operator.enforcers.quota.writer import lift_quota
from cics_operator.enforcers.writing import Chooser, Lifted, write_all


async def lift(api: Api, chosen: Chooser, lifted: Lifted, now: datetime) -> None:
    """Deletes the chosen quotas, or empties those that may not be deleted."""

    async def lift_one(quota: Quota) -> None:
        try:
            emptied = await lift_quota(api, quota)
        except ApiError as error:
            error.args = (f"namespace {quota.namespace}: {error}",)
            raise
        if quota.hard or not emptied:
            how = " by emptying it, since it may not be deleted" if emptied else ""
            lifted.names.append(f"ResourceQuota {quota.namespace}/{quota.name}{how}")

    quotas = [parse_quota(item) async for page in api.pages(QUOTAS) for item in page["items"] or ()]
    ours = (quota for quota in quotas if quota.shaping and chosen(quota.shaping, quota.annotations))
    lifted.errors += await write_all(partial(lift_one, quota) for quota in ours)
