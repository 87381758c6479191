"""`cics export`: a cluster's past as the files of a backtest."""

import asyncio
import math
import shlex
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cics_engine.backtest.tables import csv_text
from cics_engine.errors import InputError
from cics_engine.files.manifests import read_manifest
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.spec.shaping import Enforcement, Flexible, ShapingSpec
from cics_operator.cli.export_sources import carbon_columns, fetch_carbon, fetch_prices, measured_jobs
from cics_operator.cli.file_options import ShapingName
from cics_operator.cli.options import KubeContext, file_option, seconds_of, with_cluster
from cics_operator.cli.outputs import check_folder, progress_of, write_files
from cics_operator.cli.prometheus_options import PASSWORD, TOKEN, USERNAME, PrometheusFlags
from cics_operator.clock import system_clock
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.credentials import own_credentials
from cics_operator.cluster.inventory import read_namespace_labels
from cics_operator.export.objects import past_of_cluster
from cics_operator.export.past import Past, PastPod, job_rows, load_of, peak_of, split
from cics_operator.export.scraped import Scrapes
from cics_operator.export.series import lacks_labels, past_of_scrapes
from cics_operator.sources.objects import SourceError

_OUTPUTS = ("jobs.csv", "service.csv", "carbon.csv", "price.csv")
_MOST_DAYS = 366


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help=f"Where to write {', '.join(_OUTPUTS)}.")],
    prometheus: Annotated[
        str | None, typer.Option(metavar="URL", help="It scrapes kube-state-metrics. Default: ask the cluster.")
    ] = None,
    since: Annotated[str, typer.Option(metavar="TIME", help="How far to go back.")] = "30d",
    until: Annotated[str | None, typer.Option(metavar="RFC3339", help="Where to go back from. Default: now.")] = None,
    shaping: Annotated[
        Path | None, file_option("A ClusterShaping: its selection, carbon and price.", "--filename", "-f")
    ] = None,
    name: ShapingName = None,
    token_file: Annotated[Path | None, file_option(f"A bearer token. Or set {TOKEN}.", "--bearer-token-file")] = None,
    username: Annotated[str | None, typer.Option(metavar="NAME", help=f"For basic auth. Or set {USERNAME}.")] = None,
    password_file: Annotated[Path | None, file_option(f"For basic auth. Or set {PASSWORD}.")] = None,
    ca_file: Annotated[Path | None, file_option("PEM certificates to trust instead of the system's.")] = None,
    header: Annotated[list[str] | None, typer.Option(metavar="NAME:VALUE", help="Sent with every query.")] = None,
    matcher: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help='Added to every selector, such as cluster="prod".')
    ] = None,
    context: KubeContext = None,
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", help="Where the carbon provider's Secret is.")
    ] = "cics-system",
) -> None:
    """Write a cluster's past as a job log and a service load, for a backtest. Needs no operator."""
    spec, until_s = read_manifest(shaping, name), _moment(until)
    if not 0 < (since_s := seconds_of("--since", since)) <= _MOST_DAYS * 24 * HOUR_S:
        raise InputError("--since", f"must be more than 0 and at most {_MOST_DAYS}d")
    check_folder(out, _OUTPUTS, [shaping])
    if prometheus:
        server = PrometheusFlags(prometheus, token_file, username, password_file, ca_file, header or (), matcher or ())
        past = asyncio.run(_from_prometheus(server, spec, until_s - since_s, until_s, context))
    else:
        past = with_cluster(lambda api, _: past_of_cluster(api, spec, until_s - since_s, until_s), context)

    batch, others = split(past, spec)
    jobs = _whole(batch, others, past, max(past.hours.start * HOUR_S, until_s - since_s), until_s, spec.flexible)
    # A backtest begins at midnight.
    hours = range(past.hours.start // 24 * 24, past.hours.stop)
    grid = fetch_carbon(spec, hours, context, namespace, out, notes=past.unseen)
    prices = fetch_prices(spec, hours, notes=past.unseen)
    jobs = measured_jobs(jobs, grid, notes=past.unseen)
    size, service = "cpu" if spec.resource == "cpu" else "gpu", load_of(others, past)
    rows = job_rows(jobs, size)
    texts = {
        "jobs.csv": csv_text(list(rows[0]), (row.values() for row in rows)),
        "service.csv": _series({size: service}),
    }
    if grid:
        texts["carbon.csv"] = _series(carbon_columns(grid))
    if prices:
        texts["price.csv"] = _series({"price": prices}, digits=6)
    write_files({out / file: text for file, text in texts.items()})

    capacity = spec.capacity or past.capacity
    if capacity is None:
        capacity = math.ceil(max(peak_of(past.pods), np.nanmax(service.values) + max(pod.amount for pod in jobs)))
        past.unseen.append("No node shows its size, so the capacity below is the most that was requested at once.")
    for line in past.unseen:
        typer.echo(f"cics: note: {line}", err=True)
    flags = ["--price", str(out / "price.csv")] if prices else []
    flags += ["--carbon-lag", f"{grid.lag_hours}h"] if grid and grid.is_only_measured else []
    flags += ["--capacity", f"{round(capacity, 3):.12g}"]
    flags += ["-f", str(shaping)] if shaping else []
    flags += ["--name", name] if name else []
    flags += _admission_flags(spec)
    _say_next(out, list(texts), jobs, past, flags)


def _moment(text: str | None) -> float:
    try:
        moment = system_clock() if text is None else datetime.fromisoformat(text.upper())
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise InputError("--until", f"{text!r} is not a time such as 2026-01-05T00:00:00Z")
    return moment.timestamp()


async def _from_prometheus(
    flags: PrometheusFlags, spec: ShapingSpec, from_s: float, until_s: float, context: str | None
) -> Past:
    server, matchers = await flags.server(spec.history.prometheus if spec.history else None)
    scrapes = Scrapes(server, range(int(from_s // HOUR_S), math.ceil(until_s / HOUR_S)), spec, matchers)
    try:
        with progress_of("Reading Prometheus") as progress:
            await scrapes.read(until_s, progress)
    except SourceError as error:
        fix = (
            "; see --bearer-token-file, --username and --ca-file"
            if "credentials" in str(error) or "TLS" in str(error)
            else ""
        )
        raise InputError(server.url, f"{error}{fix}") from None
    if not scrapes.watched.any():
        cause = "has no kube_pod_status_phase for this period; check that it scrapes kube-state-metrics, and --matcher"
        raise InputError(server.url, cause)
    if spec.node_selector and not (scrapes.capacity > 0).any():
        cause = "no node of spec.nodeSelector offers the resource there"
        raise InputError(server.url, f"{cause}; add its labels to kube-state-metrics' --metric-labels-allowlist")
    selector = spec.flexible.namespace_selector if spec.flexible else None
    keys = [*selector.match_labels, *(each.key for each in selector.match_expressions)] if selector else []
    past = past_of_scrapes(scrapes, keys)
    if not (lacking := lacks_labels(scrapes, keys)):
        return past
    try:
        async with Api(own_credentials(context)) as api:
            labels = await read_namespace_labels(api)
    except (ApiError, InputError) as error:
        cause = f"no namespace has the label {lacking[0]} there, and the cluster could not be asked ({error})"
        fix = "give access to the cluster, or select namespaces by kubernetes.io/metadata.name"
        raise InputError(server.url, f"{cause}; {fix}") from None
    past.unseen.append(f"Prometheus lacks the label {lacking[0]}, so namespaces' labels are the cluster's of today.")
    return replace(past, namespace_labels=lambda name: labels.get(name, {}))


def _whole(
    batch: list[PastPod], others: list[PastPod], past: Past, from_s: float, until_s: float, flexible: Flexible | None
) -> list[PastPod]:
    """The batch pods that make a row of the log. The others are counted in `past.unseen`."""
    within = [pod for pod in batch if from_s <= pod.created_s <= until_s]
    jobs = [pod for pod in within if pod.ended_s is not None and pod.amount > 0]
    running, empty = sum(pod.ended_s is None for pod in within), sum(pod.amount <= 0 for pod in within)
    if len(jobs) < len(within):
        past.unseen.append(f"Left out: {running:,} batch pods that still run, and {empty:,} that request nothing.")
    bare = sum(pod.ended_s is not None and not (pod.is_service or pod.is_batch) for pod in others)
    if bare and not flexible:
        past.unseen.append(f"{bare:,} pods that ended are of no integration, and count as services: see -f.")
    if not jobs:
        what = "that spec.flexible selects" if flexible else "of a Job, a workflow or another integration"
        seen = (
            f"{len(past.pods):,} pods were seen, of which {len(batch):,} are batch and {running:,} of those still run"
        )
        seen += f". {_uncounted(past)}" if past.uncounted else ""
        raise InputError("export", f"no pod {what} with a request began and ended in this period; {seen}")
    past.unseen += [_uncounted(past)] if past.uncounted else []
    return jobs


def _uncounted(past: Past) -> str:
    names = ", ".join(sorted(past.uncounted))
    return f"Pods ask for {names}, which nothing counts: give -f a ClusterShaping that has them in spec.equivalents."


def _series(columns: dict[str, Hourly], digits: int = 3) -> str:
    hours = range(min(one.first_hour for one in columns.values()), max(one.hours.stop for one in columns.values()))
    cells = (
        ["" if math.isnan(value) else round(value, digits) for value in one.over(hours).tolist()]
        for one in columns.values()
    )
    return csv_text(["time", *columns], zip((rfc3339(hour * HOUR_S) for hour in hours), *cells, strict=True))


def _admission_flags(spec: ShapingSpec) -> list[str]:
    """The backtest should hold work as the manifest's enforcer would."""
    return ["--admission", "gate"] if spec.kueue or spec.enforcement is Enforcement.SCHEDULING_GATE else []


def _say_next(out: Path, names: list[str], jobs: list[PastPod], past: Past, flags: list[str]) -> None:
    period = f"{rfc3339(past.hours.start * HOUR_S)} to {rfc3339(past.hours.stop * HOUR_S)}"
    runs = len({(pod.namespace, pod.run) for pod in jobs})
    typer.echo(f"Wrote {', '.join(names)} to {out}: {len(jobs):,} batch pods in {runs:,} runs, from {period}.")
    words = [word for kind in ("jobs", "service", "carbon") for word in (f"--{kind}", str(out / f"{kind}.csv"))]
    when = "Next" if "carbon.csv" in names else f"Once you have saved {out / 'carbon.csv'} as the note says"
    typer.echo(f"{when}, run:\n  cics backtest {shlex.join([*words, *flags, '--out', str(out / 'backtest')])}")
