"""The commented manifests that `cics init` prints. Pure."""

import json
import re
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import StrEnum

from cics_engine.errors import InputError
from cics_operator.init.gpu_pools import GpuPool
from cics_operator.init.location import Location, Source, source_for
from cics_operator.init.survey import FLEXIBLE_LABEL, Survey

_MAIN = "batch"
# It leaves room for what the operator puts around a name, in labels and in the names of its objects.
_LONGEST_NAME = 40
_MOST_QUEUES = 256
_WIDTH = 110
_PLAIN = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)[A-Za-z][-\w./]*")


class Enforcer(StrEnum):
    KUEUE = "kueue"
    GATE = "gate"
    QUOTA = "quota"


@dataclass(frozen=True)
class Proposal:
    location: Location
    enforcer: Enforcer | None
    """None leaves the choice to us."""
    namespaces: Mapping[str, Collection[str]]
    """Those to select, each with the reasons."""
    operator_namespace: str


def shapings_of(survey: Survey) -> dict[str, GpuPool | None]:
    """By name, the ClusterShaping of the cores and that of each pool of GPUs."""
    named: dict[str, GpuPool | None] = {_MAIN: None}
    for pool in survey.gpu_pools:
        words = pool.label[1] if pool.label else pool.resource.partition(".")[0]
        stem = re.sub(r"[^a-z0-9]+", "-", words.lower()).strip("-")
        name = stem = (stem if "gpu" in stem else f"gpu-{stem}")[:_LONGEST_NAME].strip("-")
        number = 1
        while name in named:
            number += 1
            name = f"{stem}-{number}"
        named[name] = pool
    return named


def manifests_of(survey: Survey, proposal: Proposal) -> str:
    if proposal.enforcer is Enforcer.KUEUE and not survey.cluster_queues:
        raise InputError("--enforcer", "the cluster has no ClusterQueue of Kueue's v1beta2 API")
    source, pools = source_for(proposal.location.grid), shapings_of(survey)
    enforcers = {name: _enforcer_for(survey, pool, proposal.enforcer) for name, pool in pools.items()}
    lines = _steps(proposal, source, needs_gates=Enforcer.GATE in enforcers.values())
    for name, pool in pools.items():
        spec = [
            "mode: Observe  # Plans and reports, and holds nothing until this is Enforce.",
            *_pool(pool),
            *_flexible(proposal.namespaces),
            *_enforcement(survey, pool, enforcers[name]),
            *_grid(proposal.location, source),
        ]
        lines += ["---", "apiVersion: cics.dev/v1alpha1", "kind: ClusterShaping", f"metadata: {_flow({'name': name})}"]
        lines += ["spec:", *(f"  {line}" for line in spec)]
    return "\n".join(lines)


def _enforcer_for(survey: Survey, pool: GpuPool | None, asked: Enforcer | None) -> Enforcer:
    """The one asked for, or else the best: Kueue where it queues this resource, and then gates."""
    if asked in (Enforcer.GATE, Enforcer.QUOTA):
        return asked
    if _queues_of(survey, pool):
        return Enforcer.KUEUE
    return Enforcer.GATE if survey.serves_gate_policy else Enforcer.QUOTA


def _queues_of(survey: Survey, pool: GpuPool | None) -> list[str]:
    counted = {pool.resource, *pool.equivalents} if pool else {"cpu"}
    return sorted(name for name, covered in survey.cluster_queues.items() if covered & counted)


def _steps(proposal: Proposal, source: Source, *, needs_gates: bool) -> list[str]:
    """The commands that lead from the file to a backtest and to an observing operator."""
    home, key = proposal.operator_namespace, source.key
    values = "--set image.repository=$REPOSITORY"
    values += " --set schedulingGates.enabled=true" if needs_gates else ""
    lines = ["Save this as shaping.yaml."]
    if key:
        lines += [f"The carbon source needs a free key, from {key.where_to_get}", "  export CICS_CARBON_TOKEN=KEY"]
    lines += [
        "To see what it would have saved, run this and then the command that it prints:",
        f"  cics export --prometheus http://localhost:9090 -f shaping.yaml --name {_MAIN} --out export",
        "To observe:",
        f"  helm install cics charts/cics -n {home} --create-namespace {values} --wait",
    ]
    if key:
        lines += [f"  kubectl create secret generic {key.secret} -n {home} --from-literal={key.key}=$CICS_CARBON_TOKEN"]
    return [f"# {line}" for line in (*lines, "  kubectl apply -f shaping.yaml")]


