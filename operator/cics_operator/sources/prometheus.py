"""Prometheus's query API."""

import base64
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.endpoints import PrometheusServer
from cics_operator.sources.objects import Objects, SourceError, secret_values
from cics_operator.sources.web import MIB, Reply, TooLargeError, Web, basic_auth, bearer_auth

Labels = Mapping[str, str]
_ADVICE = {
    401: "check the credentials",
    403: "check the credentials",
    404: "check the url; Mimir's ends in /prometheus",
}
_REMARKS = ("PromQL info", "PromQL warning")
_PARTIAL = "the answer came with a warning, so part of the data may be missing"
_MALFORMED = "the answer is not that of Prometheus's query API"


@dataclass(frozen=True)
class Instant:
    values: list[float]
    warned: bool
    """Whether the server said that part of the data may be missing."""


@dataclass(frozen=True)
class Prometheus:
    url: str
    web: Web
    headers: Mapping[str, str] = field(repr=False)

    @classmethod
    async def at(cls, server: PrometheusServer, objects: Objects, timeout_s: float) -> "Prometheus":
        """Reads the Secrets anew, so that rotated credentials are picked up."""
        login = await bearer_auth(objects, server.bearer_token_secret)
        login |= await basic_auth(objects, server.basic_auth_secret)
        trust: ssl.SSLContext | bool = True
        if secret := server.ca_secret:
            (bundle,) = await secret_values(objects, secret.name, secret.key)
            try:
                trust = ssl.create_default_context(cadata=bundle.encode("ascii", "ignore").decode() or "none")
            except (ssl.SSLError, ValueError):
                raise SourceError(f"key {secret.key} of Secret {secret.name} holds no PEM certificate") from None
        return cls(server.url.rstrip("/"), Web(timeout_s, 4 * MIB, trust), server.headers | login)

    async def instant(self, query: str) -> Instant:
        """At the server's own time."""
        body = await self._ask("query", {"query": query})
        try:
            kind, result = body["data"]["resultType"], body["data"]["result"]
            if kind not in ("scalar", "vector"):
                raise SourceError("the query gives a range or a text, not numbers")
            points = [result] if kind == "scalar" else [series["value"] for series in result]
            return Instant([float(point[1]) for point in points], _is_partial(body))
        except (LookupError, TypeError, ValueError):
            raise SourceError(_MALFORMED) from None

    async def at_time(self, query: str, at_s: float) -> list[tuple[Labels, Any]]:
        """Each series with its value at that time or, for a range selector, the list of its samples' times."""
        body = await self._ask("query", {"query": query, "time": f"{at_s:.0f}"})
        if _is_partial(body):
            raise SourceError(_PARTIAL)
        try:
            return [
                (one["metric"], float(one["value"][1]) if "value" in one else [time for time, _ in one["values"]])
                for one in body["data"]["result"] or ()
            ]
        except (LookupError, TypeError, ValueError):
            raise SourceError(_MALFORMED) from None

    async def hourly(self, query: str, hours: range) -> list[tuple[Labels, Floats]]:
        """Each series of the query as evaluated at the end of each hour, NaN where it has no value."""
        span = {"start": str((hours.start + 1) * HOUR_S), "end": str(hours.stop * HOUR_S), "step": str(HOUR_S)}
        body = await self._ask("query_range", {"query": query, **span})
        if _is_partial(body):
            raise SourceError(_PARTIAL)
        try:
            return [(dict(one["metric"]), _by_hour(one["values"], hours)) for one in body["data"]["result"] or ()]
        except (LookupError, TypeError, ValueError):
            raise SourceError(_MALFORMED) from None

    async def _ask(self, path: str, form: Mapping[str, str]) -> Any:
        # Thanos answers from part of its stores unless told not to. Older ones may also answer a long range from
        # downsampled blocks, in which a rate over minutes is empty. The other servers ignore both parameters.
        form = {**form, "partial_response": "false", "max_source_resolution": "0s"}
        form |= {"timeout": f"{self.web.timeout_s:.0f}s"}
        reply = await self.web.request(f"{self.url}/api/v1/{path}", form=form, headers=self.headers)
        status = reply.body.get("status") if isinstance(reply.body, dict) else None
        if reply.status == 200 and status == "success":
            return reply.body
        if status == "error" and reply.status not in (*_ADVICE, 429):
            raise self._refusal(reply)
        if reply.status == 504:
            raise TooLargeError(str(reply.failure()))
        raise SourceError(_MALFORMED) if reply.status == 200 else reply.failure(_ADVICE.get(reply.status, ""))

    def _refusal(self, reply: Reply) -> SourceError:
        """The server's own words are the only clue to a mistake in a query."""
        text = str(reply.body.get("error"))
        for secret in self._credentials():
            text = text.replace(secret, "***")
        text = " ".join(text.split())[:200]
        too_much = reply.body.get("errorType") == "timeout" or any(w in text for w in ("many samples", "exceed"))
        return (TooLargeError if too_much else SourceError)(f"the query was refused: {text}", reply.retry_after_s)

    def _credentials(self) -> list[str]:
        scheme, _, value = self.headers.get("Authorization", "").partition(" ")
        password = (
            base64.b64decode(value + "==").decode(errors="replace").partition(":")[2] if scheme == "Basic" else ""
        )
        return [secret for secret in (value, password) if secret]


def _is_partial(body: Any) -> bool:
    """VictoriaMetrics has a field for it, and the others a warning. Remarks on the query itself are no such warning."""
    warnings = (str(warning) for warning in body.get("warnings") or ())
    return body.get("isPartial") is True or any(not warning.startswith(_REMARKS) for warning in warnings)


def _by_hour(points: Any, hours: range) -> Floats:
    """By the times returned, which some servers shift."""
    times_s, values = np.array(points, dtype=float).reshape(-1, 2).T
    places = np.rint(times_s / HOUR_S).astype(int) - 1 - hours.start
    usable = (places >= 0) & (places < len(hours)) & np.isfinite(values)
    result = np.full(len(hours), np.nan)
    result[places[usable]] = values[usable]
    return result
