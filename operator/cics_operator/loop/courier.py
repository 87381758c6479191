"""Writes a ClusterShaping's limits, and follows them until admission sees them."""

import asyncio
import time
from datetime import datetime

from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.limits import Limits
from cics_operator.apply.queues import QueueWriter
from cics_operator.apply.quotas import QuotaWriter
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.resources import Shaping
from cics_operator.reporting.outcome import Delivery

# One change is in force within tens of milliseconds. Waiting that out keeps the Applied condition from flapping.
_CONFIRM_S, _CONFIRM_POLLS = 0.025, 20
_TENANTS_NAMED = 10


class Courier:
    def __init__(self) -> None:
        self._pending_since: dict[str, float] = {}
        self.errors: list[ApiError] = []

    async def deliver(
        self,
        view: ClusterView,
        inventory: Inventory,
        shaping: Shaping,
        spec: ShapingSpec,
        limits: Limits,
        now: datetime,
    ) -> Delivery:
        """Both kinds of object each time, so that moving from one kind to the other clears the one left behind."""
        quotas = QuotaWriter(view.api, view.quotas, shaping)
        queues = QueueWriter(view.api, view.cluster_queues, shaping.name, inventory.queued.values())
        quota_limits, queue_limits = (Limits(), limits) if spec.kueue else (limits, Limits())
        quota_errors, queue_errors = await quotas.write(quota_limits, now), await queues.write(queue_limits, now)
        self.errors = quota_errors + queue_errors

        pending = quotas.pending(quota_limits)
        for _ in range(_CONFIRM_POLLS):
            if set(pending) <= self._pending_since.keys():
                break
            await asyncio.sleep(_CONFIRM_S)
            pending = quotas.pending(quota_limits)
        if queue_errors:
            pending |= {"a ClusterQueue": None}
        self._pending_since = {tenant: self._pending_since.get(tenant, time.monotonic()) for tenant in pending}
        failure = self._failure(view.api.patience.uptake_s)
        return Delivery(len(pending), failure, pending if failure or self.errors else {})

    def _failure(self, uptake_s: float) -> Cause | None:
        stuck = [tenant for tenant, since in self._pending_since.items() if time.monotonic() - since > uptake_s]
        if stuck and self.errors:
            more = f" and {len(stuck) - _TENANTS_NAMED} more" if len(stuck) > _TENANTS_NAMED else ""
            names = ", ".join(stuck[:_TENANTS_NAMED]) + more
            return Cause("WriteFailed", f"The limit of {names} cannot be written: {self.errors[0]}")
        if stuck:
            message = f"status.hard of the quota in {stuck[0]} does not follow its spec: check kube-controller-manager"
            return Cause("QuotaControllerStalled", message)
        return None
