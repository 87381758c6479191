"""One HTTP request, bounded in time, tries and size. It follows no redirect, so credentials go only where sent."""

import asyncio
import base64
import json
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

import aiohttp
from yarl import URL

from cics_engine.spec.endpoints import BasicAuth
from cics_engine.spec.fields import SecretKey
from cics_operator.proxies import proxy_for
from cics_operator.sources.objects import Objects, SourceError, secret_values

MIB = 2**20
_USER_AGENT = f"cics/{version('cics')}"
_RETRY_AFTER_S = 0.2
_PASSING = (500, 502, 503, 504)


class TooLargeError(SourceError):
    """The answer took too long or was too long. Asking for less may work."""


class ThrottledError(SourceError):
    """The server asks for a pause, of `retry_after_s` if it says how long."""


@dataclass(frozen=True)
class Reply:
    status: int
    body: Any = field(repr=False)
    """The JSON, or None if it is anything else."""
    retry_after_s: float | None

    def failure(self, advice: str = "") -> SourceError:
        """Says nothing in the server's own words, which may repeat a credential."""
        phrase = next((known.phrase for known in HTTPStatus if known == self.status), "")
        advice = "redirects are not followed, so set url to the final address" if 300 <= self.status < 400 else advice
        kind = ThrottledError if self.status in (429, 503) else SourceError
        return kind(f"HTTP {self.status} {phrase}".strip() + (advice and f"; {advice}"), self.retry_after_s)


@dataclass(frozen=True)
class Web:
    timeout_s: float = 20.0
    most_bytes: int = 2 * MIB
    trust: ssl.SSLContext | bool = True

    async def request(
        self,
        url: str,
        *,
        query: Mapping[str, str] | None = None,
        form: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        """A GET, or a POST of `form`. A dropped connection or a server's passing error is tried once more."""
        try:
            async with asyncio.timeout(self.timeout_s):
                try:
                    reply = await self._once(URL(url), query, form, headers or {})
                    if reply.status not in _PASSING or reply.retry_after_s:
                        return reply
                except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError):
                    pass
                await asyncio.sleep(_RETRY_AFTER_S)
                return await self._once(URL(url), query, form, headers or {})
        except TimeoutError:
            raise TooLargeError(f"no answer within {self.timeout_s:g} s") from None
        except aiohttp.ClientSSLError:
            raise SourceError("TLS failed: the server's certificate is not trusted, or it speaks plain HTTP") from None
        except aiohttp.ClientConnectorError:
            raise SourceError(f"cannot connect to {URL(url).origin()}") from None
        except ValueError:
            raise SourceError("the url or a header is not valid") from None
        except (aiohttp.ClientError, OSError):
            raise SourceError("the connection broke, or the answer was not HTTP") from None

    async def _once(
        self, url: URL, query: Mapping[str, str] | None, form: Mapping[str, str] | None, headers: Mapping[str, str]
    ) -> Reply:
        async with (
            # Requests are minutes apart, so there is no connection worth keeping.
            aiohttp.ClientSession(headers={"User-Agent": _USER_AGENT}, proxy=proxy_for(url)) as session,
            session.request(
                "POST" if form else "GET",
                url,
                params=query,
                data=form,
                headers=headers,
                allow_redirects=False,
                ssl=self.trust,
            ) as response,
        ):
            content = bytearray()
            async for chunk in response.content.iter_chunked(2**16):
                content += chunk
                if len(content) > self.most_bytes:
                    raise TooLargeError(f"the answer is larger than {self.most_bytes / MIB:g} MiB")
        return Reply(response.status, _json(content), _retry_after_s(response.headers))


def _retry_after_s(headers: Mapping[str, str]) -> float | None:
    """The header is a number of seconds, or a time on the server's own clock."""
    wait = headers.get("Retry-After", "")
    if wait.isdecimal():
        return float(wait)
    try:
        return max((parsedate_to_datetime(wait) - parsedate_to_datetime(headers.get("Date", ""))).total_seconds(), 0.0)
    except (ValueError, TypeError, OverflowError):
        return None


def _json(content: bytearray) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        return None


async def token(objects: Objects, secret: SecretKey) -> str:
    (value,) = await secret_values(objects, secret.name, secret.key)
    if not (value and value.isascii() and value.isprintable()):
        raise SourceError(f"key {secret.key} of Secret {secret.name} is not one line of plain text")
    return value


async def bearer_auth(objects: Objects, secret: SecretKey | None) -> dict[str, str]:
    return {"Authorization": f"Bearer {await token(objects, secret)}"} if secret else {}


async def basic_auth(objects: Objects, secret: BasicAuth | None) -> dict[str, str]:
    if secret is None:
        return {}
    login = ":".join(await secret_values(objects, secret.name, secret.username_key, secret.password_key))
    return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
