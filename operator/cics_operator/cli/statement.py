"""`cics statement`."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from enum import StrEnum
from http import HTTPStatus
from typing import Annotated

import typer

from cics_engine._accounts.statement import Statement
from cics_engine.errors import InputError
from cics_engine.savings._bookkeeping import Part
from cics_operator.cli.options import KubeContext, OperatorNamespace, with_cluster
from cics_operator.cli.statement_output import statement_csv, statement_json, statement_text
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.resources import SHAPINGS, Shaping, homes_of
from cics_operator.cluster.store import owner_name
from cics_operator.controller.statements import statement_maps, statements_of, store_of


class Format(StrEnum):
    TEXT = "text"
    CSV = "csv"
    JSON = "json"


_MONTH = re.compile(r"[0-9]{4}-(0[1-9]|1[0-2])")
_WRITERS = {Format.TEXT: statement_text, Format.CSV: statement_csv, Format.JSON: statement_json}


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping, also a deleted one. Default: all.")] = None,
    month: Annotated[str | None, typer.Option(metavar="YYYY-MM", help="Default: every month.")] = None,
    output: Annotated[Format, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Format.TEXT,
    namespace: OperatorNamespace = None,
    context: KubeContext = None,
) -> None:
    """Show each tenant's energy, carbon and cost by month, and what shaping saved."""

    async def read(api: Api, own_namespace: str) -> list[Statement]:
        shapings = [Shaping(item) for item in await api.items(SHAPINGS)]
        home = namespace or await _home(api, shapings, name) or own_namespace
        maps = await statement_maps(api, home)
        if not maps:
            raise InputError(f"Namespace {home}", "holds no statement. Is the operator running there? If not, give -n")
        known = sorted({owner_name(item) for item in maps})
        if name and name not in known:
            raise InputError(f"ClusterShaping {name}", f"has no statement; there are some for: {', '.join(known)}")
        chosen = [item for item in maps if name in (None, owner_name(item))]
        return statements_in(api, chosen, living={shaping.name for shaping in shapings})

    statements = with_cluster(read, context)
    typer.echo(_WRITERS[output](statements if month is None else of_month(statements, month)), nl=False)


def statements_in(api: Api, maps: Sequence[Json], living: Collection[str]) -> list[Statement]:
    """What these ConfigMaps hold, by month and then by ClusterShaping. One that is damaged is named and left out."""
    parts = defaultdict[str, list[Part]](list)
    for item in sorted(maps, key=lambda item: int(item["metadata"]["resourceVersion"])):
        shaping, metadata = owner_name(item), item["metadata"]
        try:
            part = store_of(api, metadata["namespace"], shaping).decode(item)
            parts[shaping].append(part)
        except ValueError as error:
            typer.echo(f"cics: note: ConfigMap {metadata['name']} is left out, since {error}", err=True)
    now_s = system_clock().timestamp()
    statements = [
        statement
        for shaping, own in parts.items()
        for statement in statements_of(shaping, own, until_s=None if shaping in living else max(now_s, own[-1].until_s))
    ]
    return sorted(statements, key=lambda statement: (statement.account.month.name, statement.shaping))


def of_month(statements: Sequence[Statement], month: str) -> list[Statement]:
    """Those of one month. Finding none is bad input."""
    chosen = [statement for statement in statements if statement.account.month.name == month]
    if not chosen:
        known = ", ".join(sorted({statement.account.month.name for statement in statements})) or "none yet"
        fault = "has no statement" if _MONTH.fullmatch(month) else "is not a month like 2026-11"
        raise InputError("--month", f"{month!r} {fault}; the known months are: {known}")
    return chosen


async def _home(api: Api, shapings: Sequence[Shaping], name: str | None) -> str | None:
    """The operator's namespace: as a status names it or, once all ClusterShapings are gone, where statements are."""
    homes = homes_of(shapings)
    if not homes:
        try:
            maps = await statement_maps(api, namespace=None)
            homes = {item["metadata"]["namespace"] for item in maps if name in (None, owner_name(item))}
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN:
                raise
    if len(homes) > 1:
        raise InputError("--namespace", f"is required, as statements may be in several: {', '.join(sorted(homes))}")
    return next(iter(homes), None)
