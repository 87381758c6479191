"""A ClusterShaping's slow work, kept out of its passes so that a slow source never delays a pause."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

from cics_engine.control.decide import known_history
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot
from cics_engine.savings.summary import Savings, summarise
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import usage
from cics_operator.cluster.pods import Pod
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.context import Context
from cics_operator.controller.observation import Observation
from cics_operator.controller.pacing import woken
from cics_operator.controller.records import Records
from cics_operator.reporting.result import Reconciled
from cics_operator.sources.feeds import Feeds, Readings

logger = logging.getLogger(__name__)

# Each task looks for work this often in a tick.
_ROUNDS = 2.5
_SUMMARY_AT_MOST_EVERY_S = 10.0
# In Observe mode a summary replays weeks of work, so it waits this many times its own length before the next.
_SUMMARY_REST = 100


class BackgroundTasks:
    def __init__(self, context: Context, records: Records, changed: Callable[[], None]) -> None:
        self._context, self._records, self._changed = context, records, changed
        self._feeds: tuple[ShapingSpec, Feeds] | None = None
        self._seen: tuple[ClusterView, Observation] | None = None
        self._utilisation, self._measured_s = usage.Utilisation(), 0.0
        self._summarised: object = None
        self._next_summary_at = 0.0
        self.inputs_changed = asyncio.Event()
        self.result: Reconciled | None = None
        self.savings = Savings()

    async def readings(self, view: ClusterView, observation: Observation, *, wants_meter: bool) -> Readings:
        """The latest outside data for what was just seen."""
        self._seen, spec = (view, observation), observation.subject.spec
        if self._feeds is None or self._feeds[0] != spec:
            await self.close()
            feeds = Feeds(spec, self._context.inputs, self._context.clock, self._records.sources.value)
            self._feeds = spec, feeds
            self.inputs_changed.set()
        feeds = self._feeds[1]
        self._records.sources.value = feeds.kept
        feeds.want_meter(is_wanted=wants_meter, node_count=int((observation.scope.pool.sizes > 0).sum()))
        readings = feeds.readings(self._context.clock())
        if wants_meter and not readings.ready:
            self.inputs_changed.set()
        return readings

    def with_usage(self, snapshot: Snapshot) -> Snapshot:
        inflexible, flexible = self._utilisation.inflexible, self._utilisation.flexible
        if inflexible is None and flexible is None:
            return snapshot
        return replace(
            snapshot,
            inflexible_usage=snapshot.inflexible_reserved * (1.0 if inflexible is None else inflexible),
            flexible_usage=float(snapshot.running.amount.sum()) * (1.0 if flexible is None else flexible),
        )

    async def run(self) -> None:
        turns = self._context.turns
        await asyncio.gather(
            _repeat(self._refresh, lambda: woken(self.inputs_changed, turns.tick_s / _ROUNDS)),
            _repeat(self._measure_usage, lambda: asyncio.sleep(turns.tick_s / _ROUNDS)),
            _repeat(self._summarise, lambda: asyncio.sleep(turns.tick_s / _ROUNDS)),
        )

    async def close(self) -> None:
        if self._feeds:
            feeds, self._feeds = self._feeds[1], None
            self._records.sources.value = feeds.kept
            await feeds.close()

    async def _refresh(self) -> None:
        if self._feeds and self._seen:
            feeds = self._feeds[1]
            await feeds.refresh(self._seen[1].scope.selection.namespaces)
            readings = feeds.readings(self._context.clock())
            if _differ(readings, self.result.readings) if self.result else readings.ready:
                self._changed()

    async def _measure_usage(self) -> None:
        now_s = self._context.clock().timestamp()
        if not self._seen or abs(now_s - self._measured_s) < usage.EVERY_S:
            return
        view, scope = self._seen[0], self._seen[1].scope

        def is_flexible(pod: Pod) -> bool:
            return scope.selection.has_pod(pod.namespace, pod.shape) and scope.pool.confines(pod.shape.placement)

        self._measured_s, measured = now_s, usage.Utilisation()
        try:
            if scope.spec.resource == "cpu" and not (scope.spec.history and scope.spec.history.prometheus):
                await view.usage.refresh(view.inventory.pods, now_s)
                measured = view.usage.utilisation(scope.pool.has_node, is_flexible)
        finally:
            self._utilisation = measured

    async def _summarise(self) -> None:
        result, ledger, began = self.result, self._records.ledger.value, time.monotonic()
        if not result or began < self._next_summary_at:
            return
        subject = ledger.finished_count, result.at.timestamp() // HOUR_S, result.spec, ledger.dispatched.emitted
        if subject != self._summarised:
            self._summarised = subject
            history = known_history(result.decision.state, result.snapshot)
            summary = partial(summarise, result.spec, ledger, history, result.at, ordered=result.snapshot.ordered)
            async with self._context.turns.for_background:
                began = time.monotonic()
                self.savings = await asyncio.to_thread(summary)
            self._next_summary_at = began + max(_SUMMARY_AT_MOST_EVERY_S, _SUMMARY_REST * (time.monotonic() - began))


def _differ(one: Readings, other: Readings) -> bool:
    def gist(r: Readings) -> object:
        series = r.carbon.forecast.values.tobytes(), r.price.values.tobytes()
        return r.blocked, r.pause, r.carbon_retry_s, r.imported_revision, r.meter, series

    return gist(one) != gist(other)


async def _repeat(task: Callable[[], Awaitable[None]], rest: Callable[[], Awaitable[object]]) -> None:
    while True:
        try:
            await task()
        except OSError as error:
            logger.warning("%s failed: %s", task.__name__.strip("_"), error)
        except Exception:
            logger.exception("%s failed", task.__name__.strip("_"))
        await rest()
