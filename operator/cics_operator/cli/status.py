"""`cics status`."""

import json
from typing import Annotated

import typer
from rich.console import Console

from cics_operator.cli.options import KubeContext, Output, with_cluster
from cics_operator.cli.power_limits import limits_on, without_target
from cics_operator.cli.status_view import status_view
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.lease import deserted_among
from cics_operator.cluster.resources import Shaping, find_shapings, homes_of, read_power_limits


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: all.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Output.TEXT,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", help="Show only this one's work.")] = None,
    context: KubeContext = None,
) -> None:
    """Show the curve beside grid carbon, who waits and until when, what was saved, and what power could be shed."""

    async def read(api: Api, _: str) -> tuple[list[Shaping], set[str], list[Json]]:
        found = await find_shapings(api, name)
        return found, await deserted_among(api, homes_of(found), system_clock), await read_power_limits(api)

    shapings, deserted, power_limits = with_cluster(read, context)
    for warning in without_target(power_limits):
        typer.echo(f"cics: note: {warning}", err=True)
    if namespace:
        shapings = [_narrowed(shaping, namespace) for shaping in shapings]
    is_stale = {shaping.name: shaping.home in deserted for shaping in shapings}
    if output is Output.JSON:
        statuses = [{"name": each.name, **each.status, "stale": is_stale[each.name]} for each in shapings]
        typer.echo(json.dumps(statuses, indent=2))
        return
    console = Console()
    for index, shaping in enumerate(shapings):
        if index:
            console.print()
        limits = limits_on(shaping.name, power_limits)
        console.print(status_view(shaping, system_clock(), is_stale=is_stale[shaping.name], limits=limits))


def _narrowed(shaping: Shaping, namespace: str) -> Shaping:
    """With only that namespace's tenant. The operator's own, which other commands take as `-n`, leaves it whole."""
    if namespace == shaping.home:
        return shaping
    tenants = [tenant for tenant in shaping.status.get("tenants") or () if tenant["name"] == namespace]
    if not tenants:
        typer.echo(f"cics: note: the status of {shaping.name} lists no work of {namespace}", err=True)
    # Both of these name the work of any team.
    others = {name: part for name, part in shaping.status.items() if name not in ("passing", "small")}
    return Shaping(shaping.item | {"status": others | {"tenants": tenants}})
