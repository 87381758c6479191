"""A Prometheus server as a command's flags and the environment describe it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cics_engine.errors import InputError
from cics_engine.files.manifests import validated
from cics_engine.files.text import MIB, read_text
from cics_engine.spec.sources import PrometheusHistory
from cics_operator.sources.objects import SourceError
from cics_operator.sources.prometheus import Prometheus

TOKEN, USERNAME, PASSWORD = "CICS_PROMETHEUS_TOKEN", "CICS_PROMETHEUS_USERNAME", "CICS_PROMETHEUS_PASSWORD"
_TIMEOUT_S = 120.0
_MOST_BYTES = 64 * MIB
_SECRET = "given"


@dataclass(frozen=True)
class PrometheusFlags:
    url: str
    token_file: Path | None
    username: str | None
    password_file: Path | None
    ca_file: Path | None
    headers: Sequence[str]
    matchers: Sequence[str]

    async def server(self, manifest: PrometheusHistory | None) -> tuple[Prometheus, Sequence[str]]:
        """The server, and the matchers for every selector. The manifest gives matchers and headers, and no secret."""
        given = {
            "token": _content(self.token_file, TOKEN),
            "username": self.username or os.environ.get(USERNAME),
            "password": _content(self.password_file, PASSWORD),
            "ca": _content(self.ca_file),
        }
        if given["token"] and given["username"]:
            raise InputError("--prometheus", "give a bearer token or a user name, not both")
        if bool(given["username"]) != bool(given["password"]):
            raise InputError("--prometheus", f"basic auth needs --username, and --password-file or {PASSWORD}")
        if "@" in self.url or not re.match("https?://", self.url):
            raise InputError("--prometheus", "must be an address such as http://localhost:9090, with no password in it")
        fields = {
            "url": self.url.rstrip("/").removesuffix("/api/v1"),
            "headers": (manifest.headers if manifest else {}) | dict(map(_header, self.headers)),
            "matchers": self.matchers or (manifest.matchers if manifest else ()),
            "bearerTokenSecret": {"name": _SECRET, "key": "token"} if given["token"] else None,
            "basicAuthSecret": {"name": _SECRET} if given["username"] else None,
            "caSecret": {"name": _SECRET, "key": "ca"} if given["ca"] else None,
        }
        spec = validated(PrometheusHistory, {key: value for key, value in fields.items() if value}, "--prometheus")
        try:
            server = await Prometheus.at(spec, _Given(given), _TIMEOUT_S)
        except SourceError as error:
            is_ca = "PEM" in str(error)
            cause = "holds no PEM certificate" if is_ca else "is not one line of plain text"
            raise InputError(str(self.ca_file if is_ca else self.token_file or TOKEN), cause) from None
        return replace(server, web=replace(server.web, most_bytes=_MOST_BYTES)), spec.matchers


@dataclass(frozen=True)
class _Given:
    """Stands for the Secrets of `spec.history.prometheus`."""

    values: Mapping[str, str | None]

    async def config_map(self, name: str, namespace: str | None = None) -> dict[str, bytes] | None:
        return None

    async def secret(self, name: str) -> dict[str, bytes] | None:
        return {key: value.encode(errors="replace") for key, value in self.values.items() if value}


def _content(file: Path | None, variable: str = "") -> str | None:
    return read_text(file, most_bytes=MIB) if file else os.environ.get(variable)


def _header(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([\w-]+) ?[:=] ?(.*)", text)):
        raise InputError("--header", "must be a name and a value, such as X-Scope-OrgID:prod")
    return found[1], found[2]
