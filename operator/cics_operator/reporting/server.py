"""The probes and the metrics endpoint."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.aiohttp import make_aiohttp_handler

from cics_engine.errors import InputError
from cics_operator.reporting.metrics import Metrics

_EVERYWHERE = ("", "0.0.0.0", "[::]")

Probe = Callable[[], str | None]
"""What is wrong, or None."""


def _answer(probe: Probe) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(_: web.Request) -> web.Response:
        problem = probe()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")

    return handle


@asynccontextmanager
async def serving(address: str, metrics: Metrics, *, liveness: Probe, readiness: Probe) -> AsyncIterator[None]:
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError("--listen", f"{address!r} is not an address such as 127.0.0.1:8080")
    registry = CollectorRegistry()
    registry.register(metrics)
    ProcessCollector(registry=registry)
    app = web.Application()
    app.router.add_get("/healthz", _answer(liveness))
    app.router.add_get("/readyz", _answer(readiness))
    app.router.add_get("/metrics", make_aiohttp_handler(registry))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            # As in Go, an address that means every interface means both IPv4 and IPv6.
            await web.TCPSite(runner, None if host in _EVERYWHERE else host.strip("[]"), int(port)).start()
        except OSError as error:
            raise InputError("--listen", f"cannot listen on {address}: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()
