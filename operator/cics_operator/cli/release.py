"""`cics release`."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from http import HTTPStatus
from typing import Annotated

import typer

from cics_engine.errors import InputError
from cics_engine.spec.fields import parse_duration
from cics_operator.cli.options import KubeContext, with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.lease import Lease
from cics_operator.enforcers.lifting import expired_at, lift
from cics_operator.enforcers.writing import Chooser, Lifted
from cics_operator.multikueue.fallback import nominate_unanswered
from cics_operator.reporting.desertion import report_desertion

# Helm gives the uninstall's hook five minutes, of which the operator may take one to stop.
_LONGEST_STOP_S, _STATUSES_S = 210.0, 20.0
# The release job may come by during a failover or a restart, which should not show in any status.
_HANDOVER_S = 60.0


def command(
    expired: Annotated[bool, typer.Option("--expired", help="Lift only limits that no operator has renewed.")] = False,
    wait: Annotated[
        str | None, typer.Option(metavar="DURATION", help="First wait up to this long for the operator to stop.")
    ] = None,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", help="The operator's, for --wait.")] = None,
    refused_code: Annotated[
        int,
        typer.Option(
            min=1, max=125, envvar="CICS_REFUSED_CODE", help="The exit code if every limit was tried, but some remain."
        ),
    ] = 1,
    context: KubeContext = None,
) -> None:
    """Lift our limits without the operator. One that still runs puts them back: pause it instead."""
    try:
        wait_s = parse_duration(wait).total_seconds() if wait else 0.0
    except ValueError as error:
        raise InputError("--wait", str(error)) from None

    async def session(api: Api, own_namespace: str) -> Lifted:
        await _wait_for_operator(Lease(api, namespace or own_namespace, "", system_clock), wait_s)
        choice = _Choice(expired_at(system_clock()) if expired else lambda *_: True)
        lifted = await lift(api, choice, system_clock)
        try:
            await nominate_unanswered(api, lifted)
        except ApiError as error:
            lifted.errors.append(error)
            lifted.is_cut_short = True
        # The release job comes again in a few minutes. Any other call may be the last.
        lifted = lifted if expired else await _once_stopped(api, choice, lifted)
        _print(lifted, nothing="No limit has expired" if expired else "There is no limit to lift")
        is_complete = not (lifted.errors or lifted.stopping)
        await _correct_statuses(
            api,
            is_lifted=lambda name: is_complete and name not in choice.spared,
            after_s=_HANDOVER_S if expired else 0.0,
        )
        return lifted

    lifted = with_cluster(session, context)
    if lifted.errors:
        raise typer.Exit(1 if lifted.is_cut_short else refused_code)


class _Choice:
    """A chooser of limits that remembers which ClusterShapings have one that it did not choose."""

    def __init__(self, is_chosen: Chooser) -> None:
        self._is_chosen = is_chosen
        self.spared: set[str] = set()

    def __call__(self, shaping: str, marks: Mapping[str, str]) -> bool:
        if self._is_chosen(shaping, marks):
            return True
        self.spared.add(shaping)
        return False


def _print(lifted: Lifted, *, nothing: str) -> None:
    for name in sorted(lifted.names):
        typer.echo(f"Lifted {name}")
    for name in lifted.stopping:
        typer.echo(f"Left {name} paused until its pods have stopped")
    if lifted.errors:
        typer.echo(f"cics: some limits may remain: {lifted.errors[0]}", err=True)
    elif not (lifted.names or lifted.stopping):
        typer.echo(nothing)


async def _correct_statuses(api: Api, *, is_lifted: Callable[[str], bool], after_s: float) -> None:
    """Says in our resources if no operator runs. It never fails the command, whose work is done by now."""
    problems: Sequence[object]
    try:
        async with asyncio.timeout(_STATUSES_S):
            problems = await report_desertion(api, is_lifted=is_lifted, after_s=after_s, clock=system_clock)
    except ApiError as error:
        # An account of an earlier version may not read them.
        problems = [] if error.status == HTTPStatus.FORBIDDEN else [error]
    except TimeoutError:
        problems = ["no answer in time"]
    if problems:
        typer.echo(f"cics: note: a status may be out of date: {problems[0]}", err=True)


async def _once_stopped(api: Api, chosen: Chooser, lifted: Lifted) -> Lifted:
    """Resumes the paused Jobs whose pods are stopping once they have stopped, or else when we can wait no longer."""
    deadline = time.monotonic() + _LONGEST_STOP_S
    while lifted.stopping:
        await asyncio.sleep(2)
        is_last = time.monotonic() > deadline
        again = await lift(api, chosen, (lambda: system_clock() + timedelta(days=1)) if is_last else system_clock)
        is_cut_short = lifted.is_cut_short or again.is_cut_short
        lifted = Lifted(lifted.names + again.names, lifted.errors + again.errors, again.stopping, is_cut_short)
    return lifted


async def _wait_for_operator(lease: Lease, wait_s: float) -> None:
    deadline = time.monotonic() + wait_s
    while time.monotonic() < deadline:
        with suppress(OSError):
            if await lease.is_free():
                return
        await asyncio.sleep(1)
