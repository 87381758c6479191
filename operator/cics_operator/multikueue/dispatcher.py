"""Carries the dispatcher's orders out on the manager's Workloads."""

import asyncio
import time
from collections.abc import Sequence
from datetime import datetime
from functools import partial

from cics_engine.fleet.plan import FleetPlan
from cics_engine.model.hours import rfc3339
from cics_operator.cluster.api import ApiError, Json
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.refusals import Refusals
from cics_operator.enforcers.kueue import moves, writes
from cics_operator.enforcers.kueue.enforcer import keep_check
from cics_operator.enforcers.kueue.objects import ADMISSION_CHECKS, WHY, WORKLOADS, check_name
from cics_operator.enforcers.limits import Limits
from cics_operator.enforcers.writing import RELEASING_S, Unreleased, Write, write_all, write_each
from cics_operator.multikueue.choose import Orders, Progress, Told, choose
from cics_operator.multikueue.nominate import nominate
from cics_operator.multikueue.objects import (
    CONFIGS,
    DISPATCHER,
    SENT_AT,
    SENT_TO,
    WAITING_SINCE,
    awaits_nomination,
    awaits_only_multikueue,
)
from cics_operator.multikueue.worker import Candidate
from cics_operator.observe.delays import Delays

# For Kueue to give a woken Workload its quota back.
_RETURN_S = 30.0


class Dispatcher:
    def __init__(self, view: ClusterView) -> None:
        self._view, self._workloads = view, view[WORKLOADS]
        self.refusals = Refusals()
        self._plans: dict[str, FleetPlan] = {}
        self._woken_at: dict[str, float] = {}
        self._offered_at: dict[str, float] = {}

    @property
    def is_needed(self) -> bool:
        """Whether this cluster is a MultiKueue manager, as far as our rights show."""
        return bool(self._view[CONFIGS].records) or check_name(DISPATCHER) in self._view[ADMISSION_CHECKS].records

    async def decide(self, candidates: Sequence[Candidate], delays: Delays, now: datetime) -> Orders:
        at, hub = time.monotonic(), self._view.inventory
        self._woken_at = {key: since for key, since in self._woken_at.items() if at - since < _RETURN_S}
        nominated = ((key, each) for key, each in hub[WORKLOADS].items() if each.nominated and not each.cluster)
        self._offered_at = {
            key: self._offered_at.get(key, at) for key, w in nominated if awaits_only_multikueue(w, hub)
        }
        progress = Progress(
            returning=set(self._woken_at),
            offered_s={key: at - since for key, since in self._offered_at.items()},
            refusing={finding.tenant for finding in self.refusals.findings},
        )
        orders = await asyncio.to_thread(choose, candidates, hub, self._plans, delays, progress, now)
        if await self._view.owners.load(orders.lineages.wanted):
            plans, hub = self._plans | orders.plans, self._view.inventory
            orders = await asyncio.to_thread(choose, candidates, hub, plans, delays, progress, now)
        self._plans |= orders.plans
        return orders

    async def carry_out(self, orders: Orders, now: datetime, *, is_shaping: bool) -> list[ApiError]:
        """Nothing is held without the check that carries the expiry, which goes when nothing is shaped."""
        errors, may_hold, api = list[ApiError](), False, self._view.api
        try:
            # The mark tells the operator's search for orphans that no ClusterShaping's name is expected.
            may_hold = is_shaping and await keep_check(self._view, DISPATCHER, Limits(is_remote=True), now)
        except ApiError as error:
            errors.append(error)
        sending: dict[str, Write] = {key: partial(self._send, key, told, now) for key, told in orders.send.items()}
        sending |= {key: partial(self._send_to_all, key, clusters) for key, clusters in orders.to_all.items()}
        failed = await write_each(sending, lambda key: sending[key](), RELEASING_S)
        self.refusals.note(
            Unreleased(tenant=key.partition("/")[0], amount=0.0, error=error, is_released=partial(self._is_sent, key))
            for key, error in failed.items()
        )
        errors += failed.values()
        if may_hold:
            active_first = sorted(orders.hold, key=lambda key: not self._is_active(key))
            errors += await write_all((partial(self._hold, key, orders.hold[key]) for key in active_first), RELEASING_S)
        elif orders.hold and not all(error.is_passing for error in errors):
            errors += await write_all(
                partial(self._send_to_all, key, told.clusters) for key, told in orders.hold.items()
            )
        is_holding = any(workload.held_by == DISPATCHER for workload in self._workloads.records.values())
        if not (is_shaping or is_holding) and check_name(DISPATCHER) in self._view[ADMISSION_CHECKS].records:
            errors += await write_all([partial(api.delete, writes.check_path(DISPATCHER))])
        return errors

    def _is_active(self, key: str) -> bool:
        return key in self._workloads.records and self._workloads.records[key].active

    def _is_sent(self, key: str) -> bool:
        workload = self._workloads.records.get(key)
        return workload is not None and bool(workload.nominated or workload.cluster)

    def _wrote(self, reply: Json | None) -> None:
        if reply:
            self._workloads.wrote(reply)

    async def _hold(self, key: str, told: Told) -> None:
        """Deactivates it, so that it takes no quota from those behind it. One that has a nominee keeps that."""
        workload = self._workloads.records.get(key)
        if workload is None or told.hold is None or workload.nominated:
            return
        if workload.active or workload.hold_facts != told.hold.facts:
            since = {WAITING_SINCE: rfc3339(told.waiting_since_s)}
            self._wrote(await writes.deactivate(self._view.api, workload, DISPATCHER, told.hold, since))

    async def _woken(self, key: str) -> bool:
        """Wakes it if we hold it, and says whether it can be nominated now."""
        workload = self._workloads.records.get(key)
        if workload and workload.held_by == DISPATCHER:
            self._wrote(await moves.wake(self._view, workload))
            self._woken_at[key] = time.monotonic()
            return False
        return workload is not None and awaits_nomination(workload)

    async def _send(self, key: str, told: Told, now: datetime) -> None:
        if await self._woken(key):
            api, workload = self._view.api, self._workloads.records[key]
            (cluster,), since = told.clusters, rfc3339(told.waiting_since_s)
            marks = {WHY: told.notice, SENT_TO: cluster, SENT_AT: rfc3339(now), WAITING_SINCE: since}
            self._wrote(await writes.annotate(api, workload, marks))
            self._wrote(await nominate(api, workload, (*workload.nominated, cluster)))
            self._offered_at[key] = time.monotonic()

    async def _send_to_all(self, key: str, clusters: tuple[str, ...]) -> None:
        if await self._woken(key) and set(clusters) - set((workload := self._workloads.records[key]).nominated):
            self._wrote(await nominate(self._view.api, workload, clusters))
            # Only now, since a Workload that has nominees and lacks this mark is not looked at again.
            if SENT_TO in dict(workload.dispatch):
                self._wrote(await writes.annotate(self._view.api, workload, {SENT_TO: None, WHY: None}))
