"""Finds the records in JSON: a list, JSON lines, a list within each record, parallel arrays or Prometheus's reply."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from cics_engine.errors import InputError
from cics_engine.files.columns import LONGEST_TITLE, TIME, UNIT

Record = dict[str, Any]
ObjectReader = Callable[[list[Record]], Iterable[Record]]
"""Turns Kubernetes objects into rows of a job log."""

_MOST_SERIES = 32
_DEEPEST = 3
# Each is copied into every row.
_MOST_SHARED = 16


class Records(NamedTuple):
    layout: str
    numbered: Iterable[tuple[int, Record]]
    """Each with its line, or its place in a list."""


def records_in(name: str, text: str, objects: ObjectReader | None, *, is_series: bool) -> Records:
    """`name` is for messages. In a file that `is_series`, a record that lists moments stands for those."""
    documents = _documents(name, text)
    first = documents[0][1] if documents else None
    if isinstance(first, dict) and _is_of_prometheus(first):
        return Records("Prometheus reply", enumerate(_from_prometheus(name, first), 1))
    if len(documents) == 1 and not _is_object(first) and (listed := _listed(name, first)) is not None:
        documents = list(enumerate(listed, 1))
    if documents and _is_object(documents[0][1], or_list=True):
        if objects is None:
            raise InputError(name, "holds Kubernetes objects, which only --jobs reads")
        found = [item for _, each in documents if isinstance(each, dict) for item in each.get("items") or [each]]
        return Records("Kubernetes objects", enumerate(objects(found), 1))
    records = [(number, each if isinstance(each, dict) else {}) for number, each in documents]
    if is_series and (key := next(filter(None, (_key_of_moments(each) for _, each in records[:10])), None)):
        records = list(enumerate((inner for _, each in records for inner in _beside(each, each.get(key))), 1))
    return Records("JSON", ((number, _flat(each)) for number, each in records))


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


def _listed(name: str, value: Any) -> list[Any] | None:
    """The records of a document that is a list, wraps one, or has an array for each column."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    arrays = {key: inner for key, inner in value.items() if isinstance(inner, list) and inner}
    if lists := [inner for inner in arrays.values() if isinstance(inner[0], dict)]:
        longest = max(lists, key=len)
        return longest if _is_object(longest[0]) else _beside(_unit_of(value), longest)
    length = max(map(len, arrays.values()), default=0)
    columns = {key: array for key, array in arrays.items() if len(array) == length}
    if len(columns) < 2:
        return [] if [] in value.values() else None
    # A much shorter array is something else, such as a pair of coordinates.
    if short := [key for key, array in arrays.items() if length / 4 <= len(array) < length]:
        raise InputError(name, f"its array {short[0][:60]!r} has fewer values than the {length:,} of another")
    rows = zip(*columns.values(), strict=True)
    return _beside(_unit_of(value), [dict(zip(columns, row, strict=True)) for row in rows])


def _unit_of(document: Record) -> Record:
    """The unit that a document gives for all its records, at its top or else under `meta`."""
    for facts in (document, document.get("meta"), document.get("metadata")):
        for key, value in facts.items() if isinstance(facts, dict) else ():
            if UNIT.rank(key) is not None:
                return {UNIT.name: value}
    return {}


def _key_of_moments(record: Record) -> str | None:
    """For a record with no time of its own, the key of its longest list whose items have one."""
    lists = {key: inner for key, inner in record.items() if inner and isinstance(inner, list)}
    timed = [key for key, inner in lists.items() if isinstance(inner[0], dict) and _has_time(inner[0])]
    return max(timed, key=lambda key: len(lists[key])) if timed and not _has_time(record) else None


def _has_time(record: Record) -> bool:
    return any(TIME.rank(key) is not None for key in record)


def _beside(outer: Record, items: Any) -> list[Any]:
    """The items of a list, each with the plain values of the record that holds it."""
    plain = [(key, value) for key, value in outer.items() if _is_short(value)]
    shared = dict(plain[:_MOST_SHARED])
    if not isinstance(items, list):
        return []
    return [shared | item if isinstance(item, dict) and item else {} for item in items]


def _is_short(value: Any) -> bool:
    return not isinstance(value, dict | list) and len(str(value)) <= LONGEST_TITLE


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.") if prefix.count(".") < _DEEPEST else {}
        elif not isinstance(value, list):
            flat[prefix + key] = value
        elif text := _list_as_text(value):
            flat[prefix + key] = text
    return flat


def _list_as_text(items: list[Any]) -> str:
    """A list of states or of counted resources, as Slurm spells them in text. Empty for any other."""
    if all(isinstance(item, str) and re.fullmatch("[A-Z_]+", item) for item in items):
        return ",".join(items)
    if all(isinstance(item, dict) and item.keys() >= {"type", "count"} for item in items):
        names = (f"{item['type']}/{item['name']}" if item.get("name") else item["type"] for item in items)
        return ",".join(f"{name}={item['count']}" for name, item in zip(names, items, strict=True))
    return ""


def _is_of_prometheus(document: Record) -> bool:
    status, data = document.get("status"), document.get("data")
    if status == "error":
        return bool({"data", "error"} & document.keys())
    return status == "success" and isinstance(data, dict) and "resultType" in data


def _from_prometheus(name: str, reply: Record) -> list[Record]:
    if reply["status"] == "error":
        raise InputError(name, f"is a Prometheus reply with an error: {str(reply.get('error'))[:200]!r}")
    data = reply["data"]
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
        return [by_time[time] for time in sorted(by_time)]
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(name, "is not a whole reply of Prometheus's query API") from None


def _series_titles(labels: Sequence[Record]) -> list[str]:
    """Each series by the values of the labels that tell it from the others."""
    keys = sorted({key for own in labels for key in own if any(other.get(key) != own[key] for other in labels)})
    return [" ".join(str(own[key]) for key in keys if key in own) or "value" for own in labels]
