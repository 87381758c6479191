"""`cics release`."""

import asyncio
import time
from contextlib import suppress
from typing import Annotated

import typer

from cics_engine.errors import InputError
from cics_engine.spec.fields import parse_duration
from cics_operator.apply.release import Released, expired_at, release
from cics_operator.cli.session import KubeContext, with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.lease import Lease


def command(
    expired: Annotated[bool, typer.Option("--expired", help="Lift only limits that no operator has renewed.")] = False,
    wait: Annotated[
        str | None, typer.Option(metavar="DURATION", help="First wait up to this long for the operator to stop.")
    ] = None,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", help="The operator's, for --wait.")] = None,
    context: KubeContext = None,
) -> None:
    """Lift our limits without the operator. One that still runs puts them back: pause it instead."""
    try:
        wait_s = parse_duration(wait).total_seconds() if wait else 0.0
    except ValueError as error:
        raise InputError("--wait", str(error)) from None

    async def lift(api: Api, own_namespace: str) -> Released:
        await _wait_for_operator(Lease(api, namespace or own_namespace, "", system_clock), wait_s)
        return await release(api, expired_at(system_clock()) if expired else lambda *_: True)

    released = with_cluster(lift, context)
    for name in sorted(released.lifted):
        typer.echo(f"Lifted {name}")
    if released.errors:
        typer.echo(f"cics: some limits may remain: {released.errors[0]}", err=True)
        raise typer.Exit(1)
    if not released.lifted:
        typer.echo("No limit has expired" if expired else "There is no limit to lift")


async def _wait_for_operator(lease: Lease, wait_s: float) -> None:
    deadline = time.monotonic() + wait_s
    while time.monotonic() < deadline:
        with suppress(ApiError):
            if await lease.is_free():
                return
        await asyncio.sleep(1)
