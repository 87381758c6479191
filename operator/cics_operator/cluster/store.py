"""State that outlives the process, kept in ConfigMaps of the operator's namespace."""

import asyncio
import base64
import gzip
import hashlib
import json
import logging
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import TypeAdapter

from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import owner_reference

Value = TypeVar("Value")
logger = logging.getLogger(__name__)

STATE_LABEL = "cics.dev/state"
_KEY = "state.json.gz"
_LARGEST_BYTES = 1_000_000
_LARGEST_UNPACKED_BYTES = 32_000_000


# One for each kind, since each takes far more memory than a ClusterShaping's state does.
_codec_of: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


class Formats(NamedTuple, Generic[Value]):
    """The format in which a part is written, and for each earlier one the function that reads its JSON."""

    written: str = "1"
    earlier: Mapping[str, Callable[[bytes], Value]] = {}


def owner_name(item: Json) -> str:
    """Whose state a ConfigMap holds."""
    return str(item["metadata"]["name"].split("-", 2)[-1])


class Store(Generic[Value]):
    """One dataclass in one ConfigMap, which is deleted with its owner unless that has only a name.

    What cannot be read is copied to a ConfigMap of its own before anything is written in its place.
    """

    def __init__(
        self,
        api: Api,
        namespace: str,
        owner: Json,
        part: str,
        kind: type[Value],
        formats: Formats[Value] | None = None,
        *,
        key: str = "",
    ) -> None:
        """The `key` tells apart one owner's ConfigMaps of the same part."""
        self._api, self._part, self._kind, self._formats = api, part, kind, formats or Formats()
        self._owners = [owner_reference(owner)] if "uid" in owner["metadata"] else []
        self._collection = f"/api/v1/namespaces/{namespace}/configmaps"
        # Parts and keys have no hyphen, so no two owners' names can collide.
        self._name = f"cics-{part}{key}-{owner['metadata']['name']}"
        self._codec: TypeAdapter[Value] = _codec_of(kind)
        self._version: str | None = None
        self.set_aside = ""
        """The name of the copy, once damaged state has been found."""

    async def peek(self) -> Value:
        """Reads without writing. Raises ValueError for damaged state."""
        return await asyncio.to_thread(self.decode, await self._api.get(f"{self._collection}/{self._name}"))

    async def load(self) -> Value:
        item = await self._api.get(f"{self._collection}/{self._name}")
        try:
            value = await asyncio.to_thread(self.decode, item)
        except ValueError as error:
            await self._keep_copy(item or {}, str(error))
            value = self._kind()
        self._version = item["metadata"]["resourceVersion"] if item else None
        return value

    async def is_intact(self) -> bool:
        """Whether the ConfigMap is still the one last read or written."""
        item = await self._api.get(f"{self._collection}/{self._name}")
        return (item["metadata"]["resourceVersion"] if item else None) == self._version

    async def reject(self, cause: str) -> None:
        """Sets aside what could be read but not used."""
        if item := await self._api.get(f"{self._collection}/{self._name}"):
            await self._keep_copy(item, cause)

    async def save(self, value: Value) -> None:
        packed = await asyncio.to_thread(lambda: gzip.compress(self._codec.dump_json(value), 6, mtime=0))
        if len(packed) > _LARGEST_BYTES:
            raise ApiError(0, f"{self._name} needs {len(packed)} bytes, more than a ConfigMap holds")
        try:
            await self._write(packed)
        except ApiError as error:
            if error.status not in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
                raise
            # Someone else changed it. Ours is the newer truth, once theirs is known to be readable or copied.
            await self.load()
            await self._write(packed)

    async def _write(self, packed: bytes) -> None:
        metadata: Json = {"name": self._name, "labels": {STATE_LABEL: self._part}, "ownerReferences": self._owners}
        body = {
            "metadata": metadata,
            "data": {"format": self._formats.written},
            "binaryData": {_KEY: base64.b64encode(packed).decode()},
        }
        if self._version:
            metadata["resourceVersion"] = self._version
            reply = await self._api.replace(f"{self._collection}/{self._name}", body)
        else:
            reply = await self._api.create(self._collection, body)
        self._version = reply["metadata"]["resourceVersion"]

    def decode(self, item: Json | None) -> Value:
        """What a ConfigMap holds. Raises ValueError for damaged state."""
        # An earlier resource of the same name may have left its state for the garbage collector.
        uids = {owner["uid"] for owner in self._owners}
        if not item or any(owner["uid"] not in uids for owner in item["metadata"].get("ownerReferences", ())):
            return self._kind()
        readers = {**self._formats.earlier, self._formats.written: self._codec.validate_json}
        if (found := item.get("data", {}).get("format")) not in readers:
            raise ValueError(f"its format is {found!r}, and this version reads {' and '.join(map(repr, readers))}")
        try:
            unpacker = zlib.decompressobj(wbits=31)
            text = unpacker.decompress(base64.b64decode(item["binaryData"][_KEY]), _LARGEST_UNPACKED_BYTES)
            if unpacker.eof:
                return readers[found](text)
        except (KeyError, ValueError, zlib.error) as error:
            raise ValueError(f"it cannot be decoded ({type(error).__name__})") from None
        raise ValueError("it is cut short")

    async def _keep_copy(self, item: Json, cause: str) -> None:
        content: Json = {key: item[key] for key in ("data", "binaryData") if key in item}
        name = f"{self._name}-damaged-{hashlib.sha256(json.dumps(content).encode()).hexdigest()[:8]}"
        try:
            metadata = {"name": name, "labels": {STATE_LABEL: "damaged"}}
            await self._api.create(self._collection, {"metadata": metadata, **content})
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT:
                raise
        logger.warning("Set ConfigMap %s aside as %s: %s", self._name, name, cause)
        self.set_aside = name
