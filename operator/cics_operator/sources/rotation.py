"""Notices that a Secret has been corrected, so that a failing source need not sit out its back-off."""

from contextlib import suppress

from cics_operator.sources.objects import Objects, fingerprint
from cics_operator.sources.schedule import Schedule

_EVERY_S = 10


class WatchedSecrets:
    """`Objects` that remember a digest of each Secret that was read. The operator may not watch Secrets."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._digests: dict[str, str] = {}
        self._schedule = Schedule()

    async def config_map(self, name: str, namespace: str | None = None) -> dict[str, bytes] | None:
        return await self._objects.config_map(name, namespace)

    async def secret(self, name: str) -> dict[str, bytes] | None:
        values = await self._objects.secret(name)
        self._digests[name] = fingerprint(repr(sorted((values or {}).items())))
        return values

    async def have_changed(self, now_s: float) -> bool:
        """Whether any Secret differs from when it was last read. They are read again at most every ten seconds."""
        if not self._schedule.due(now_s):
            return False
        self._schedule.succeeded(now_s, now_s + _EVERY_S)
        before = dict(self._digests)
        with suppress(OSError):
            for name in before:
                await self.secret(name)
        return any(self._digests[name] != digest for name, digest in before.items())
