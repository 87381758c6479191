"""Held Workloads whose Job has been moved to another queue.

Kueue makes a Workload follow its Job's label, but not one that has been inactive, even once it is woken. So we do.
"""

from http import HTTPStatus

from cics_operator.cluster.api import ApiError, Json
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.kueue import writes
from cics_operator.enforcers.kueue.objects import Workload


def new_queue(workload: Workload, inventory: Inventory) -> str:
    """The LocalQueue that its owner names, if that is another and it has given its quota back. Else nothing."""
    uid = workload.owned_by.uid if workload.owned_by and workload.held_by and not workload.reserved_in else ""
    owner = inventory.jobs_by_uid.get(uid) or inventory.owners.get(uid)
    return owner.queue if owner and owner.queue != workload.local_queue else ""


async def wake(view: ClusterView, workload: Workload) -> Json | None:
    """Wakes a Workload that we hold, in the queue that its owner names."""
    queue, owner = new_queue(workload, view.inventory), workload.owned_by
    if queue and owner and owner.uid not in view.inventory.jobs_by_uid:
        # What was fetched of it may be a minute old.
        queue = (await view.owners.read(owner)).queue
    try:
        return await writes.wake(view.api, workload, queue)
    except ApiError as error:
        # The confining policy of an older chart allows no move.
        if queue and error.status == HTTPStatus.FORBIDDEN:
            return await writes.wake(view.api, workload)
        raise
