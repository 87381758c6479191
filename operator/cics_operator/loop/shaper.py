"""One ClusterShaping's passes: observe, decide, apply, report. Each has its own task, so none can delay another."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

from cics_engine.control.decide import decide
from cics_engine.control.decision import Decision, Phase
from cics_engine.errors import InputError
from cics_engine.model.hours import hour_of
from cics_engine.model.snapshot import CampusGrant, Cause, Finished, Snapshot
from cics_engine.savings.ledger import Ledger, record
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.apply.limits import EXPIRES, LIFETIME, REMOTE
from cics_operator.apply.release import release
from cics_operator.apply.wanted import limits_of, overdue_runs
from cics_operator.cluster import queue_edits
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.fields import brief
from cics_operator.cluster.inventory import ClusterView
from cics_operator.cluster.resources import SHAPINGS, Shaping
from cics_operator.loop.chores import Chores
from cics_operator.loop.connection import Connection
from cics_operator.loop.context import Context, cancel
from cics_operator.loop.courier import Courier
from cics_operator.loop.pacing import Pacer
from cics_operator.loop.records import MISSHAPEN, Notebook, Records
from cics_operator.observe.findings import Finding
from cics_operator.observe.observer import Look, look_at, lost_runs
from cics_operator.observe.scope import OVERLAP_LOST, Peer
from cics_operator.reporting.outcome import Halt, Outcome
from cics_operator.reporting.publish import Publisher
from cics_operator.reporting.status import status_of, verdicts
from cics_operator.sources.feeds import Readings
from cics_operator.sources.hosts import forbidden_host

logger = logging.getLogger(__name__)

_LAST_SAVE_S = 5.0
_HEED_PAUSE_S = 0.25
# After an outage each watch comes back within this time, so one that has not is broken by itself.
_RECONNECT_S = 15.0
# The job that lifts expired limits goes with that namespace.
_BEING_DELETED = Cause("OperatorBeingDeleted", "The operator's namespace is being deleted")


class Shaper:
    def __init__(self, context: Context, shaping: Shaping, peers: Callable[["Shaper"], Sequence[Peer]]) -> None:
        self._context, self._peers = context, peers
        self._publisher, self._courier = Publisher(context.api, SHAPINGS), Courier()
        self._look: Look | None = None
        self._thought_s = 0.0
        self._decided_at = time.monotonic()
        self._lifted = False
        self._grant: CampusGrant | None = None
        self.shaping = shaping
        self.pacer = Pacer(context.clock)
        self.records = Records(context.api, context.namespace, shaping)
        self.connection = Connection(context, shaping.name, self.pacer.stir)
        self.chores = Chores(context, self.records, self.pacer.hurry)
        self.outcome: Outcome | Halt | None = None
        self.born_at = self.passed_at = time.monotonic()
        self.failed_passes = 0

    def receive(self, grant: CampusGrant | None) -> None:
        if grant != self._grant:
            self._grant = grant
            self.pacer.hurry()

    async def run(self) -> None:
        """Leaves the limits in place when cancelled, so that a restart lets no backlog in."""
        chores = asyncio.create_task(self.chores.run())
        try:
            while True:
                await self._pass_and_rest()
        finally:
            await cancel([chores])
            await self.chores.close()

    async def save(self) -> None:
        with suppress(OSError):
            async with asyncio.timeout(_LAST_SAVE_S):
                await self.records.save(self._context.clock().timestamp(), last=True)

    async def _pass_and_rest(self) -> None:
        now, shaping, thought_before_s = self._context.clock(), self.shaping, self._thought_s
        try:
            outcome = await self._attempt(shaping, now)
            if outcome:
                self.outcome = outcome
                status = status_of(outcome, self._context.namespace)
                await self._publisher.publish(shaping.item, status, verdicts(outcome), now)
            errors = self._courier.errors if isinstance(outcome, Outcome) else []
        except ApiError as error:
            outcome, errors = None, [error]
        self.passed_at = time.monotonic()
        if errors:
            self.failed_passes += 1
            logger.warning("ClusterShaping %s: %s", shaping.name, errors[0])
            await self.pacer.back_off(hour_of(now), max(error.retry_after_s for error in errors))
            return
        if outcome is None:
            self.pacer.stir()
        # One costly pass, such as one that solves, says nothing of what the next will cost.
        await self.pacer.rest(hour_of(now), min(self._thought_s, thought_before_s))

    async def _attempt(self, shaping: Shaping, now: datetime) -> Outcome | Halt | None:
        """None while there is too little to go on, which leaves the limits as they are."""
        spec = shaping.spec
        if isinstance(spec, Cause):
            return await self._halt(Phase.UNSHAPED, spec)
        pause = shaping.pause(now)
        try:
            view = await self.connection.follow(spec)
            if self._context.is_being_deleted:
                return await self._halt(Phase.UNSHAPED, _BEING_DELETED)
            if forbidden := forbidden_host(spec, self._context.allowed_hosts):
                await self.chores.close()
                return await self._halt(Phase.UNSHAPED, forbidden)
            if pause and not view.unread(spec):
                await self._lift()
            await self.records.load()
            if not view.unread(spec) and (outcome := await self._shape(shaping, spec, view, pause, now)):
                return outcome
        except InputError as error:
            return await self._halt(Phase.UNSHAPED, Cause("BadKubeconfig", str(error)))
        except ApiError:
            if not pause:
                raise
        except Exception as error:
            self.failed_passes += 1
            cause = Cause("InternalError", f"{type(error).__name__}: see the log")
            if not (self.outcome and self.outcome.cause == cause):
                logger.exception("ClusterShaping %s", shaping.name)
            return await self._halt(Phase.UNSHAPED, cause)
        if pause:
            return await self._halt(Phase.PAUSED, pause)
        if time.monotonic() - self._decided_at > LIFETIME.total_seconds():
            await self._lift()
        return await self._blinded(spec, view)

    async def _blinded(self, spec: ShapingSpec, view: ClusterView) -> Halt | None:
        """What to report, and to lift, while something that a decision needs cannot be read."""
        failing = next((mirror for mirror in view.unread(spec) if mirror.error), None)
        if failing and view.quotas.readable_s > _RECONNECT_S:
            cause = Cause("KindUnreadable", f"Cannot read {failing.plural}: {brief(failing.error)}")
            return await self._halt(Phase.UNSHAPED, cause)
        if failing and view.quotas.error:
            return Halt(Phase.UNSHAPED, self._with_standing_limits(Cause("ClusterUnreachable", failing.error)))
        return None

    async def _halt(self, phase: Phase, cause: Cause) -> Halt:
        await self._lift()
        return Halt(phase, self._with_standing_limits(cause))

    def _with_standing_limits(self, cause: Cause) -> Cause:
        """The cause, and until when any limit stands that could not be lifted."""
        view, name = self.connection.view, self.shaping.name
        quotas = view.quotas.records.values() if view and not self._lifted else ()
        marks: list[Mapping[str, str]] = [q.annotations for q in quotas if q.shaping == name and q.hard]
        queues = view.cluster_queues.records.values() if view and not self._lifted else ()
        marks += [note for queue in queues if (note := queue_edits.notes(queue).get(name))]
        if not marks:
            return cause
        until = max(each.get(EXPIRES, "") for each in marks)
        standing = f"The last limits cannot be lifted. They stand until {until}, when the release job tries to."
        return Cause(cause.reason, f"{cause.message}. {standing}")

    async def _lift(self) -> None:
        if self._lifted:
            return
        if self.connection.view:
            self._lifted = await self.connection.lift()
        else:
            # No spec has been usable since the start, but an earlier process may have left limits here.
            own = self.shaping.name
            released = await release(self._context.api, lambda name, marks: name == own and REMOTE not in marks)
            self._lifted = not released.errors

    async def _decide(self, spec: ShapingSpec, snapshot: Snapshot, now: datetime) -> tuple[Decision, Ledger] | None:
        """None if stored state had to be set aside first. A pause does not wait for a slow solve."""
        records, think = self.records, partial(_think, spec, snapshot, now)
        thinking = asyncio.create_task(asyncio.to_thread(think, records.notebook.value, records.ledger.value))
        try:
            while not (await asyncio.wait([thinking], timeout=_HEED_PAUSE_S))[0]:
                if self.shaping.pause(self._context.clock()):
                    await self._lift()
            return thinking.result()
        except MISSHAPEN as error:
            if self._look or not await records.set_aside_unusable(think, f"it cannot be used ({error!r})"):
                raise
            return None
        finally:
            thinking.cancel()

    async def _shape(
        self, shaping: Shaping, spec: ShapingSpec, view: ClusterView, pause: Cause | None, now: datetime
    ) -> Outcome | None:
        began, notebook = time.process_time(), self.records.notebook.value
        look = await asyncio.to_thread(
            look_at,
            shaping.name,
            spec,
            view.inventory,
            now,
            own_namespace=self._context.namespace,
            peers=self._peers(self),
            previous=self._look,
            delays=self.records.delays.value,
        )
        readings = await self.chores.readings(view.api, look)
        # Not keeping this look leaves the work that it saw finish to the next.
        if not readings.ready:
            self._thought_s = time.process_time() - began
            return None
        snapshot = self.chores.with_usage(_informed(look, readings, pause, self._grant))
        decided = await self._decide(spec, snapshot, now)
        if decided is None or (not pause and self.shaping.pause(now)):
            return None
        decision, ledger = decided
        self._look, self._decided_at = look, time.monotonic()
        self._thought_s = time.process_time() - began

        was_shaping = isinstance(self.outcome, Outcome) and self.outcome.phase is Phase.SHAPING
        lost = lost_runs(look, notebook.state.samples.read_s, now.timestamp()) if was_shaping else 0
        self.records.notebook.value = Notebook(decision.state, lost_runs=notebook.lost_runs + lost)
        self.records.note_delays(look.work.delays)
        self.records.ledger.value = ledger

        limits = limits_of(shaping.name, spec, snapshot, look.work, decision, now)
        self._lifted = self._lifted and not limits.shares
        delivery = await self._courier.deliver(view, look.inventory, shaping, spec, limits, now)
        try:
            await self.records.save(now.timestamp())
            unsaved = []
        except ApiError as error:
            unsaved = [Cause("StateNotSaved", f"State cannot be stored: {error}")]
        self.chores.outcome = Outcome(
            now,
            spec,
            replace(snapshot, finished=Finished()),
            (*_overdue(look, decision, now), *look.findings),
            readings,
            decision,
            limits,
            delivery,
            self.chores.savings,
            notebook.lost_runs + lost,
            (*readings.problems, *self.records.problems, *unsaved),
            {row.tenant: row.run for row in sorted(look.work.held, key=lambda row: (-row.submitted_s, row.run))},
        )
        return self.chores.outcome


def _informed(look: Look, readings: Readings, pause: Cause | None, grant: CampusGrant | None) -> Snapshot:
    lost = next((finding for finding in look.scope.findings if finding.reason == OVERLAP_LOST), None)
    return replace(
        look.snapshot,
        carbon=readings.carbon,
        price=readings.price,
        imported=readings.imported,
        imported_revision=readings.imported_revision,
        grant=grant,
        pause=pause or readings.pause,
        blocked=Cause(lost.reason, lost.message) if lost and not look.scope.tenants else readings.blocked,
    )


def _think(
    spec: ShapingSpec, snapshot: Snapshot, now: datetime, notebook: Notebook, ledger: Ledger
) -> tuple[Decision, Ledger]:
    decision = decide(spec, notebook.state, snapshot, now)
    return decision, record(ledger, snapshot, decision, now)


def _overdue(look: Look, decision: Decision, now: datetime) -> list[Finding]:
    remedy = "the limit returns when that run no longer needs room"
    return [
        Finding("Overdue", tenant, f"{run} has lost all of slo.maxDelay", remedy, blocks=True)
        for tenant, run in sorted(overdue_runs(look.spec, look.work, now).items())
        if decision.phase is Phase.SHAPING
    ]
