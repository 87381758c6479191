"""The Kubernetes API as plain JSON. The client library's models cost five times the CPU and memory on a pod list."""

import asyncio
import copy
import gc
import json
import time
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, Self

import aiohttp

from cics_operator.cluster.credentials import Credentials

Json = dict[str, Any]
MERGE_PATCH = "application/merge-patch+json"
STRATEGIC_PATCH = "application/strategic-merge-patch+json"
JSON_PATCH = "application/json-patch+json"
FIELD_MANAGER = "cics"
"""The chart's confining policy tells by this name what a write of ours changed from what other admission added."""
OPENED = "OPENED"
"""The type of the event that a watch yields first, once the server has accepted it."""

_REQUEST_TIMEOUT = aiohttp.ClientTimeout(total=30, sock_connect=5)
_WATCH_MARGIN_S = 5
_PAGE = 250
_TOKEN_CACHE_S = 30
_LONGEST_RETRY_AFTER_S = 30.0


@dataclass(frozen=True)
class Timeouts:
    """How long something may stay quiet before it counts as broken."""

    watch_s: int = 40
    """The server ends each watch after this long, so a stream that stays silent for longer is dead."""
    uptake_s: float = 60.0
    """For a written limit to be in force. Kubernetes needs half of this to take up 500 changes."""
    pass_s: float = 300.0
    """Every request has a timeout, so only a deadlock or a solver that never returns stalls a pass for this long."""


