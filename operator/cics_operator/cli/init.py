"""`cics init`."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import typer
from pydantic import TypeAdapter, ValidationError

from cics_engine.errors import InputError
from cics_engine.spec.fields import ObjectName, TimeZone
from cics_operator.cli.options import KubeContext, with_cluster
from cics_operator.cluster.namespace_index import is_system
from cics_operator.init.location import locate
from cics_operator.init.manifests import Enforcer, Proposal, manifests_of, shapings_of
from cics_operator.init.survey import FLEXIBLE_LABEL, Survey, survey_of


def command(
    region: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of AWS, Google Cloud or Azure. Default: the nodes'.")
    ] = None,
    grid: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="Such as DE, GB, PJM or Electricity Maps' JP-TK. Default: the region's."),
    ] = None,
    time_zone: Annotated[str | None, typer.Option(metavar="ZONE", help="Default: the region's.")] = None,
    enforcer: Annotated[
        Enforcer | None, typer.Option(case_sensitive=False, help="Default: the best that the cluster supports.")
    ] = None,
    batch_namespace: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Once for each. Default: those that run batch work.")
    ] = None,
    namespace: Annotated[str, typer.Option("--namespace", "-n", help="Where the operator is to run.")] = "cics-system",
    context: KubeContext = None,
) -> None:
    """Print ClusterShapings that fit this cluster, in Observe mode. It changes nothing."""
    asked = batch_namespace or []
    _check("--time-zone", TimeZone, [] if time_zone is None else [time_zone], "an IANA time zone such as Europe/Berlin")
    _check("--namespace", ObjectName, [namespace], "a namespace's name")
    _check("--batch-namespace", ObjectName, asked, "a namespace's name; give the flag once for each")
    if reserved := [name for name in asked if is_system(name) or name == namespace]:
        raise InputError("--batch-namespace", f"{reserved[0]} is the system's or the operator's, and is never shaped")

    survey = with_cluster(lambda api, _: survey_of(api, namespace), context)
    proposal = Proposal(
        location=locate(survey.whereabouts, region=region, grid=grid, time_zone=time_zone),
        enforcer=enforcer,
        namespaces={name: ["--batch-namespace"] for name in asked} or survey.batch,
        operator_namespace=namespace,
    )
    typer.echo(manifests_of(survey, proposal))
    for note in _notes(survey, proposal):
        typer.echo(f"cics: note: {note}", err=True)


def _check(flag: str, kind: Any, values: Sequence[str], what: str) -> None:
    for value in values:
        try:
            TypeAdapter(kind).validate_python(value)
        except ValidationError:
            raise InputError(flag, f"{value!r} is not {what}") from None


def _notes(survey: Survey, proposal: Proposal) -> Iterator[str]:
    """What someone who sends the manifests straight to a file must still be told."""
    if not proposal.namespaces:
        yield f"No batch work was seen. Label its namespaces {FLEXIBLE_LABEL}=true, or pass --batch-namespace NAME."
    if absent := sorted(proposal.namespaces.keys() - survey.namespaces):
        yield f"The cluster has no namespace {', '.join(absent)} yet."
    if (region := proposal.location.region) and (other := region.place.other_grid):
        yield f"{region.name} is taken to be on the grid {region.place.grid}. If yours is {other}, pass --grid {other}."
    if survey.unread:
        yield f"These could not be listed, and are taken to be absent: {', '.join(survey.unread)}."
    if taken := sorted(survey.applied & shapings_of(survey).keys()):
        yield f"Applying this would change the ClusterShaping {', '.join(taken)}, which exists, to Observe mode."
