"""`cics check`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cics_engine.errors import InputError
from cics_engine.files.manifests import load_yaml
from cics_engine.model.hours import rfc3339
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cli.session import with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.inventory import ClusterView, Inventory
from cics_operator.cluster.resources import SHAPINGS, Shaping, find_shapings, seniority
from cics_operator.observe.scope import Peer, Scope, scope_of


class Output(StrEnum):
    TEXT = "text"
    JSON = "json"


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: all.")] = None,
    file: Annotated[Path | None, typer.Option("--file", "-f", help="Check a manifest before applying it.")] = None,
    namespace: Annotated[str | None, typer.Option(help="The operator's namespace. Default: from the status.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o")] = Output.TEXT,
) -> None:
    """Say what would go wrong if a ClusterShaping were enforced. Exits 1 if anything would."""
    drafts = _drafts(file, name) if file else None

    async def check(api: Api, own_namespace: str) -> dict[str, Scope]:
        applied = {shaping.name: shaping for shaping in map(Shaping, await api.items(SHAPINGS))}
        known = (shaping.status.get("operatorNamespace") for shaping in applied.values())
        home = namespace or next(filter(None, known), own_namespace)
        inventories: dict[object, Inventory] = {}
        scopes = {}
        for shaping in drafts or await find_shapings(api, name):
            spec = shaping.spec
            if isinstance(spec, Cause):
                raise InputError(str(file or f"ClusterShaping {shaping.name}"), spec.message)
            if spec.cluster not in inventories:
                inventories[spec.cluster] = await _inventory(api, spec, home)
            age = seniority(applied.get(shaping.name, shaping).item)
            peers = [
                Peer(other.name, other.spec, seniority(other.item) < age)
                for other in applied.values()
                if other.name != shaping.name
                and isinstance(other.spec, ShapingSpec)
                and other.spec.cluster == spec.cluster
            ]
            scopes[shaping.name] = scope_of(shaping.name, spec, inventories[spec.cluster], peers, home)
        return scopes

    scopes = with_cluster(check)
    typer.echo(_as_json(scopes) if output is Output.JSON else _as_text(scopes))
    raise typer.Exit(int(any(scope.findings for scope in scopes.values())))


def _drafts(file: Path, name: str | None) -> list[Shaping]:
    created = {"creationTimestamp": rfc3339(system_clock())}
    drafts = [
        Shaping(document | {"metadata": {"name": file.stem} | (document.get("metadata") or {}) | created})
        for document in load_yaml(file)
        if isinstance(document, dict) and document.get("kind") == "ClusterShaping"
    ]
    if not (drafts := [draft for draft in drafts if name in (None, draft.name)]):
        raise InputError(str(file), f"it holds no ClusterShaping {name or ''}".strip())
    return drafts


async def _inventory(api: Api, spec: ShapingSpec, home: str) -> Inventory:
    if spec.cluster is None:
        return await ClusterView(api).load()
    kubeconfig = await Inputs(api, home, lambda: None).kubeconfig(spec.cluster.kubeconfig_secret)
    async with Api(remote_credentials(*kubeconfig)) as remote:
        return await ClusterView(remote).load()


def _as_json(scopes: dict[str, Scope]) -> str:
    shapings = [
        {"name": name, "shaped": scope.tenants, "findings": [finding._asdict() for finding in scope.findings]}
        for name, scope in scopes.items()
    ]
    return json.dumps(shapings, indent=2)


def _as_text(scopes: dict[str, Scope]) -> str:
    lines = []
    for name, scope in scopes.items():
        lines.append(
            f"{name}: {len(scope.tenants)} namespaces or queues would be shaped, {len(scope.findings)} findings"
        )
        for finding in scope.findings:
            effect = f" ({finding.tenant} is left unshaped)" if finding.blocks else ""
            lines += ["", f"  {finding.reason}{effect}", f"    {finding.problem}.", f"    Fix: {finding.remedy}."]
    return "\n".join(lines)
