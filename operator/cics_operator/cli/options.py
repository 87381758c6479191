"""The options that several commands take, and the connection of those that talk to a cluster once."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from enum import StrEnum
from typing import Annotated, TypeVar

import typer

from cics_engine.errors import InputError
from cics_engine.spec.fields import parse_duration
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


def file_option(text: str, *names: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(*names, metavar="FILE", help=text)
    return option


def seconds_of(flag: str, text: str) -> float:
    """The value of a flag that is a length of time, which may count days."""
    days, rest = re.findall(r"(?s)^(?:([0-9]{1,6}(?:\.[0-9]+)?)d)?(.*)", "0d" if text == "0" else text)[0]
    try:
        return float(days or 0) * 86400 + (parse_duration(rest).total_seconds() if rest or not days else 0.0)
    except ValueError:
        raise InputError(flag, f"{text!r} is not a length of time such as 35d or 12h") from None
