"""`cics status`."""

import json
from typing import Annotated

import typer
from rich.console import Console

from cics_operator.cli.check import Output
from cics_operator.cli.session import with_cluster
from cics_operator.cli.status_view import status_view
from cics_operator.clock import system_clock
from cics_operator.cluster.resources import find_shapings


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: all.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Output.TEXT,
) -> None:
    """Show the curve beside grid carbon, who waits and until when, and what was saved."""
    shapings = with_cluster(lambda api, _: find_shapings(api, name))
    if output is Output.JSON:
        typer.echo(json.dumps([{"name": shaping.name, **shaping.status} for shaping in shapings], indent=2))
        return
    console = Console()
    for index, shaping in enumerate(shapings):
        if index:
            console.print()
        console.print(status_view(shaping, system_clock()))
