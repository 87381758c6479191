"""The ConfigMaps and Secrets that sources read, and the error with which any source fails."""

import asyncio
import hashlib
from collections.abc import Awaitable
from typing import Protocol

from cics_engine.model.snapshot import Cause
from cics_engine.spec.fields import Spec

_TIMEOUT_S = 10


class Objects(Protocol):
    """Each call is one GET. It gives None for an object that is absent, and raises OSError if the API server fails."""

    async def config_map(self, name: str, namespace: str | None = None) -> dict[str, bytes] | None:
        """`data` and `binaryData`, decoded. The namespace is the operator's own unless given."""

    async def secret(self, name: str) -> dict[str, bytes] | None: ...


class SourceError(Exception):
    """A source's failure. Its text is fit for a status: the same for the same fault, and free of credentials."""

    def __init__(self, text: str, retry_after_s: float | None = None) -> None:
        super().__init__(text)
        self.retry_after_s = retry_after_s

    def cause(self, reason: str, subject: str) -> Cause:
        return Cause(reason, f"{subject}: {self}")


def fingerprint(*parts: Spec | str | bytes | None) -> str:
    """Tells whether stored data still comes from the same source."""
    digest = hashlib.sha256()
    for part in parts:
        text = part.model_dump_json(exclude_defaults=True) if isinstance(part, Spec) else part or ""
        digest.update(hashlib.sha256(text if isinstance(text, bytes) else text.encode()).digest())
    return digest.hexdigest()[:16]


async def config_map_value(objects: Objects, name: str, key: str, namespace: str | None = None) -> bytes:
    title = f"ConfigMap {namespace}/{name}" if namespace else f"ConfigMap {name}"
    return (await _values(objects.config_map(name, namespace), title, key))[0]


async def secret_values(objects: Objects, name: str, *keys: str) -> list[str]:
    """Without the line end that `echo` and editors leave."""
    values = await _values(objects.secret(name), f"Secret {name}", *keys)
    return [value.decode("utf-8-sig", "replace").strip() for value in values]


async def _values(request: Awaitable[dict[str, bytes] | None], title: str, *keys: str) -> list[bytes]:
    # Nothing was asked of a provider, so there is no reason to back off.
    soon_s = 10
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            data = await request
    except OSError:
        raise SourceError(f"{title} could not be read from the API server", soon_s) from None
    if data is None:
        raise SourceError(f"{title} does not exist", soon_s)
    for key in keys:
        if key not in data:
            raise SourceError(f"{title} has no key {key}; its keys: {', '.join(sorted(data)[:8]) or 'none'}", soon_s)
    return [data[key] for key in keys]
