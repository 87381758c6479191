"""Tables that are not delimited text: JSON, columns lined up with spaces, and PBS's accounting log."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from cics_engine.errors import InputError

Record = dict[str, Any]
ObjectReader = Callable[[list[Record]], Iterable[Record]]
"""Turns Kubernetes objects into rows of a job log."""

_MOST_KEYS = 256
_MOST_SERIES = 32
_DEEPEST = 3
_HEAD = 2**16
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[{\]])')
_RULE = re.compile(r"^(.*\S.*)\n( *-{2,}(?: +-{2,})+) *$", re.MULTILINE)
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


def grid_of(name: str, text: str, objects: ObjectReader | None = None) -> Grid | None:
    """The table in a text of one of these layouts. None for any other text. `name` is for messages."""
    if _JSON.match(text):
        return _from_json(name, text, objects)
    head = text[:_HEAD]
    if _PBS_RECORD.match(head.lstrip()):
        return _from_records(name, "PBS accounting log", _pbs_records(text))
    if _KUBECTL_TABLE.match(head):
        raise InputError(name, f"is kubectl's table, which has no submission times or sizes; {_FROM_CLUSTER}")
    if _KUBECTL_YAML.match(head):
        raise InputError(name, f"is Kubernetes YAML; {_FROM_CLUSTER}")
    rule = _RULE.search("\n".join(head.split("\n")[:50]))
    return _from_ruled(text, rule) if rule and not re.search(r"[,;\t|]", rule[1]) else None


def spaced_grid(text: str) -> Grid:
    """Columns with spaces between them, under a header on the first line."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    gap = r" {2,}" if "  " in lines[0][1] and len(lines[0][1].split()) != len(lines[-1][1].split()) else r" +"
    joined = ((number, _DATE_AND_TIME.sub("\\1T", line)) for number, line in lines)
    header, *rows = [(number, re.split(gap, line)) for number, line in joined]
    return Grid("", header[1], rows)


def _from_ruled(text: str, rule: re.Match[str]) -> Grid:
    """Columns as wide as the dashes under their titles, as sacct prints them."""
    starts = [dashes.start() for dashes in re.finditer("-+", rule[2])]
    spans = [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]
    first = text.count("\n", 0, rule.end()) + 1
    lines = enumerate(text[rule.end() :].split("\n"), first)
    rows = [(number, [line[span].strip() for span in spans]) for number, line in lines if line.strip(" -")]
    return Grid("", [rule[1][span].strip() for span in spans], rows)


def _pbs_records(text: str) -> Iterator[tuple[int, Record]]:
    """One for each job that ended. An array's parent only sums up its members."""
    for number, line in enumerate(text.split("\n"), 1):
        if (found := _PBS_RECORD.match(line)) and found[1] == "E" and "[]" not in found[2]:
            values = {key: value.strip('"') for key, value in re.findall(r'([\w.]+)=("[^"]*"|\S*)', found[3])}
            own = {ours: next(filter(None, map(values.get, keys)), "") for ours, keys in _PBS_FIELDS.items()}
            yield number, {"job": found[2], **own}


def _from_json(name: str, text: str, objects: ObjectReader | None) -> Grid:
    documents = _documents(name, text)
    first = documents[0][1] if documents else None
    if isinstance(first, dict) and first.get("status") in ("success", "error") and {"data", "error"} & first.keys():
        return _from_prometheus(name, first)
    if len(documents) == 1 and (listed := _list_in(first)) is not None and not _is_object(first):
        documents = list(enumerate(listed, 1))
    if documents and _is_object(documents[0][1], or_list=True):
        if objects is None:
            raise InputError(name, "holds Kubernetes objects, which only --jobs reads")
        found = [item for _, each in documents if isinstance(each, dict) for item in each.get("items") or [each]]
        return _from_records(name, "Kubernetes objects", enumerate(objects(found), 1))
    return _from_records(name, "JSON", ((n, _flat(each) if isinstance(each, dict) else {}) for n, each in documents))


