"""The mirrors that keep one cluster's inventory current."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import aclosing
from typing import Any

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import ALWAYS_READ, Inventory
from cics_operator.cluster.mirror import Change, Kind, Mirror, Record
from cics_operator.cluster.owners import Owners
from cics_operator.cluster.usage import Usage


class ClusterView:
    """Mirrors the kinds of every `Inventory` and some others, and tells its listeners of each change."""

    def __init__(self, api: Api, others: Iterable[Kind[Any]]) -> None:
        self.api = api
        self.listeners: set[Callable[[Change], None]] = set()
        self.usage = Usage(api)
        self.owners = Owners(api, self._changed)
        self._inventory, self._is_stale = Inventory({}), True
        kinds = (*ALWAYS_READ, *others)
        self._mirrors: dict[Kind[Any], Mirror[Any]] = {kind: Mirror(api, kind, self._changed) for kind in kinds}

    def __getitem__(self, kind: Kind[Record]) -> Mirror[Record]:
        return self._mirrors[kind]

    def unread(self, others: Iterable[Kind[Any]] = ()) -> list[Mirror[Any]]:
        """The mirrors that a decision needs and that are not current."""
        needed = (self[kind] for kind in (*ALWAYS_READ, *others))
        return [mirror for mirror in needed if not (mirror.current or (mirror.kind.expendable and mirror.error))]

    @property
    def answering_s(self) -> float:
        """For how long the API server has answered for quotas, which it always serves."""
        return self[Inventory.quotas].readable_s

    @property
    def cluster_id(self) -> str | None:
        """Kubernetes has no cluster identifier, but kube-system is never recreated."""
        system = self[Inventory.namespaces].records.get("kube-system")
        return system.uid if system else None

    @property
    def inventory(self) -> Inventory:
        """The same object until something changes."""
        if self._is_stale:
            records = {kind: mirror.copy for kind, mirror in self._mirrors.items()}
            inventory = Inventory(records, dict(self.owners.records))
            inventory.take_over(self._inventory)
            self._inventory, self._is_stale = inventory, False
        return self._inventory

    def inventory_of(self, *kinds: Kind[Any]) -> Inventory:
        """With only these kinds, for a reader that should not pay for a new copy of all pods."""
        return Inventory({kind: self[kind].copy for kind in kinds})

    async def load(self) -> Inventory:
        """Reads the cluster once, for commands that do not watch. An optional kind that fails stays `unread`."""
        for mirror in self._mirrors.values():
            try:
                await mirror.load()
            except ApiError as error:
                if not mirror.kind.optional:
                    raise
                mirror.error = str(error)
        return self.inventory

    async def run(self) -> None:
        async with aclosing(self.owners), asyncio.TaskGroup() as tasks:
            for mirror in self._mirrors.values():
                tasks.create_task(mirror.run())

    def _changed(self, change: Change) -> None:
        self._is_stale = True
        for listener in self.listeners:
            listener(change)
