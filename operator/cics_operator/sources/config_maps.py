"""Files held in ConfigMaps: read at every refresh, and parsed when their bytes change."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from cics_engine.errors import InputError
from cics_engine.files.text import NamedBytes
from cics_engine.spec.files import ConfigMapFile, ReadOptions
from cics_operator.sources.objects import Objects, SourceError, config_map_value, fingerprint
from cics_operator.sources.schedule import failure_of

Parsed = TypeVar("Parsed")


@dataclass
class HeldFile(Generic[Parsed]):
    objects: Objects
    file: ConfigMapFile
    parse: Callable[[NamedBytes, ReadOptions], Parsed]
    namespace: str | None = None
    value: Parsed | None = None
    """The last content that could be parsed. A bad edit or a deletion leaves it in place."""
    digest: str = ""
    """Of the bytes that gave `value`."""
    failure: SourceError | None = None
    tried: bool = False
    _seen: str = ""
    _refusal: SourceError | None = None

    @property
    def title(self) -> str:
        return f"ConfigMap {self.file.name}"

    async def refresh(self) -> None:
        self.failure = await failure_of(self._read()) or self._refusal
        self.tried = True

    async def _read(self) -> None:
        content = await config_map_value(self.objects, self.file.name, self.file.key, self.namespace)
        if (seen := fingerprint(self.file, content)) != self._seen:
            self._refusal = await failure_of(self._parse(content, seen))
            self._seen = seen

    async def _parse(self, content: bytes, digest: str) -> None:
        try:
            named = NamedBytes(f"{self.title}, key {self.file.key}", content)
            self.value, self.digest = await asyncio.to_thread(self.parse, named, self.file), digest
        except InputError as error:
            raise SourceError(str(error)) from None