def _documents(name: str, text: str) -> list[tuple[int, Any]]:
    """Each JSON value with its line. Among JSON lines, one that is damaged is an empty record."""
    decoder, documents, line, place = json.JSONDecoder(), list[tuple[int, Any]](), 1, 0
    while found := re.compile(r"\S").search(text, place):
        line += text.count("\n", place, found.start())
        end = text.find("\n", found.start()) % (len(text) + 1)
        try:
            try:
                value, place = json.loads(text[found.start() : end]), end
            except ValueError:
                if text[found.start() : end].strip() not in ("{", "[") and (documents or text[end : end + 2] == "\n{"):
                    value, place = None, end
                else:
                    value, place = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            cause = f"is damaged or cut short JSON: {getattr(error, 'msg', 'it is nested too deeply')}"
            raise InputError(name, cause, getattr(error, "lineno", None)) from None
        documents.append((line, value))
        line += text.count("\n", found.start(), place)
    return documents


def _is_object(value: Any, *, or_list: bool = False) -> bool:
    return isinstance(value, dict) and "metadata" in value and ("spec" in value or (or_list and "items" in value))


def _list_in(value: Any) -> list[Any] | None:
    """The records of a document that is a list, or wraps one."""
    if isinstance(value, list):
        return value
    lists = [inner for inner in value.values() if isinstance(inner, list)] if isinstance(value, dict) else []
    return max((each for each in lists if all(isinstance(one, dict) for one in each[:1])), key=len, default=None)


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < _DEEPEST:
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, dict | list):
            flat[prefix + key] = value
    return flat


def _from_records(name: str, layout: str, records: Iterable[tuple[int, Record]]) -> Grid:
    numbered = list(records)
    titles = list(dict.fromkeys(key for _, record in numbered for key in record))
    if not titles:
        raise InputError(name, f"is read as {layout}, and holds no record that can be used")
    if len(titles) > _MOST_KEYS:
        raise InputError(name, f"its records have {len(titles):,} keys, and at most {_MOST_KEYS} are read")
    damaged = ["?"] * len(titles)
    return Grid(
        layout, titles, [(n, [_text(each.get(key)) for key in titles] if each else damaged) for n, each in numbered]
    )


def _text(value: Any) -> str:
    text = "" if value is None else str(value)
    # In JSON, the point of 1.234 is never a thousands mark.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit() else text


def _from_prometheus(name: str, reply: Record) -> Grid:
    if reply["status"] == "error":
        raise InputError(name, f"is a Prometheus reply with an error: {str(reply.get('error'))[:200]!r}")
    if not (isinstance(data := reply.get("data"), dict) and "resultType" in data):
        return _from_records(
            name, "JSON", enumerate((_flat(e) for e in _list_in(reply) or () if isinstance(e, dict)), 1)
        )
    if data["resultType"] != "matrix":
        raise InputError(
            name, "is a Prometheus reply for one instant; ask /api/v1/query_range instead of /api/v1/query"
        )
    try:
        series = data["result"] or ()
        if not 0 < len(series) <= _MOST_SERIES:
            cause = f"is a Prometheus reply with {len(series)} series; ask for 1 to {_MOST_SERIES}, as sum(...) does"
            raise InputError(name, cause)
        by_time: dict[float, Record] = {}
        for title, one in zip(_series_titles([one["metric"] for one in series]), series, strict=True):
            for time, value in one["values"]:
                by_time.setdefault(time, {"time": time})[title] = float(value) if value[-3:] != "Inf" else None
        return _from_records(name, "Prometheus reply", enumerate((by_time[time] for time in sorted(by_time)), 1))
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(name, "is not a whole reply of Prometheus's query API") from None


def _series_titles(labels: Sequence[Record]) -> list[str]:
    """Each series by the values of the labels that tell it from the others."""
    keys = sorted({key for own in labels for key in own if any(other.get(key) != own[key] for other in labels)})
    return [" ".join(str(own[key]) for key in keys if key in own) or "value" for own in labels]
