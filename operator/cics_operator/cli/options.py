"""The options that several commands take, and the connection of those that talk to a cluster once."""

import asyncio
from collections.abc import Awaitable, Callable
from enum import StrEnum
from typing import Annotated, TypeVar

import typer

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.credentials import own_credentials

Result = TypeVar("Result")
KubeContext = Annotated[str | None, typer.Option(help="The kubeconfig's context. Default: the current one.")]
OperatorNamespace = Annotated[str | None, typer.Option("--namespace", "-n", help="The operator's. Default: as found.")]


class Output(StrEnum):
    TEXT = "text"
    JSON = "json"


def with_cluster(work: Callable[[Api, str], Awaitable[Result]], context: str | None = None) -> Result:
    """Calls `work` with the API and the credentials' namespace. A failing cluster gives one line and exit code 1."""
    credentials = own_credentials(context)

    async def session() -> Result:
        async with Api(credentials) as api:
            return await work(api, credentials.namespace)

    try:
        return asyncio.run(session())
    except ApiError as error:
        typer.echo(f"cics: {error}", err=True)
        raise typer.Exit(1) from None
