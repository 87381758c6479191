"""What every part of the loop shares."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from cics_operator.clock import Clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.inventory import ClusterView


@dataclass(frozen=True)
class Context:
    api: Api
    """The operator's own cluster. It refuses writes unless `is_leader()`."""
    view: ClusterView
    inputs: Inputs
    namespace: str
    clock: Clock
    is_leader: Callable[[], bool]
    allowed_hosts: Sequence[str]
    """Those that a spec may name. Empty allows any."""

    @property
    def is_being_deleted(self) -> bool:
        own = self.view.inventory.namespaces.get(self.namespace)
        return own is not None and own.terminating


async def woken(event: asyncio.Event, within_s: float) -> bool:
    """Waits for the event or the time, and clears the event."""
    with suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set


async def cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    cancelled = [task for task in tasks if task.cancel()]
    if cancelled:
        await asyncio.wait(cancelled)
