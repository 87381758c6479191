"""Carries one pass's orders out on Workloads."""

from datetime import datetime
from functools import partial

from cics_operator.cluster.api import ApiError
from cics_operator.cluster.pauses import RAN, STOPPED_BY, progress_mark
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.holds import refused
from cics_operator.enforcers.kueue import moves, writes
from cics_operator.enforcers.kueue.jobs import is_stopping, jobs_of
from cics_operator.enforcers.kueue.objects import HOLD_FACTS, WHY, WORKLOADS, Workload, queue_of
from cics_operator.enforcers.limits import Orders, by_key
from cics_operator.enforcers.pausing import stopping
from cics_operator.enforcers.writing import RELEASING_S, Enforced, Unreleased, write_each
from cics_operator.observe.members import Member, MemberKind


class Answers:
    """A Workload that bears our mark and has no order to hold it is woken.

    One that the chart's policy created inactive during the pass is left for the next, or Kueue might preempt for it.
    """

    def __init__(self, view: ClusterView, shaping: str, orders: Orders, now: datetime) -> None:
        self._view, self._workloads, self._shaping, self._now = view, view[WORKLOADS], shaping, now
        self._start = by_key(orders.start, MemberKind.WORKLOAD)
        self._hold = by_key(orders.hold, MemberKind.WORKLOAD)
        self._pause = by_key(orders.pause, MemberKind.WORKLOAD)
        self._found = None if orders.found is None else orders.found[WORKLOADS]

    def lacking(self) -> list[str]:
        """The keys of the Workloads that have yet to get their answer, the most urgent first."""
        marked = (key for key, each in self._workloads.marked_by(self._shaping).items() if not self._is_new(key, each))
        keys = dict.fromkeys((*self._start, *self._hold, *marked))
        return [key for key in keys if key not in self._pause and self._lacks_answer(key)]

    async def give(self, resource: str) -> Enforced:
        errors = await write_each(self.lacking(), self._answer, RELEASING_S)
        errors |= await write_each(self._pause, self._stop)
        records, lacking = self._workloads.records, self.lacking()
        unreleased = {
            Member(MemberKind.WORKLOAD, key): Unreleased(
                tenant=queue_of(records[key], self._view.inventory),
                amount=records[key].requested(resource),
                error=errors.get(key),
                is_released=partial(self._is_released, key),
            )
            for key in lacking
            if key not in self._hold
        }
        refusals = {member.key: each.error for member, each in unreleased.items() if each.error}
        told = (partial(self._tell_refusal, key, error) for key, error in refusals.items() if not error.is_passing)
        stale = (key for key, hold in self._hold.items() if key in records and records[key].hold_facts != hold.facts)
        return Enforced(
            errors=list(errors.values()),
            pending={"some Workloads": None} if any(key in self._hold for key in errors) else {},
            unreleased=unreleased,
            deferred=[*told, *(partial(self._answer, key) for key in stale)],
        )

    def _is_new(self, key: str, workload: Workload) -> bool:
        """Kueue makes a deleted Workload anew under the same name, so its uid counts too."""
        if self._found is None:
            return False
        return key not in self._found or self._found[key].reference.uid != workload.reference.uid

    def _lacks_answer(self, key: str) -> bool:
        workload = self._workloads.records.get(key)
        if workload is None or key in self._hold:
            return workload is not None and workload.active
        if workload.held_by == self._shaping:
            return not is_stopping(workload, self._view.inventory, self._now)
        return key in self._start and workload.awaits(self._shaping)

    def _is_released(self, key: str) -> bool:
        return key in self._workloads.records and not self._workloads.records[key].is_held

    async def _answer(self, key: str) -> None:
        api, name, workload, reply = self._view.api, self._shaping, self._workloads.records.get(key), None
        if workload and key in self._hold:
            if workload.awaits(name) or not (workload.reserved_in and workload.active):
                reply = await writes.deactivate(api, workload, name, self._hold[key])
        elif workload and workload.held_by == name:
            reply = await moves.wake(self._view, workload)
        elif workload and workload.awaits(name):
            reply = await writes.approve(api, workload, name, self._start.get(key, "NotLimited"), self._now)
        if reply:
            self._workloads.wrote(reply)

    async def _tell_refusal(self, key: str, error: ApiError) -> None:
        workload = self._workloads.records.get(key)
        if workload and (hold := refused(workload.reference, error)).facts != workload.hold_facts:
            await writes.annotate(self._view.api, workload, {WHY: hold.notice, HOLD_FACTS: hold.facts})

    async def _stop(self, key: str) -> None:
        order, workload = self._pause[key], self._workloads.records.get(key)
        if workload and workload.active:
            stopped_by = stopping.stopped_by(jobs_of(workload, self._view.inventory), self._now)
            progress = {RAN: progress_mark(order.done_s), STOPPED_BY: stopped_by}
            if reply := await writes.deactivate(self._view.api, workload, self._shaping, order.hold, progress):
                self._workloads.wrote(reply)
