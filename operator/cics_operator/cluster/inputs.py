"""The ConfigMaps and Secrets that specs refer to."""

import base64
from collections.abc import Callable

from cics_engine.errors import InputError
from cics_engine.spec.fields import SecretKey
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.mirror import Kind, Mirror
from cics_operator.cluster.store import STATE_LABEL


def _version(item: Json) -> str:
    return str(item["metadata"]["resourceVersion"])


def _decoded(values: Json | None) -> dict[str, bytes]:
    return {key: base64.b64decode(value) for key, value in (values or {}).items()}


class Inputs:
    """Watches the versions of the operator's ConfigMaps, so that a large file is fetched only when it has changed."""

    def __init__(self, api: Api, namespace: str, changed: Callable[[], None]) -> None:
        self._api, self._namespace = api, namespace
        self._fetched: dict[str, tuple[str, dict[str, bytes]]] = {}
        kind = Kind(f"/api/v1/namespaces/{namespace}/configmaps", _version, {"labelSelector": f"!{STATE_LABEL}"})
        self.versions = Mirror(api, kind, lambda _: changed())

    async def config_map(self, name: str, namespace: str | None = None) -> dict[str, bytes] | None:
        namespace = namespace or self._namespace
        key = f"{namespace}/{name}"
        self._fetched = {k: v for k, v in self._fetched.items() if self.versions.records.get(k) == v[0]}
        if key in self._fetched and self.versions.current:
            return self._fetched[key][1]
        item = await self._api.get(f"/api/v1/namespaces/{namespace}/configmaps/{name}")
        if item is None:
            return None
        files = {k: text.encode() for k, text in item.get("data", {}).items()} | _decoded(item.get("binaryData"))
        self._fetched[key] = _version(item), files
        return files

    async def secret(self, name: str) -> dict[str, bytes] | None:
        item = await self._api.get(f"/api/v1/namespaces/{self._namespace}/secrets/{name}")
        return _decoded(item.get("data")) if item else None

    async def kubeconfig(self, secret: SecretKey) -> tuple[str, bytes]:
        """What to call it in messages, and its content."""
        source = f"Secret {self._namespace}/{secret.name}, key {secret.key}"
        if content := (await self.secret(secret.name) or {}).get(secret.key):
            return source, content
        raise InputError(source, "not found")
