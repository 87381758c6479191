"""`cics check`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from cics_engine.errors import InputError
from cics_engine.files.manifests import load_yaml
from cics_engine.model.hours import rfc3339
from cics_engine.model.snapshot import Cause
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cli.options import KubeContext, OperatorNamespace, Output, with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api
from cics_operator.cluster.credentials import remote_credentials
from cics_operator.cluster.fields import brief
from cics_operator.cluster.inputs import Inputs
from cics_operator.cluster.owners import MOST_OWNERS
from cics_operator.cluster.resources import SHAPINGS, Shaping, find_shapings, seniority
from cics_operator.cluster.view import ClusterView
from cics_operator.controller.memory import Memory
from cics_operator.controller.observation import Observation, observe
from cics_operator.controller.subject import Peer, Subject
from cics_operator.enforcers.registry import KINDS, enforcer_for
from cics_operator.multikueue import objects as multikueue
from cics_operator.multikueue.worker import WorkerObserver
from cics_operator.observe.findings import Finding, one_each
from cics_operator.observe.passing import OPT_IN, Creator, by_creator
from cics_operator.observe.selection import cluster_notes

_OWNERS_S = 60.0
_UNTRIED = "No operator has tried its carbon source. Apply it with mode: Observe, and check again."


class _Result(NamedTuple):
    shaped: tuple[str, ...]
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]
    """What to know before enforcing, though nothing is wrong yet."""
    passing: list[Creator]


def command(
    name: Annotated[str | None, typer.Argument(help="A ClusterShaping. Default: all.")] = None,
    file: Annotated[Path | None, typer.Option("--file", "-f", help="Check a manifest before applying it.")] = None,
    namespace: OperatorNamespace = None,
    output: Annotated[Output, typer.Option("--output", "-o")] = Output.TEXT,
    context: KubeContext = None,
) -> None:
    """Say what would go wrong if a ClusterShaping were enforced. Exits 1 if anything would."""
    drafts = _drafts(file, name) if file else None

    async def check(api: Api, own_namespace: str) -> dict[str, _Result]:
        applied = {shaping.name: shaping for shaping in map(Shaping, await api.items(SHAPINGS))}
        known = (shaping.home for shaping in applied.values())
        home = namespace or next(filter(None, known), own_namespace)
        local, results = ClusterView(api, (*KINDS, *multikueue.KINDS)), {}
        for shaping in drafts or await find_shapings(api, name):
            spec = shaping.spec
            if isinstance(spec, Cause):
                raise InputError(str(file or f"ClusterShaping {shaping.name}"), spec.message)
            age = seniority(applied.get(shaping.name, shaping).item)
            others = ((o, o.spec) for o in applied.values() if isinstance(o.spec, ShapingSpec))
            alike = ((o, theirs) for o, theirs in others if o.name != shaping.name and theirs.cluster == spec.cluster)
            peers = [Peer(other.name, theirs, seniority(other.item) < age) for other, theirs in alike]
            if spec.cluster is None:
                results[shaping.name] = await _check(local, local, shaping, spec, peers, home)
                continue
            kubeconfig = await Inputs(api, home, lambda: None).kubeconfig(spec.cluster.kubeconfig_secret)
            async with Api(remote_credentials(*kubeconfig)) as remote:
                results[shaping.name] = await _check(ClusterView(remote, KINDS), local, shaping, spec, peers, home)
        return results

    results = with_cluster(check, context)
    typer.echo(_as_json(results) if output is Output.JSON else _as_text(results))
    raise typer.Exit(int(any(result.findings for result in results.values())))


def _drafts(file: Path, name: str | None) -> list[Shaping]:
    created = {"creationTimestamp": rfc3339(system_clock())}
    found = (each for each in load_yaml(file) if isinstance(each, dict) and each.get("kind") == "ClusterShaping")
    named = (each | {"metadata": {"name": file.stem} | (each.get("metadata") or {}) | created} for each in found)
    drafts = [Shaping(each | {"status": None}) for each in named]
    if not (drafts := [draft for draft in drafts if name in (None, draft.name)]):
        raise InputError(str(file), f"it holds no ClusterShaping {name or ''}".strip())
    return drafts


async def _check(
    view: ClusterView, local: ClusterView, shaping: Shaping, spec: ShapingSpec, peers: list[Peer], home: str
) -> _Result:
    inventory = await view.load() if view.unread() else view.inventory
    if spec.multi_kueue and local.unread():
        await local.load()
    observer = WorkerObserver(local.inventory) if spec.multi_kueue else enforcer_for(spec)
    observation = await _observe(view, Subject(shaping.name, spec, observer, inventory, home, peers))
    unread = (
        Finding("KindUnreadable", "", f"Cannot read {mirror.kind.plural} ({brief(mirror.error)})", "repair that API")
        for mirror in {*view.unread(observer.kinds(spec)), *local.unread(multikueue.READS if spec.multi_kueue else ())}
        if mirror.error
    )
    refused, notes = await observer.preflight(view.api, observation.scope)
    passing = by_creator(observation.work.strangers)
    notes = [*([] if shaping.status else [_UNTRIED]), *cluster_notes(observation.scope), *notes]
    notes += [_passing_note(passing, spec.resource)] if passing else []
    findings = one_each((*observation.findings, *unread, *refused, *_reported(shaping)))
    return _Result(observation.scope.tenants, findings, tuple(notes), passing)


async def _observe(view: ClusterView, subject: Subject) -> Observation:
    """With the owners of its work, each of which may name a further one."""
    observation = observe(subject, Memory(), system_clock())
    for _ in range(MOST_OWNERS):
        if not await view.owners.load(observation.lineages.wanted, _OWNERS_S):
            break
        observation = observe(subject._replace(inventory=view.inventory), Memory(), system_clock())
    return observation


def _passing_note(creators: list[Creator], resource: str) -> str:
    pods, amount = sum(each.pods for each in creators), sum(each.amount for each in creators)
    lines = [f"{pods} pods with {amount:g} {resource} are not held, because no integration knows their creator:"]
    lines += [f"  {c.name}: {c.pods} with {c.amount:g} {resource}, in {', '.join(c.namespaces)}" for c in creators]
    return "\n  ".join(["".join(filter(str.isprintable, line)) for line in lines] + [f"If some can wait, {OPT_IN}."])


def _reported(shaping: Shaping) -> Iterator[Finding]:
    """What only the operator can know, such as a key that its carbon provider rejects."""
    for condition in shaping.status.get("conditions") or ():
        kind, holds, reason = condition["type"], condition["status"] == "True", condition["reason"]
        if (kind, holds) in (("Ready", False), ("Degraded", True)) or reason in ("GuardUnknown", "UnreadablePause"):
            yield Finding(reason, "", f"The operator reports: {brief(condition['message'])}", "see cics status")


def _as_json(results: dict[str, _Result]) -> str:
    shapings = [
        {
            "name": name,
            "shaped": result.shaped,
            "findings": [_fields(finding) for finding in result.findings],
            "notes": result.notes,
            "passing": [creator._asdict() for creator in result.passing],
        }
        for name, result in results.items()
    ]
    return json.dumps(shapings, indent=2)


def _fields(finding: Finding) -> dict[str, object]:
    return {name: value for name, value in finding._asdict().items() if name != "lingers"}


def _as_text(results: dict[str, _Result]) -> str:
    lines = []
    for name, (shaped, findings, notes, _) in results.items():
        lines.append(f"{name}: {len(shaped)} namespaces or queues would be shaped, {len(findings)} findings")
        for finding in findings:
            effect = f" ({finding.tenant} is left unshaped)" if finding.blocks else ""
            lines += ["", f"  {finding.reason}{effect}", f"    {finding.problem}.", f"    Fix: {finding.remedy}."]
        for note in notes:
            lines += ["", f"  Note: {note}"]
    return "\n".join(lines)
