"""`cics report`."""

from datetime import UTC, datetime
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import typer

from cics_engine._accounts.statement import Statement
from cics_engine.errors import InputError
from cics_engine.files.history import read_history
from cics_engine.model.history import History
from cics_engine.model.snapshot import Cause
from cics_engine.report.page import cluster_page
from cics_engine.savings.ledger import Ledger
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cli.options import KubeContext, OperatorNamespace, with_cluster
from cics_operator.cli.outputs import write_files
from cics_operator.cli.power_limits import Limit, limits_on, outcomes_of
from cics_operator.cli.statement import of_month, statements_in
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.resources import Shaping, find_shapings, read_power_limits
from cics_operator.cluster.store import owner_name
from cics_operator.controller.records import Records, Stored
from cics_operator.controller.statements import statement_maps
from cics_operator.enforcers.registry import enforcer_for
from cics_operator.observe.gpu_watts import with_watts
from cics_operator.sources.config_maps import HeldFile

Value = TypeVar("Value")


class _Stored(NamedTuple):
    name: str
    spec: ShapingSpec
    ledger: Ledger
    history: History
    statements: list[Statement]
    power_limits: list[Limit]
    at: datetime


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: the only one.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the page.")] = Path("report.html"),
    month: Annotated[str | None, typer.Option(metavar="YYYY-MM", help="The statement's. Default: the latest.")] = None,
    namespace: OperatorNamespace = None,
    context: KubeContext = None,
) -> None:
    """Write the report page for a live cluster, from what the operator has stored."""

    async def gather(api: Api, own_namespace: str) -> _Stored:
        shaping = _only(await find_shapings(api, name))
        source, spec = f"ClusterShaping {shaping.name}", shaping.spec
        if isinstance(spec, Cause):
            raise InputError(source, spec.message)
        home = namespace or shaping.home or own_namespace
        records = Records(api, home, shaping)
        ledger = await _peek(records.ledger, f"The stored ledger of {source}")
        if ledger.since_s is None:
            raise InputError(source, f"nothing is stored for it in namespace {home}. Is the operator running?")
        samples = (await _peek(records.state, f"The stored state of {source}")).state.samples
        backfill = (await _peek(records.sources, f"The stored sources of {source}")).backfill
        history = samples.history.filled_from(backfill.history).filled_from(await _history_file(api, home, spec))
        spec = with_watts(spec, (await _peek(records.memory, f"The stored delays of {source}")).gpu_watts)
        statements = await _statements(api, home, shaping.name)
        stored_at = datetime.fromtimestamp(max(samples.read_s, ledger.since_s), UTC)
        power_limits = limits_on(shaping.name, await read_power_limits(api))
        return _Stored(shaping.name, spec, ledger, history, statements, power_limits, stored_at)

    stored = with_cluster(gather, context)
    latest = [statement for statement in stored.statements if statement.passed_hours >= 0][-1:]
    page = cluster_page(
        stored.spec,
        stored.ledger,
        stored.history,
        stored.at,
        title=stored.name,
        ordered=enforcer_for(stored.spec).ordered,
        statements=latest if month is None else of_month(stored.statements, month),
        power_limits=outcomes_of(stored.power_limits),
    )
    write_files({out: page})
    typer.echo(f"Wrote {out}")


def _only(shapings: list[Shaping]) -> Shaping:
    if len(shapings) > 1:
        raise InputError("NAME", f"is required, as there are several: {', '.join(s.name for s in shapings)}")
    return shapings[0]


async def _statements(api: Api, home: str, name: str) -> list[Statement]:
    """The rest of the page needs only the right to get ConfigMaps, so it is written without that to list them."""
    try:
        maps = await statement_maps(api, home)
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        typer.echo(f"cics: note: the statement is left out: {error}", err=True)
        return []
    return statements_in(api, [item for item in maps if owner_name(item) == name], living={name})


async def _peek(stored: Stored[Value], source: str) -> Value:
    try:
        return await stored.store.peek()
    except ValueError as error:
        raise InputError(source, str(error)) from None


async def _history_file(api: Api, home: str, spec: ShapingSpec) -> History:
    """As for the operator, a file that cannot be read only leaves less history."""
    if not (spec.history and spec.history.config_map):
        return History()
    file = HeldFile(Inputs(api, home, lambda: None), spec.history.config_map, read_history)
    await file.refresh()
    return file.value or History()
