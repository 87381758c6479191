"""The Jobs behind a Workload."""

from datetime import datetime

from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.kueue.objects import Workload
from cics_operator.enforcers.pausing import stopping


def jobs_of(workload: Workload, inventory: Inventory) -> list[Job]:
    """Its owner if that is a Job, and those that its owner made. A TrainJob's belong to a JobSet of its name."""
    name = f"{workload.owned_by.namespace}/{workload.owned_by.name}" if workload.owned_by else ""
    return list(filter(None, (inventory.jobs.get(name), *inventory.jobs_by_owner.get(name, ()))))


def is_stopping(workload: Workload, inventory: Inventory, now: datetime) -> bool:
    """Whether we have paused it, and its old pods are still stopping. Kueue would admit it beside them."""
    until = workload.pause.stopped_by
    return bool(until) and stopping.is_stopping(jobs_of(workload, inventory), until=until, now=now)
