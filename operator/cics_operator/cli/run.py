"""`cics run`."""

import asyncio
import logging
import secrets
import signal
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from enum import StrEnum
from typing import Annotated

import typer
from pythonjsonlogger.json import JsonFormatter

from cics_operator import kopf_watch
from cics_operator.clock import Clock, system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from cics_operator.loop.supervisor import Supervisor
from cics_operator.reporting.metrics import Metrics
from cics_operator.reporting.server import serving

logger = logging.getLogger(__name__)


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def command(
    namespace: Annotated[
        str | None,
        typer.Option(help="Holds the Lease, the state, and the ConfigMaps and Secrets that specs name. Default: ours."),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="[HOST]:PORT", help="Serve /healthz, /readyz and /metrics here.")
    ] = None,
    log_format: LogFormat = LogFormat.TEXT,
    log_level: Annotated[LogLevel, typer.Option(case_sensitive=False)] = LogLevel.INFO,
    allowed_hosts: Annotated[
        list[str] | None,
        typer.Option(
            "--allowed-host", metavar="HOST[:PORT]", help="One that specs may name, or *.DOMAIN. Default: any."
        ),
    ] = None,
) -> None:
    """Run the operator, in a cluster or from KUBECONFIG."""
    configure_logs(log_format, log_level)
    asyncio.run(operate(namespace, listen, system_clock, allowed_hosts or ()))


def configure_logs(log_format: LogFormat, level: LogLevel) -> None:
    fields = "%(asctime)s %(levelname)s %(name)s %(message)s"
    names = {"asctime": "time", "levelname": "level", "name": "logger"}
    handler = logging.StreamHandler()
    formatter = (
        JsonFormatter(fields, rename_fields=names) if log_format is LogFormat.JSON else logging.Formatter(fields)
    )
    formatter.datefmt = "%Y-%m-%dT%H:%M:%S%z"
    handler.setFormatter(formatter)
    # Libraries stay at warnings: kopf logs every event that it handles, and HTTP clients log their headers.
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, logging.getLevelNamesMapping()[level.name]))
    logging.getLogger("cics_operator").setLevel(level.name)
    logging.captureWarnings(True)


async def operate(namespace: str | None, listen: str | None, clock: Clock, allowed_hosts: Sequence[str] = ()) -> None:
    """Until SIGTERM or SIGINT."""
    credentials, loop = own_credentials(), asyncio.get_running_loop()
    namespace = namespace or credentials.namespace
    async with AsyncExitStack() as stack:
        api = await stack.enter_async_context(Api(credentials))
        supervisor = Supervisor(api, namespace, f"{socket.gethostname()}_{secrets.token_hex(4)}", clock, allowed_hosts)
        if listen:
            metrics = Metrics(supervisor.vitals)
            server = serving(listen, metrics, liveness=supervisor.liveness, readiness=supervisor.readiness)
            await stack.enter_async_context(server)
        stack.enter_context(kopf_watch.watching(lambda: loop.call_soon_threadsafe(supervisor.nudge)))
        logger.info("Started in namespace %s of %s", namespace, credentials.server)
        running = asyncio.create_task(supervisor.run())
        for stop in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(stop, lambda: running.cancelling() or running.cancel())
        with suppress(asyncio.CancelledError):
            await running
