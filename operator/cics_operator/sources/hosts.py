"""The hosts to which a ClusterShaping may have the operator send requests, and so its Secrets."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from pydantic import BaseModel
from yarl import URL

from cics_engine.model.snapshot import Cause
from cics_engine.spec.prices import Awattar
from cics_engine.spec.shaping import ShapingSpec


def forbidden_host(spec: ShapingSpec, allowed: Sequence[str]) -> Cause | None:
    """Why the spec may not be used, if it names a host that is not allowed. An empty list allows every host.

    An entry is a host or a pattern such as `*.svc`, with or without a port. Requests follow no redirect, so the
    addresses in the spec are the only ones that are reached.
    """
    for url in _urls(spec) if allowed else ():
        try:
            host, port = (URL(url).raw_host or "").lower().rstrip("."), URL(url).port
        except ValueError:
            host, port = "", None
        names = (host, f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
        if not (host and any(name == each or fnmatchcase(name, each.lower()) for name in names for each in allowed)):
            return Cause("HostNotAllowed", f"The spec names the host {host!r}, which is not in operator.allowedHosts")
    return None


def _urls(value: object) -> Iterator[str]:
    if isinstance(value, Awattar):
        yield value.address
    elif isinstance(value, BaseModel):
        for name, field in value:
            yield from [field] if name == "url" else _urls(field)
    elif isinstance(value, tuple):
        for item in value:
            yield from _urls(item)