class ApiError(OSError):
    """A refusal, or with status 0 no answer at all."""

    def __init__(self, status: int, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(f"{status} {message}" if status else message)
        self.status, self.retry_after_s = status, retry_after_s

    @property
    def is_passing(self) -> bool:
        """Whether the same request may well succeed in a moment. A 500 may not: a broken webhook gives one."""
        return self.status in (0, HTTPStatus.CONFLICT, HTTPStatus.TOO_MANY_REQUESTS) or self.status > 500

    @property
    def is_refusal(self) -> bool:
        """Whether the server surely turned the request down, rather than being busy, out of reach or broken."""
        return not self.is_passing and self.status != HTTPStatus.INTERNAL_SERVER_ERROR


class Api:
    def __init__(self, credentials: Credentials, timeouts: Timeouts | None = None) -> None:
        self._credentials, self.timeouts = credentials, timeouts or Timeouts()
        connector = aiohttp.TCPConnector(ssl=credentials.tls, limit=0)
        self._session = aiohttp.ClientSession(connector=connector, headers={"User-Agent": "cics"})
        self._may_write: Callable[[], bool] = lambda: True
        self._write_options: dict[str, str] = {}
        self._authorization: str | None = None
        self._authorized_until = 0.0
        # Slow solves can fill the shared pool of threads, and the Lease's renewal must not queue behind them.
        self._authorizer = ThreadPoolExecutor(1, "credentials")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._authorizer.shutdown(wait=False)
        await self._session.close()

    def twin(self) -> "Api":
        """The same server through connections of its own, which belong to the running event loop."""
        return Api(self._credentials, self.timeouts)

    def fenced(self, may_write: Callable[[], bool]) -> Self:
        """The same connection, refusing each write unless `may_write()`: a stalled leader may have been replaced."""
        fenced = copy.copy(self)
        fenced._may_write = may_write
        return fenced

    def dry_run(self) -> Self:
        """The same connection, on which each write passes admission and is then not stored."""
        dry = copy.copy(self)
        dry._write_options = {"dryRun": "All"}
        return dry

    async def get(self, path: str) -> Json | None:
        try:
            return await self._call("GET", path)
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return None
            raise

    async def create(self, path: str, body: Json) -> Json:
        return await self._call("POST", path, body=body)

    async def replace(self, path: str, body: Json) -> Json:
        return await self._call("PUT", path, body=body)

    async def patch(self, path: str, body: Json | list[Json], kind: str = MERGE_PATCH) -> Json:
        """A list is a JSON Patch, and a mapping a patch of that kind."""
        return await self._call("PATCH", path, body=body, kind=JSON_PATCH if isinstance(body, list) else kind)

    async def apply(self, path: str, body: Json, manager: str) -> Json:
        """Server-side apply, as that field manager and over any other's fields."""
        options = {"fieldManager": manager, "force": "true"}
        return await self._call("PATCH", path, query=options, body=body, kind="application/apply-patch+yaml")

    async def delete(self, path: str) -> None:
        try:
            await self._call("DELETE", path)
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise

    async def pages(self, path: str, selectors: Mapping[str, str] | None = None) -> AsyncIterator[Json]:
        query = {**(selectors or {}), "limit": str(_PAGE)}
        while True:
            page = await self._call("GET", path, query=query)
            yield page
            if not page["metadata"].get("continue"):
                return
            query["continue"] = page["metadata"]["continue"]

    async def items(self, path: str, selectors: Mapping[str, str] | None = None) -> list[Json]:
        """Every object of a kind. A kind that the cluster does not serve has none."""
        try:
            return [item async for page in self.pages(path, selectors) for item in page.get("items") or ()]
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return []
            raise

    async def watch(self, path: str, selectors: Mapping[str, str], version: str) -> AsyncIterator[Json]:
        watch_s = self.timeouts.watch_s
        query = {"watch": "1", "resourceVersion": version, "allowWatchBookmarks": "1", "timeoutSeconds": str(watch_s)}
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=5, sock_read=watch_s + _WATCH_MARGIN_S)
        async with self._response("GET", path, params={**selectors, **query}, timeout=timeout) as response:
            yield {"type": OPENED}
            rest = b""
            async for chunk in response.content.iter_any():
                *lines, rest = (rest + chunk).split(b"\n")
                for event in map(json.loads, filter(None, lines)):
                    if event["type"] == "ERROR":
                        raise ApiError(event["object"].get("code", 0), event["object"].get("message", "watch failed"))
                    yield event
                # A backlog of events would otherwise be read without ever giving way to the Lease's renewal.
                await asyncio.sleep(0)

    async def _call(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, str] | None = None,
        body: object = None,
        kind: str = "application/json",
    ) -> Json:
        data = None if body is None else json.dumps(body, allow_nan=False)
        if method != "GET":
            query = {"fieldManager": FIELD_MANAGER, **(query or {}), **self._write_options}
        async with self._response(method, path, kind, params=query, data=data, timeout=_REQUEST_TIMEOUT) as response:
            return _parsed(await response.read())

    @asynccontextmanager
    async def _response(
        self, method: str, path: str, kind: str = "application/json", **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        credentials = self._credentials
        if time.monotonic() >= self._authorized_until:
            loop = asyncio.get_running_loop()
            self._authorization = await loop.run_in_executor(self._authorizer, credentials.authorization)
            self._authorized_until = time.monotonic() + _TOKEN_CACHE_S
        if method != "GET" and not self._may_write():
            raise ApiError(0, "this replica is not the leader")
        headers = {"Content-Type": kind} | ({"Authorization": self._authorization} if self._authorization else {})
        try:
            async with self._session.request(
                method,
                credentials.server + path,
                headers=headers,
                allow_redirects=False,
                proxy=credentials.proxy,
                server_hostname=credentials.tls_server_name,
                **options,
            ) as response:
                if response.status >= HTTPStatus.MULTIPLE_CHOICES:
                    raise await _refusal(response)
                yield response
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            # Only the error's kind: its text can quote the request's headers.
            raise ApiError(0, f"no answer from {credentials.server} ({type(error).__name__})") from None


def _parsed(content: bytes) -> Json:
    """JSON has no cycles, and the collector's search for them doubles the time that a page of pods takes."""
    gc.disable()
    try:
        reply: Json = json.loads(content)
    finally:
        gc.enable()
    return reply


async def _refusal(response: aiohttp.ClientResponse) -> ApiError:
    try:
        message = str(json.loads(await response.content.read(8192))["message"])
    except (ValueError, LookupError, TypeError):
        message = response.reason or "refused"
    retry_after = response.headers.get("Retry-After", "")
    wait_s = min(float(retry_after), _LONGEST_RETRY_AFTER_S) if retry_after.isdecimal() else 0.0
    return ApiError(response.status, message, wait_s)
