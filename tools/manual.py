"""The manual's pages on commands, metrics, integrations and GPUs, which `tools.generate` writes from the code."""

from enum import EnumType
from pathlib import Path

import typer.main
import yaml

from cics_operator.cli.main import application
from cics_operator.integrations.registry import INTEGRATIONS, LABELS
from cics_operator.observe.gpu_watts import MODEL_LABELS, MOST_WATTS
from cics_operator.reporting.metrics import CAMPUS_METRICS, POWER_LIMIT_METRICS, REPLICA_METRICS, SHAPING_METRICS

ALERTS = Path(__file__).parents[1] / "charts/cics/files/alerts.yaml"


def _table(header, rows):
    lines = (" | ".join(cell.replace("|", "\\|") for cell in row) for row in (header, ["---"] * len(header), *rows))
    return ["", *(f"| {line} |" for line in lines), ""]


def _row(parameter):
    kind = parameter.type_descriptor.annotation
    value = " or ".join(kind) if isinstance(kind, EnumType) else parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "option":
        value = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {value}")
    default = "" if parameter.default in (None, False) else f" Default: `{parameter.default}`."
    return (
        f"`{value.replace('|', ' or ')}`",
        f"{parameter.help or ''}{' Required.' * parameter.required}{default}".strip(),
    )


def commands():
    found = typer.main.get_command(application([])).commands
    rows = {name: [_row(parameter) for parameter in command.params] for name, command in found.items()}
    for_files = rows["plan"][[flag.split()[0] for flag, _ in rows["plan"]].index("`--column") :]
    lines = ["# Commands", "", "Bad input ends a command with one line and the exit code 2.", ""]
    for name, command in found.items():
        own = [row for row in rows[name] if row not in for_files]
        lines += [f"## cics {name}", "", command.help, *_table(("Flag", "Meaning"), own)]
    lines += [
        "## Flags for reading files",
        "",
        "`cics plan` and `cics backtest` take these. [Files](files.md) explains them.",
    ]
    return "\n".join([*lines, *_table(("Flag", "Meaning"), for_files)])


def metrics():
    def plain(texts):
        return _table(("Metric", "Meaning"), ((f"`{name}`", text) for name, text in texts.items()))

    own = (
        (f"`{name}`", " ".join(f"`{each}`" for each in labels), text)
        for name, (labels, text) in SHAPING_METRICS.items()
    )
    rules = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
    alerts = (
        (f"`{r['alert']}`", r["labels"]["severity"], r.get("for", ""), r["annotations"]["summary"]) for r in rules
    )
    lines = ["# Metrics and alerts", "", "A unit is a core or a GPU. A figure that is not known has no series.", ""]
    lines += ["## Of every replica", *plain(REPLICA_METRICS)]
    lines += ["## Of each ClusterShaping", "", "The leader exports these, with the label `shaping`."]
    lines += _table(("Metric", "Further label", "Meaning"), own)
    lines += ["## Of each Campus", "", "The leader exports these, with the label `campus`.", *plain(CAMPUS_METRICS)]
    lines += ["## Of each PowerLimit", "", "The leader exports these until it ends, with the label `power_limit`."]
    lines += plain(POWER_LIMIT_METRICS)
    return "\n".join([*lines, "## Alerts", *_table(("Alert", "Severity", "After", "Meaning"), alerts)])


def integrations():
    def row(integration):
        timeouts = "; ".join(timeout.setting for timeout in integration.timeouts)
        exempt = "; ".join(exemption.described for exemption in integration.exemptions)
        limits = (path for kind in integration.owner_kinds for path in (*kind.deadlines, *kind.timeouts))
        fields = ", ".join(f"`{path}`" for path in dict.fromkeys(limits))
        return integration.name, integration.one_run, timeouts, exempt, fields

    header = ("Creator", "One run is", "Passes until you raise", "Never held", "Time limits read from its owners")
    rows = map(row, sorted(INTEGRATIONS, key=lambda integration: integration.name.lower()))
    lines = [
        "# Integrations",
        "",
        "cics knows the pods of these creators. [Which work may wait](may-wait.md) explains the rules, and how to opt",
        "other work in. Work whose time limit runs while it is held waits for a tenth of that limit at most. The",
        "exception is a Tekton timeout above `slo.maxDelay`, under which work may be held until its run is that old.",
        "Argo's `timeout`, `pendingTimeout` and `retryStrategy.backoff.maxDuration` are read from the step's own pod.",
        *_table(header, rows),
        "## Labels for the export",
        "",
        "[`cics export`](export.md) sees in Prometheus only the labels that kube-state-metrics is allowed to export.",
        "This flag allows all that the integrations use, and you can leave out those of tools that you do not run.",
        "",
        "```text",
        f"--metric-labels-allowlist=namespaces=[*],pods=[{','.join(LABELS)}]",
        "```",
    ]
    return "\n".join(lines) + "\n"


def gpu_models():
    lines = [
        "# GPU models",
        "",
        "These are the [default watts](gpus.md#watts) of a busy GPU. They are the most that a board may draw, from the",
        "data sheets of NVIDIA and AMD, and of AWS for the A10G. A name must have all the words of a row, and the",
        "first such row counts. A MIG slice or a time-sliced replica that stands for the resource gets its part.",
        *_table(("Words in the name", "Watts"), ((model, str(watts)) for model, watts in MOST_WATTS.items())),
        "The name is taken from the first of these labels that has a known one:",
        "",
        *(f"- `{label}`" for label in MODEL_LABELS),
    ]
    return "\n".join(lines) + "\n"
