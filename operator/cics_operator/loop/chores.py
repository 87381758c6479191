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
from cics_engine.savings.tally import Savings, tally
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster import usage
from cics_operator.cluster.api import Api
from cics_operator.loop.context import Context, woken
from cics_operator.loop.records import Records
from cics_operator.observe.observer import Look
from cics_operator.reporting.outcome import Outcome
from cics_operator.sources.feeds import Feeds, Readings

logger = logging.getLogger(__name__)

_ROUND_S = 2.0
_USAGE_EVERY_S = 300.0
_TALLY_AT_MOST_EVERY_S = 10.0
# In Observe mode a tally replays weeks of work, so it waits this many times its own length before the next.
_TALLY_REST = 100


class Chores:
    def __init__(self, context: Context, records: Records, changed: Callable[[], None]) -> None:
        self._context, self._records, self._changed = context, records, changed
        self._feeds: tuple[ShapingSpec, Feeds] | None = None
        self._seen: tuple[Api, Look] | None = None
        self._utilisation, self._measured_s = usage.Utilisation(), 0.0
        self._tallied: object = None
        self._next_tally_at = 0.0
        self.inputs_changed = asyncio.Event()
        self.outcome: Outcome | None = None
        self.savings = Savings()

    async def readings(self, api: Api, look: Look) -> Readings:
        """The latest outside data for what was just seen."""
        self._seen = api, look
        if self._feeds is None or self._feeds[0] != look.spec:
            await self.close()
            self._feeds = (
                look.spec,
                Feeds(look.spec, self._context.inputs, self._context.clock, self._records.sources.value),
            )
            self.inputs_changed.set()
        self._records.sources.value = self._feeds[1].kept
        return self._feeds[1].readings(self._context.clock())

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
        rest = partial(asyncio.sleep, _ROUND_S)
        await asyncio.gather(
            _repeat(self._refresh, partial(woken, self.inputs_changed, _ROUND_S)),
            _repeat(self._measure_usage, rest),
            _repeat(self._tally, rest),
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
            if self.outcome and _differ(feeds.readings(self._context.clock()), self.outcome.readings):
                self._changed()

    async def _measure_usage(self) -> None:
        now_s = self._context.clock().timestamp()
        if not self._seen or abs(now_s - self._measured_s) < _USAGE_EVERY_S:
            return
        api, look = self._seen
        self._measured_s, measured = now_s, usage.Utilisation()
        try:
            if look.spec.resource == "cpu" and not (look.spec.history and look.spec.history.prometheus):
                has_pod = look.scope.selection.has_pod
                measured = await usage.measure(api, look.inventory, lambda pod: has_pod(pod.namespace, pod.shape))
        finally:
            self._utilisation = measured

    async def _tally(self) -> None:
        outcome, ledger, began = self.outcome, self._records.ledger.value, time.monotonic()
        if not outcome or began < self._next_tally_at:
            return
        subject = ledger.finished_count, outcome.at.timestamp() // HOUR_S, outcome.spec
        if subject != self._tallied:
            self._tallied = subject
            history = known_history(outcome.decision.state, outcome.snapshot)
            self.savings = await asyncio.to_thread(tally, outcome.spec, ledger, history, outcome.at)
            self._next_tally_at = began + max(_TALLY_AT_MOST_EVERY_S, _TALLY_REST * (time.monotonic() - began))


def _differ(one: Readings, other: Readings) -> bool:
    def gist(r: Readings) -> object:
        return r.blocked, r.pause, r.carbon_retry_s, r.imported_revision, r.carbon.forecast.values.tobytes()

    return gist(one) != gist(other)


async def _repeat(chore: Callable[[], Awaitable[None]], rest: Callable[[], Awaitable[object]]) -> None:
    while True:
        try:
            await chore()
        except OSError as error:
            logger.warning("%s failed: %s", chore.__name__.strip("_"), error)
        except Exception:
            logger.exception("%s failed", chore.__name__.strip("_"))
        await rest()
