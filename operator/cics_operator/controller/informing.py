"""The writes that only say why work waits. They are made between passes, so that no release waits for them."""

import asyncio
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from cics_operator.cluster.api import ApiError
from cics_operator.controller.pacing import Line, cancel
from cics_operator.enforcers.writing import Write


class Informer:
    """One ClusterShaping's. It keeps its place in the line through a pass, or frequent passes would silence it."""

    def __init__(self) -> None:
        self._writes = deque[Write]()
        self._task: asyncio.Task[None] | None = None
        self._is_writing = False

    def start(self, writes: Iterable[Write], line: Line) -> None:
        self._writes = deque(writes)
        if self._writes and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._write_all(line))

    async def stop(self) -> None:
        """Drops the writes that are left, and any that is under way."""
        self._writes.clear()
        if self._is_writing:
            await self.close()

    async def close(self) -> None:
        await cancel([self._task] if self._task else [])

    async def _write_all(self, line: Line) -> None:
        while self._writes:
            async with line.turn():
                if self._writes:
                    await self._make(self._writes.popleft())

    async def _make(self, write: Write) -> None:
        self._is_writing = True
        try:
            with suppress(ApiError):
                await write()
        finally:
            self._is_writing = False
