"""Tables that are not delimited text: JSON, columns lined up with spaces, and PBS's accounting log."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from cics_engine.errors import InputError
from cics_engine.files._json import ObjectReader, Record, records_in

_MOST_KEYS = 256
_HEAD = 2**16
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[{\]])')
_RULE = re.compile(r" *-{2,}(?: +-{2,})+ *")
_PBS_RECORD = re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d;([A-Za-z]);([^;]*);(.*)")
_PBS_FIELDS = {
    "submit": ("ctime", "qtime"),
    "start": ("start",),
    "end": ("end",),
    "cpu": ("Resource_List.ncpus", "resources_used.ncpus", "total_execution_slots"),
    "gpu": ("Resource_List.ngpus", "resources_used.ngpus"),
    "namespace": ("account", "group"),
    "owner": ("user",),
}
_DATE_AND_TIME = re.compile(r"(\d+[-/.]\d+[-/.]\d+) (?=\d\d?:\d\d)")
_KUBECTL_TABLE = re.compile(r"\s*(NAMESPACE +)?NAME +[A-Z].* AGE\b")
_KUBECTL_YAML = re.compile(r"(---\n)?apiVersion: ")
_FROM_CLUSTER = "run `cics export --out DIR`, or save `kubectl get pods -A -o json`"


class Grid(NamedTuple):
    layout: str
    titles: list[str]
    rows: list[tuple[int, list[str]]]
    """Each with its line, or its place in a JSON list."""
    unread: Sequence[str] = ()
    """The names of the parts of the file that are not in the table."""


def grid_of(name: str, text: str, objects: ObjectReader | None = None, *, is_series: bool = False) -> Grid | None:
    """The table in a text of one of these layouts. None for any other text. `name` is for messages."""
    if _JSON.match(text):
        return _from_records(name, *records_in(name, text, objects, is_series=is_series))
    head = text[:_HEAD]
    if _PBS_RECORD.match(head.lstrip()):
        return _from_records(name, "PBS accounting log", _pbs_records(text))
    if _KUBECTL_TABLE.match(head):
        raise InputError(name, f"is kubectl's table, which has no submission times or sizes; {_FROM_CLUSTER}")
    if _KUBECTL_YAML.match(head):
        raise InputError(name, f"is Kubernetes YAML; {_FROM_CLUSTER}")
    for number, (header, rule) in enumerate(pairwise(head.split("\n")[:50])):
        if header.strip() and _RULE.fullmatch(rule):
            return None if re.search(r"[,;\t|]", header) else _from_ruled(text, number)
    return None


def spaced_grid(text: str) -> Grid:
    """Columns with spaces between them, under a header on the first line."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    gap = r" {2,}" if "  " in lines[0][1] and len(lines[0][1].split()) != len(lines[-1][1].split()) else r" +"
    joined = ((number, _DATE_AND_TIME.sub("\\1T", line)) for number, line in lines)
    header, *rows = [(number, re.split(gap, line)) for number, line in joined]
    return Grid("", header[1], rows)


def _from_ruled(text: str, lines_above: int) -> Grid:
    """Columns as wide as the dashes under their titles, as sacct prints them."""
    header, rule, *below = text.split("\n")[lines_above:]
    starts = [dashes.start() for dashes in re.finditer("-+", rule)][:_MOST_KEYS]
    spans = [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]
    lines = enumerate(below, lines_above + 3)
    rows = [(number, [line[span].strip() for span in spans]) for number, line in lines if line.strip(" -")]
    return Grid("", [header[span].strip() for span in spans], rows)


def _pbs_records(text: str) -> Iterator[tuple[int, Record]]:
    """One for each job that ended. An array's parent only sums up its members."""
    for number, line in enumerate(text.split("\n"), 1):
        if (found := _PBS_RECORD.match(line)) and found[1] == "E" and "[]" not in found[2]:
            values = {key: value.strip('"') for key, value in re.findall(r'([\w.]+)=("[^"]*"|\S*)', found[3])}
            own = {ours: next(filter(None, map(values.get, keys)), "") for ours, keys in _PBS_FIELDS.items()}
            yield number, {"job": found[2], **own}


def _from_records(name: str, layout: str, records: Iterable[tuple[int, Record]], unread: Sequence[str] = ()) -> Grid:
    numbered = list(records)
    titles = list(dict.fromkeys(key for _, record in numbered for key in record))
    if not titles:
        raise InputError(name, f"is read as {layout}, and holds no record that can be used")
    if len(titles) > _MOST_KEYS:
        raise InputError(name, f"its records have {len(titles):,} keys, and at most {_MOST_KEYS} are read")
    damaged = ["?"] * len(titles)
    rows = [(number, [_text(each.get(key)) for key in titles] if each else damaged) for number, each in numbered]
    return Grid(layout, titles, rows, unread)


def _text(value: Any) -> str:
    text = "" if value is None else str(value)
    # In JSON, the point of 1.234 is never a thousands mark.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit() else text
