"""`cics release`."""

import asyncio
import time
from contextlib import suppress
from typing import Annotated

import typer

from cics_engine.errors import InputError
from cics_engine.spec.fields import parse_duration
from cics_operator.cli.options import KubeContext, with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.lease import Lease
from cics_operator.enforcers.limits import Lifted
from cics_operator.enforcers.registry import expired_at, lift, unblock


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

    async def session(api: Api, own_namespace: str) -> Lifted:
        await _wait_for_operator(Lease(api, namespace or own_namespace, "", system_clock), wait_s)
        lifted = await lift(api, expired_at(system_clock()) if expired else lambda *_: True)
        await unblock(api, lifted)
        return lifted

    lifted = with_cluster(session, context)
    for name in sorted(lifted.names):
        typer.echo(f"Lifted {name}")
    if lifted.errors:
        typer.echo(f"cics: some limits may remain: {lifted.errors[0]}", err=True)
        raise typer.Exit(1)
    if not lifted.names:
        typer.echo("No limit has expired" if expired else "There is no limit to lift")


async def _wait_for_operator(lease: Lease, wait_s: float) -> None:
    deadline = time.monotonic() + wait_s
    while time.monotonic() < deadline:
        with suppress(ApiError):
            if await lease.is_free():
                return
        await asyncio.sleep(1)
