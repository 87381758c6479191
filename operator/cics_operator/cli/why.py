"""`cics why`."""

import json
from pathlib import Path
from typing import Annotated

import typer
from pydantic.alias_generators import to_camel

from cics_engine.errors import InputError
from cics_engine.files.manifests import load_yaml
from cics_engine.report.figures import mass, percent
from cics_operator.cli.options import KubeContext, Output, file_option, with_cluster
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, Json
from cics_operator.enforcers.holds import POWER_LIMIT, REFUSED, UNDECIDED, Explanation
from cics_operator.why import submitted, unsubmitted
from cics_operator.why.drafts import Draft, drafts_of

# Each may be in a namespace of its own, which costs some requests.
_MOST_DRAFTS = 100


def command(
    subject: Annotated[
        str | None, typer.Argument(metavar="[KIND/NAME]", help="Work in the cluster, such as job/report or wf/etl.")
    ] = None,
    file: Annotated[Path | None, file_option("A manifest of work that is not yet submitted.", "--file", "-f")] = None,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", help="Default: the context's.")] = None,
    output: Annotated[Output, typer.Option("--output", "-o", case_sensitive=False, help="The format.")] = Output.TEXT,
    context: KubeContext = None,
) -> None:
    """Say whether cics holds some work, or would, and why and until when."""
    if subject and not file:
        _about_submitted(subject, namespace, output, context)
    elif file and not subject:
        _about_file(file, namespace, output, context)
    else:
        raise InputError("cics why", "takes either KIND/NAME, such as job/report, or -f FILE")


def _about_submitted(subject: str, namespace: str | None, output: Output, context: str | None) -> None:
    spelled, _, name = subject.partition("/")
    kinds = submitted.kinds_named(spelled)
    if not (kinds and name):
        cause = "is not a pod, Job or Workload such as job/report, or of a kind that an integration knows"
        raise InputError(subject, cause)

    async def ask(api: Api, own_namespace: str) -> tuple[str, submitted.Answer]:
        home = namespace or own_namespace
        return home, await submitted.explain(api, kinds, home, name)

    home, (kind, answer, to_annotate) = with_cluster(ask, context)
    if output is Output.JSON:
        typer.echo(json.dumps(_fields(kind, home, name, answer), indent=2))
        return
    lines = _lines(f"{kind} {home}/{name} {'is' if answer.held else 'is not'}", answer)
    if answer.held and answer.reason not in (REFUSED, UNDECIDED):
        unless = ", unless `cics status` shows a firm limit" if answer.reason == POWER_LIMIT else ""
        lines.append(
            f"To start it now{unless}: kubectl annotate -n {home} {to_annotate} cics.dev/max-delay=0 --overwrite"
        )
    _print(lines)


def _about_file(file: Path, namespace: str | None, output: Output, context: str | None) -> None:
    documents = load_yaml(file)

    async def ask(api: Api, own_namespace: str) -> list[tuple[Draft, unsubmitted.Forecast]]:
        now_s = system_clock().timestamp()
        drafts = drafts_of(documents, str(file), namespace=namespace or own_namespace, now_s=now_s)
        if len(drafts) > _MOST_DRAFTS:
            raise InputError(str(file), f"it holds {len(drafts):,} pieces of work, and the most is {_MOST_DRAFTS}")
        if other := next((each.namespace for each in drafts if namespace not in (None, each.namespace)), None):
            raise InputError(str(file), f"it names namespace {other}, and -n names {namespace}")
        return [(draft, unsubmitted.forecast(draft, await unsubmitted.surroundings_of(api, draft))) for draft in drafts]

    forecasts = with_cluster(ask, context)
    if output is Output.JSON:
        answers = [
            _fields(draft.kind, draft.namespace, draft.name, forecast.explanation)
            | {"savedGrams": round(forecast.saved_grams, 3), "savedPct": round(forecast.saved_pct, 1)}
            for draft, forecast in forecasts
        ]
        typer.echo(json.dumps(answers if len(answers) > 1 else answers[0], indent=2))
        return
    lines: list[str] = []
    for draft, (answer, saved_grams, saved_pct, _) in forecasts:
        verb = "would be" if answer.held else "would not be"
        lines += ["", *_lines(f"{draft.kind} {draft.namespace}/{draft.name} {verb}", answer)]
        if saved_grams > 0:
            lines.append(f"It would save: {mass(saved_grams / 1000)} CO2e, {percent(saved_pct)} of its carbon")
    _print(lines[1:])


def _fields(kind: str, namespace: str, name: str, answer: Explanation) -> Json:
    told = {to_camel(field): value for field, value in answer._asdict().items()}
    return {"kind": kind, "namespace": namespace, "name": name} | told


def _lines(subject_and_verb: str, answer: Explanation) -> list[str]:
    by = f" by ClusterShaping {answer.shaping}" if answer.held and answer.shaping else ""
    lines = [f"{subject_and_verb} held{by} ({answer.reason}).", answer.message]
    if answer.planned_start or answer.latest_start:
        lines.append(f"Planned start: {answer.planned_start or 'unknown'}")
    lines += [f"Latest start:  {answer.latest_start}"] if answer.latest_start else []
    lines += [f"Cluster:       {answer.cluster}"] if answer.cluster else []
    return lines


def _print(lines: list[str]) -> None:
    typer.echo("\n".join("".join(filter(str.isprintable, line)) for line in lines))
