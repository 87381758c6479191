"""`cics status`."""

import json
from typing import Annotated

import typer
from rich.console import Console

from cics_operator.cli.options import KubeContext, Output, with_cluster
from cics_operator.cli.status_view import status_view
from cics_operator.clock import system_clock
from cics_operator.cluster.resources import Shaping, find_shapings


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: all.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Output.TEXT,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", help="Show only this one's work.")] = None,
    context: KubeContext = None,
) -> None:
    """Show the curve beside grid carbon, who waits and until when, and what was saved."""
    shapings = with_cluster(lambda api, _: find_shapings(api, name), context)
    if namespace:
        shapings = [_narrowed(shaping, namespace) for shaping in shapings]
    if output is Output.JSON:
        typer.echo(json.dumps([{"name": shaping.name, **shaping.status} for shaping in shapings], indent=2))
        return
    console = Console()
    for index, shaping in enumerate(shapings):
        if index:
            console.print()
        console.print(status_view(shaping, system_clock()))


def _narrowed(shaping: Shaping, namespace: str) -> Shaping:
    """With only that namespace's tenant. One that is not listed, such as the operator's, leaves the status whole."""
    tenants = [tenant for tenant in shaping.status.get("tenants") or () if tenant["name"] == namespace]
    if tenants:
        return Shaping(shaping.item | {"status": shaping.status | {"tenants": tenants}})
    if namespace != shaping.status.get("operatorNamespace"):
        typer.echo(f"cics: note: the status of {shaping.name} does not list {namespace}, so all is shown", err=True)
    return shaping
