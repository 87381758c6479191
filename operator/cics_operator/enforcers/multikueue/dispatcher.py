"""Carries the dispatcher's orders out on the manager's Workloads."""

import asyncio
import time
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import Any

from cics_engine.fleet.plan import FleetPlan
from cics_engine.model.hours import rfc3339
from cics_operator.cluster.api import ApiError, Json
from cics_operator.cluster.inventory import ClusterView
from cics_operator.cluster.mirror import Kind
from cics_operator.enforcers.kueue import writes
from cics_operator.enforcers.kueue.enforcer import keep_check
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    CLUSTER_QUEUES,
    LOCAL_QUEUES,
    WHY,
    WORKLOADS,
    check_name,
)
from cics_operator.enforcers.limits import RELEASING_S, REMOTE, Limits, write_all
from cics_operator.enforcers.multikueue.choose import Candidate, Orders, choose
from cics_operator.enforcers.multikueue.nominate import nominate
from cics_operator.enforcers.multikueue.objects import (
    CLUSTERS,
    CONFIGS,
    DISPATCHER,
    SENT_AT,
    SENT_TO,
    WAITING_SINCE,
    awaits_nomination,
    sent_of,
)

# For Kueue to give a woken Workload its quota back, and for a worker with room to admit one.
_RETURN_S, _ADMISSION_S = 30.0, 15.0
READS: tuple[Kind[Any], ...] = (CONFIGS, CLUSTERS, ADMISSION_CHECKS, CLUSTER_QUEUES, LOCAL_QUEUES, WORKLOADS)


class Dispatcher:
    def __init__(self, view: ClusterView) -> None:
        self._view, self._workloads = view, view[WORKLOADS]
        self._plans: dict[str, FleetPlan] = {}
        self._woken_at: dict[str, float] = {}
        self._sent_at: dict[str, float] = {}

    @property
    def is_needed(self) -> bool:
        """Whether this cluster is a MultiKueue manager, as far as our rights show."""
        return bool(self._view[CONFIGS].records) or check_name(DISPATCHER) in self._view[ADMISSION_CHECKS].records

    async def decide(self, candidates: Sequence[Candidate], now: datetime) -> Orders:
        at, records = time.monotonic(), self._workloads.records
        self._woken_at = {key: since for key, since in self._woken_at.items() if at - since < _RETURN_S}
        nominated = (key for key, workload in records.items() if workload.nominated and not workload.cluster)
        self._sent_at = {key: self._sent_at.get(key, at) for key in nominated}
        unadmitted = {key for key, since in self._sent_at.items() if at - since > _ADMISSION_S}
        call = partial(choose, candidates, returning=set(self._woken_at), unadmitted=unadmitted)
        orders = await asyncio.to_thread(call, self._view.inventory, self._plans, now)
        if await self._view.owners.load(orders.seen.owners):
            orders = await asyncio.to_thread(call, self._view.inventory, self._plans | orders.plans, now)
        self._plans |= orders.plans
        return orders

    async def carry_out(self, orders: Orders, now: datetime, *, is_shaping: bool) -> list[ApiError]:
        """Nothing is held without the check that carries the expiry, which goes when nothing is shaped."""
        errors, may_hold, api = list[ApiError](), False, self._view.api
        try:
            # The mark tells the operator's search for orphans that no ClusterShaping's name is expected.
            may_hold = is_shaping and await keep_check(self._view, DISPATCHER, Limits(notice={REMOTE: ""}), now)
        except ApiError as error:
            errors.append(error)
        sending = [partial(self._send, key, *told, now) for key, told in orders.send.items()]
        sending += [partial(self._send_to_all, key, clusters) for key, clusters in orders.to_all.items()]
        errors += await write_all(sending, RELEASING_S)
        if may_hold:
            urgent_first = sorted(orders.hold.items(), key=lambda item: not self._is_active(item[0]))
            errors += await write_all((partial(self._hold, *told, now) for told in urgent_first), RELEASING_S)
        elif orders.hold and not all(error.is_passing for error in errors):
            errors += await write_all(partial(self._send_to_all, key, orders.clusters[key]) for key in orders.hold)
        is_holding = any(workload.held_by == DISPATCHER for workload in self._workloads.records.values())
        if not (is_shaping or is_holding) and check_name(DISPATCHER) in self._view[ADMISSION_CHECKS].records:
            errors += await write_all([partial(api.delete, writes.check_path(DISPATCHER))])
        return errors

    def _is_active(self, key: str) -> bool:
        return key in self._workloads.records and self._workloads.records[key].active

    def _wrote(self, reply: Json | None) -> None:
        if reply:
            self._workloads.wrote(reply)

    async def _hold(self, key: str, notice: str, now: datetime) -> None:
        """Deactivates it, so that it takes no quota from those behind it. One that has a nominee keeps that."""
        workload = self._workloads.records.get(key)
        if workload and not workload.nominated and (workload.active or workload.notice != notice):
            since = {} if sent_of(workload).waiting_since_s else {WAITING_SINCE: rfc3339(now)}
            self._wrote(await writes.deactivate(self._view.api, workload, DISPATCHER, notice, since))

    async def _woken(self, key: str) -> bool:
        """Wakes it if we hold it, and says whether it can be nominated now."""
        workload = self._workloads.records.get(key)
        if workload and workload.held_by == DISPATCHER:
            self._wrote(await writes.wake(self._view.api, workload))
            self._woken_at[key] = time.monotonic()
            return False
        return workload is not None and awaits_nomination(workload)

    async def _send(self, key: str, cluster: str, notice: str, now: datetime) -> None:
        if await self._woken(key):
            api, workload = self._view.api, self._workloads.records[key]
            since = {} if sent_of(workload).waiting_since_s else {WAITING_SINCE: rfc3339(now)}
            marks = {WHY: notice, SENT_TO: cluster, SENT_AT: rfc3339(now), **since}
            self._wrote(await writes.annotate(api, workload, marks))
            self._wrote(await nominate(api, workload, (*workload.nominated, cluster)))
            self._sent_at[key] = time.monotonic()

    async def _send_to_all(self, key: str, clusters: tuple[str, ...]) -> None:
        if await self._woken(key) and set(clusters) - set((workload := self._workloads.records[key]).nominated):
            self._wrote(await nominate(self._view.api, workload, clusters))
            # Only now, since a Workload that has nominees and lacks this mark is not looked at again.
            if SENT_TO in dict(workload.dispatch):
                self._wrote(await writes.annotate(self._view.api, workload, {SENT_TO: None, WHY: None}))
