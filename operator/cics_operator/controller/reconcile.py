"""One ClusterShaping's controller. Each has its own task, so one that hangs stops no other."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from cics_engine.control.decide import decide
from cics_engine.control.decision import Decision, Phase
from cics_engine.errors import InputError
from cics_engine.model._power import PowerLimit
from cics_engine.model.snapshot import CampusGrant, Cause, Finished, Snapshot
from cics_engine.savings._bookkeeping import Books
from cics_engine.savings.ledger import Ledger, record
from cics_engine.spec.shaping import Mode, ShapingSpec
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.fields import brief
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Change, Haste
from cics_operator.cluster.resources import SHAPINGS, Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.background import BackgroundTasks
from cics_operator.controller.context import Context
from cics_operator.controller.delegate import Delegate
from cics_operator.controller.near_limits import has_firm_limit, is_imminent, is_limited
from cics_operator.controller.observation import Observation, lost_runs, observe
from cics_operator.controller.pacing import Pace, cancel
from cics_operator.controller.records import LAST_SAVE_S, MISSHAPEN, ControllerState, Records
from cics_operator.controller.subject import Peer, Subject
from cics_operator.controller.target import TargetCluster
from cics_operator.enforcers import registry
from cics_operator.enforcers.interface import Observer
from cics_operator.enforcers.limits import LIFETIME, Limits
from cics_operator.enforcers.wanted import limits_of, orders_of, overdue_findings
from cics_operator.integrations.origin import RunId
from cics_operator.observe.passing import by_creator
from cics_operator.reporting.power import PassPower
from cics_operator.reporting.publish import Publisher, UnreadableEvents
from cics_operator.reporting.result import Reconciled, Undecided
from cics_operator.reporting.small import passing_as_small
from cics_operator.reporting.status import conditions, status_of
from cics_operator.sources.feeds import Readings
from cics_operator.sources.hosts import forbidden_host

logger = logging.getLogger(__name__)

_POLL_S, _LONGEST_RETRY_S = 0.2, 10.0
# After an outage each watch comes back within this time, so one that has not is broken by itself.
_RECONNECT_S = 15.0
# The latest small runs are remembered, so that one is not counted again for each of its pods.
_SMALL_RUNS_KEPT = 1000
# Half a minute of the quickest passes.
_PASSES_KEPT = 150
# The job that lifts expired limits goes with that namespace.
_BEING_DELETED = Cause("OperatorBeingDeleted", "The operator's namespace is being deleted")


class _Decided(NamedTuple):
    decision: Decision
    ledger: Ledger
    books: Books


class ShapingController:
    def __init__(
        self,
        context: Context,
        shaping: Shaping,
        peers: Callable[["ShapingController"], Sequence[Peer]],
        delegate: Delegate,
    ) -> None:
        self.shaping, self._context, self._peers, self._delegate = shaping, context, peers, delegate
        self.records = Records(context.api, context.namespace, shaping)
        self.pace = Pace(context.turns)
        self.target = TargetCluster(context, shaping.name, self._notice)
        self.background = BackgroundTasks(context, self.records, self.pace.in_turn)
        self.result: Reconciled | Undecided | None = None
        self.born_at = self.passed_at = self._decided_at = time.monotonic()
        self.failed_passes = self._failures_in_a_row = 0
        self._publisher, self._item = Publisher(context.api, SHAPINGS), shaping.item
        self._observation: Observation | None = None
        self._grant: CampusGrant | None = None
        self._power_limits: tuple[PowerLimit, ...] = ()
        self.recent_power = deque[PassPower](maxlen=_PASSES_KEPT)
        """Of the latest passes under a power limit, so that its proof misses no peak between two of its own rounds."""
        self._cpu_s = 0.0
        self._unreadable = UnreadableEvents()
        self._counted_small: dict[RunId, None] = {}

    async def reconcile(self, spec: ShapingSpec, view: ClusterView, now: datetime) -> Reconciled | None:
        """Makes one pass. None while there is too little to go on, which leaves the limits as they are."""
        shaping, pause, began = self.shaping, self.shaping.pause(now), time.process_time()
        await self.records.load()

        power_limits = tuple(limit for limit in self._power_limits if now.timestamp() < limit.end_s)
        found = view.inventory
        observation = await self._observe(spec, view, power_limits, now)
        wants_meter = bool(power_limits or spec.power.cap_watts)
        readings = await self.background.readings(view, observation, wants_meter=wants_meter)
        snapshot = self.background.with_usage(observation.informed(readings, pause, self._grant))
        snapshot = replace(snapshot, power_limits=power_limits)
        if spec.mode is Mode.ENFORCE and (unsaved := self.records.memory.obstacle(now.timestamp())):
            snapshot = replace(snapshot, blocked=unsaved, may_hold=False)

        decided = await self._decide(observation.spec, snapshot, now) if readings.ready else None
        self._cpu_s = time.process_time() - began
        # An observation that is not kept leaves the work that it saw finish to the next.
        if decided is None or (not pause and self.shaping.pause(now)):
            return None
        decision = self._keep(observation, decided, now)

        orders = replace(orders_of(shaping.name, snapshot, observation.work, decision), found=found)
        limits = limits_of(observation.scope, snapshot, observation.work, decision, orders, now)
        await self.target.enforce(view, shaping, observation.subject.observer, limits, orders, now)

        return await self._report(observation, snapshot, readings, decision, limits, now)

    def receive(self, grant: CampusGrant | None) -> None:
        if grant != self._grant:
            self._grant = grant
            self.pace.in_turn()

    def limit_to(self, power_limits: tuple[PowerLimit, ...]) -> None:
        if power_limits != self._power_limits:
            self._power_limits = power_limits
            self.pace.at_once()

    async def run(self) -> None:
        """Reconciles on every event and tick. Cancelling leaves the limits, so that a restart lets no backlog in."""
        background = asyncio.create_task(self.background.run())
        try:
            while True:
                cpu_before_s = self._cpu_s
                async with self.pace.turn(is_remote=self.shaping.is_remote):
                    errors = await self._pass()
                # One costly pass, such as one that solves, says nothing of what the next will cost.
                retry_s = await self._retry_s(errors)
                await self.pace.rest(min(self._cpu_s, cpu_before_s), retry_s=retry_s, due_in_s=self._due_in_s())
        finally:
            await cancel([background])
            await self.background.close()

    async def save(self) -> None:
        with suppress(OSError):
            async with asyncio.timeout(LAST_SAVE_S):
                await self.records.save(self._context.clock().timestamp(), last=True)

    async def save_statements(self) -> None:
        """Stores what outlives a ClusterShaping that has been deleted."""
        with suppress(OSError):
            async with asyncio.timeout(LAST_SAVE_S):
                await self.records.save_statements()

    def _notice(self, change: Change) -> None:
        """Asks for a pass if the change concerns us. The next tick takes in what other namespaces add to the load."""
        if not change.namespace:
            self.pace.soon(is_shared=True)
        elif self._selects(change.namespace):
            # Under a quota nothing waits for an answer of its own.
            is_answered = self._observation is not None and self._observation.snapshot.by_workload
            asks = {Haste.NONE: self.pace.soon, Haste.NEXT: self.pace.in_turn, Haste.URGENT: self.pace.at_once}
            asks[change.haste if is_answered else Haste.NONE]()

    def _selects(self, name: str) -> bool:
        """Whether the namespace is selected now, or was at the last pass."""
        spec, view = self.shaping.spec, self.target.view
        if self._observation and name in self._observation.scope.selection.namespaces:
            return True
        namespace = view[Inventory.namespaces].records.get(name) if view else None
        if namespace is None or isinstance(spec, Cause):
            return False
        return spec.flexible.namespace_selector.matches(namespace.labels)

    async def _pass(self) -> Sequence[ApiError]:
        """Makes one, and gives its errors."""
        self.passed_at = time.monotonic()
        try:
            result = await self._reconcile_or_lift(self._context.clock())
            errors = self.target.errors if isinstance(result, Reconciled) else []
        except ApiError as error:
            result, errors = None, [error]
        self.passed_at = time.monotonic()
        if result is None:
            self.pace.soon(is_shared=True)
        return errors

    def _observer(self, spec: ShapingSpec) -> Observer:
        return self._delegate.observer_for(spec) or registry.enforcer_for(spec)

    async def _observe(
        self, spec: ShapingSpec, view: ClusterView, power_limits: Sequence[PowerLimit], now: datetime
    ) -> Observation:
        subject = Subject(
            name=self.shaping.name,
            spec=spec,
            observer=self._observer(spec),
            inventory=view.inventory,
            own_namespace=self._context.namespace,
            peers=self._peers(self),
            refusals=self.target.refusals.findings,
            has_firm_limit=has_firm_limit(spec, power_limits, now.timestamp()),
            is_limited=is_limited(spec, power_limits, now.timestamp()),
        )
        before = self._observation or self.records.memory.value
        observation = await asyncio.to_thread(observe, subject, before, now)
        if await view.owners.load(observation.lineages.wanted):
            observation = await asyncio.to_thread(observe, subject._replace(inventory=view.inventory), before, now)
        return observation

    async def _decide(self, spec: ShapingSpec, snapshot: Snapshot, now: datetime) -> _Decided | None:
        """Decides in a thread, which a pause does not wait for. None if stored state had to be set aside first."""

        def think(stored: ControllerState, before: Ledger) -> _Decided:
            decision = decide(spec, stored.state, snapshot, now)
            ledger = record(before, snapshot, decision, now, settings=spec)
            return _Decided(decision, ledger, self.records.books_after(before, ledger, snapshot, now.timestamp()))

        records = self.records
        thinking = asyncio.create_task(asyncio.to_thread(think, records.state.value, records.ledger.value))
        try:
            while not (await asyncio.wait([thinking], timeout=_POLL_S))[0]:
                if self.shaping.pause(self._context.clock()):
                    await self.target.lift()
            return thinking.result()
        except MISSHAPEN as error:
            if self._observation or not await records.set_aside_unusable(think, f"it cannot be used ({error!r})"):
                raise
            return None
        finally:
            thinking.cancel()

    def _keep(self, observation: Observation, decided: _Decided, now: datetime) -> Decision:
        """Makes this pass the one that the next builds on."""
        decision, ledger, books = decided
        stored = self.records.state.value
        was_holding = isinstance(self.result, Reconciled) and self.result.decision.limits is not None
        lost = lost_runs(observation, stored.state.samples.read_s, now.timestamp()) if was_holding else 0
        small = passing_as_small(observation.work.backlog.rows, decision.workloads)
        small += self._delegate.take_small(self.shaping.name)
        small_runs = stored.small_runs.with_more(small, self._counted_small, now.timestamp())
        self._counted_small.update((origin.run, None) for origin in small)
        self._counted_small = dict.fromkeys(list(self._counted_small)[-_SMALL_RUNS_KEPT:])
        state = ControllerState(decision.state, lost_runs=stored.lost_runs + lost, small_runs=small_runs)
        if (saved := self._delegate.take_savings(self.shaping.name)).unit_hours:
            ledger = replace(ledger, dispatched=ledger.dispatched + saved)
        self.records.update(state, ledger, books, observation.memory)
        self._observation, self._decided_at = observation, time.monotonic()
        return decision

    async def _report(
        self, seen: Observation, shown: Snapshot, readings: Readings, decision: Decision, limits: Limits, now: datetime
    ) -> Reconciled:
        """Stores the state, and publishes the status, events and metrics."""
        problems = [*readings.problems, *self.records.problems]
        try:
            await self.records.save(now.timestamp())
        except ApiError as error:
            problems.append(Cause("StateNotSaved", f"State cannot be stored: {error}"))
        self.background.result = result = Reconciled(
            at=now,
            spec=seen.spec,
            written_spec=seen.subject.spec,
            capacity_source=seen.scope.capacity.source,
            gpu_models=seen.memory.gpu_watts.models if seen.memory.gpu_watts else "",
            snapshot=replace(shown, finished=Finished()),
            runs=[row.lineage.origin.title for row in seen.work.backlog.rows],
            findings=(*overdue_findings(seen.work, decision), *seen.findings),
            passing=by_creator(seen.work.strangers),
            readings=readings,
            decision=decision,
            limits=limits,
            convergence=self.target.convergence,
            savings=self.background.savings,
            lost_runs=self.records.state.value.lost_runs,
            small_runs=self.records.state.value.small_runs,
            problems=tuple(problems),
            awaited=self._delegate.awaited(self.shaping.name),
            dispatched=self.records.ledger.value.dispatched,
            month=self.records.statements.latest,
            counters=self.records.books.value.counters,
        )
        if power := decision.power:
            self.recent_power.append(PassPower(time.monotonic(), now.timestamp(), power.watts, power.is_measured))
        await self._publish(result, now)
        unreadable = {work: f"{text}, so this work does not wait" for work, text in seen.lineages.unreadable.items()}
        await self._unreadable.announce((self.target.view or self._context).api, unreadable, now)
        return result

    async def _publish(self, result: Reconciled | Undecided, now: datetime) -> None:
        self.result = result
        await self._publisher.publish(self._item, status_of(result, self._context.namespace), conditions(result), now)

    async def _reconcile_or_lift(self, now: datetime) -> Reconciled | Undecided | None:
        """Reconciles if it can. Whatever keeps it from that falls toward not throttled."""
        # The status must name the generation that it was made from, and a newer one may arrive during the pass.
        self._item, spec, pause = self.shaping.item, self.shaping.spec, self.shaping.pause(now)
        if isinstance(spec, Cause):
            return await self._lift(Phase.UNSHAPED, spec, now)
        try:
            view = await self.target.follow(spec)
            deleted = _BEING_DELETED if self._context.is_being_deleted else None
            if cause := deleted or forbidden_host(spec, self._context.allowed_hosts):
                await self.background.close()
                return await self._lift(Phase.UNSHAPED, cause, now)
            unread = view.unread(registry.kinds_for(self._observer(spec), spec)) + self._delegate.unread(spec)
            if pause and not unread:
                await self.target.lift()
            if not unread and (result := await self.reconcile(spec, view, now)):
                return result
        except InputError as error:
            return await self._lift(Phase.UNSHAPED, Cause("BadKubeconfig", str(error)), now)
        except ApiError:
            if not pause:
                raise
        except Exception as error:
            self.failed_passes += 1
            cause = Cause("InternalError", f"{type(error).__name__}: see the log")
            if not (self.result and self.result.cause.reason == cause.reason):
                logger.exception("ClusterShaping %s", self.shaping.name)
            return await self._lift(Phase.UNSHAPED, cause, now)
        if pause:
            return await self._lift(Phase.PAUSED, pause, now)
        failing = next((mirror for mirror in unread if mirror.error), None)
        if failing and view.answering_s > _RECONNECT_S:
            cause = Cause("KindUnreadable", f"Cannot read {failing.kind.plural}: {brief(failing.error)}")
            return await self._lift(Phase.UNSHAPED, cause, now)
        if time.monotonic() - self._decided_at > LIFETIME.total_seconds():
            await self.target.lift()
        if failing and not view.answering_s:
            cause = self.target.with_standing_limits(Cause("ClusterUnreachable", failing.error))
            await self._publish(Undecided(Phase.UNSHAPED, cause), now)
            return self.result
        return None

    async def _lift(self, phase: Phase, cause: Cause, now: datetime) -> Undecided:
        await self.target.lift()
        await self._publish(result := Undecided(phase, self.target.with_standing_limits(cause)), now)
        return result

    def _due_in_s(self) -> float:
        """How long until held work falls due, or time alone changes what the last pass saw."""
        if is_imminent(self._power_limits, self._context.clock().timestamp()):
            return 0.0
        workloads = self.result.decision.workloads if isinstance(self.result, Reconciled) else None
        if not (workloads and self._observation):
            return math.inf
        due_s = float(workloads.latest_start_s[workloads.held].min(initial=self._observation.work.changes_s))
        return due_s - self._context.clock().timestamp()

    async def _retry_s(self, errors: Sequence[ApiError]) -> float | None:
        """How soon to try again after these errors, once the wait that the server asks for is over."""
        self._failures_in_a_row = self._failures_in_a_row + 1 if errors else 0
        if not errors:
            return None
        self.failed_passes += 1
        logger.warning("ClusterShaping %s: %s", self.shaping.name, errors[0])
        await asyncio.sleep(max(error.retry_after_s for error in errors))
        return min(_POLL_S * 2.0 ** min(self._failures_in_a_row, 10), _LONGEST_RETRY_S)