def _pool(pool: GpuPool | None) -> list[str]:
    if pool is None:
        return []
    lines = [f"resource: {_flow(pool.resource)}"]
    if pool.label:
        lines += _comment("Only pods whose own nodeSelector or affinity keeps them to these nodes are held.")
        lines += [f"nodeSelector: {_flow({'matchLabels': dict([pool.label])})}"]
    if pool.equivalents:
        lines += [
            *_comment("How many GPUs a slice or a claimed device counts as."),
            f"equivalents: {_flow(pool.equivalents)}",
        ]
    return lines


def _flexible(namespaces: Mapping[str, Collection[str]]) -> list[str]:
    if not namespaces:
        advice = f"No batch work was seen. Label its namespaces {FLEXIBLE_LABEL}=true, or pass --batch-namespace."
        selector = _flow({"matchLabels": {FLEXIBLE_LABEL: "true"}})
        return [*_comment(advice), "flexible:", f"  namespaceSelector: {selector}"]
    return [
        *_comment("The namespaces that run batch work. Take out any whose work cannot wait."),
        "flexible:",
        "  namespaceSelector:",
        "    matchExpressions:",
        "      - key: kubernetes.io/metadata.name",
        "        operator: In",
        "        values:",
        *(f"          - {_flow(name)}  # {', '.join(sorted(signs))}" for name, signs in sorted(namespaces.items())),
    ]


def _enforcement(survey: Survey, pool: GpuPool | None, enforcer: Enforcer) -> list[str]:
    if enforcer is Enforcer.KUEUE:
        queues = _queues_of(survey, pool)
        why = "Kueue holds each Workload. Work in no queue is not held, for which there is --enforcer gate or quota."
        why += f" These are the first {_MOST_QUEUES} queues." if len(queues) > _MOST_QUEUES else ""
        return [*_comment(why), f"kueue: {_flow({'clusterQueues': queues[:_MOST_QUEUES]})}"]
    is_unqueued = survey.cluster_queues and not _queues_of(survey, pool)
    unqueued = (
        _comment("No ClusterQueue has a quota for this resource, so Kueue cannot hold it.") if is_unqueued else []
    )
    if enforcer is Enforcer.GATE:
        why = "Gates hold each pod by itself. They need the chart's schedulingGates.enabled"
        why += "." if survey.serves_gate_policy else ", and on this cluster Kyverno or another policy engine."
        return [*unqueued, *_comment(why), "enforcement: SchedulingGate"]
    why = "A quota suits only Jobs, so run `cics check` before you enforce."
    why += "" if survey.serves_gate_policy else " Gates hold fewer jobs, and need Kubernetes 1.36 or Kyverno."
    return [*unqueued, *_comment(why), "enforcement: Quota"]


def _grid(location: Location, source: Source) -> list[str]:
    where = f"The grid is {location.grid}."
    if region := location.region:
        where = f"{region.cloud} {region.name} is in {region.place.town}, on the grid {location.grid}."
        if other := region.place.other_grid:
            where += f" Your site may be on {other} instead: if so, pass --grid {other}."
    ((kind, fields),) = source.carbon.items()
    lines = [*_comment(where), *_comment(source.why), "carbon:", f"  {kind}: {_flow(fields)}"]
    return [*lines, f"timeZone: {_flow(location.time_zone)}"]


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, _WIDTH, break_on_hyphens=False)]


def _flow(value: object) -> str:
    """YAML on one line. PyYAML leaves `y` and `1e3` without quotes, which kubectl takes for a truth and a number."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    return value if isinstance(value, str) and _PLAIN.fullmatch(value) else json.dumps(value)
