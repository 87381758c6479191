"""`cics run`."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack
from enum import StrEnum
from typing import Annotated

import typer
from pythonjsonlogger.json import JsonFormatter

from cics_operator import handlers
from cics_operator.cli.heap import tune_heap
from cics_operator.clock import Clock, system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import own_credentials
from cics_operator.manager import Manager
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
        typer.Option("--allowed-host", metavar="HOST[:PORT]", help="Or *.DOMAIN. Specs may name no other."),
    ] = None,
) -> None:
    """Run the operator, in a cluster or from KUBECONFIG."""
    configure_logs(log_format, log_level)
    asyncio.run(operate(namespace, listen, system_clock, allowed_hosts or ()))


def configure_logs(log_format: LogFormat, level: LogLevel) -> None:
    fields = "%(asctime)s %(levelname)s %(name)s %(message)s"
    names = {"asctime": "time", "levelname": "level", "name": "logger"}
    handler = logging.StreamHandler()
    formatter = JsonFormatter(fields, rename_fields=names) if log_format == "json" else logging.Formatter(fields)
    formatter.datefmt = "%Y-%m-%dT%H:%M:%S%z"
    handler.setFormatter(formatter)
    # Libraries stay at warnings: kopf logs every event that it handles, and HTTP clients log their headers.
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, logging.getLevelNamesMapping()[level.name]))
    logging.getLogger("cics_operator").setLevel(level.name)
    logging.captureWarnings(True)


async def operate(namespace: str | None, listen: str | None, clock: Clock, allowed_hosts: Sequence[str] = ()) -> None:
    """Runs the operator until SIGTERM or SIGINT."""
    tune_heap()
    credentials = own_credentials()
    namespace, identity = namespace or credentials.namespace, f"{socket.gethostname()}_{secrets.token_hex(4)}"
    async with AsyncExitStack() as stack:
        manager = Manager(await stack.enter_async_context(Api(credentials)), namespace, identity, clock, allowed_hosts)
        if listen:
            server = serving(listen, Metrics(manager.state), liveness=manager.liveness, readiness=manager.readiness)
            await stack.enter_async_context(server)
        logger.info("Started in namespace %s of %s", namespace, credentials.server)
        await handlers.run(manager)
    if manager.failure:
        raise manager.failure
