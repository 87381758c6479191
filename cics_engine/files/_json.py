"""Finds the records in JSON: a list, JSON lines, a list within each record, parallel arrays or Prometheus's reply."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from cics_engine.errors import InputError
from cics_engine.files.columns import LONGEST_TITLE, TIME, UNIT, name_key

Record = dict[str, Any]
ObjectReader = Callable[[list[Record]], Iterable[Record]]
"""Turns Kubernetes objects into rows of a job log."""

_MOST_SERIES = 32
_DEEPEST = 3
# Each is copied into every row.
_MOST_SHARED = 16
# Under these keys, a document keeps what holds for all its records.
_FACTS = ("meta", "metadata", "info")
_LIST_COLUMN = "list"


class Records(NamedTuple):
    layout: str
    numbered: Iterable[tuple[int, Record]]
    """Each with its line, or its place in a list."""
    unread: Sequence[str] = ()
    """The keys of the lists and objects beside the records, of which no use was made."""


class _Listed(NamedTuple):
    items: list[Any]
    unread: list[str]


def records_in(name: str, text: str, objects: ObjectReader | None, *, is_series: bool) -> Records:
    """`name` is for messages. In a file that `is_series`, a record that lists moments stands for those."""
    documents = _documents(name, text)
    first = documents[0][1] if documents else None
    if isinstance(first, dict) and _is_of_prometheus(first):
        return Records("Prometheus reply", enumerate(_from_prometheus(name, first), 1))
    unread: list[str] = []
    if len(documents) == 1 and not _is_object(first) and (listed := _listed(name, first, is_series=is_series)):
        documents, unread = list(enumerate(listed.items, 1)), listed.unread
    if documents and _is_object(documents[0][1], or_list=True):
        if objects is None:
            raise InputError(name, "holds Kubernetes objects, which only --jobs reads")
        found = [item for _, each in documents if isinstance(each, dict) for item in each.get("items") or [each]]
        return Records("Kubernetes objects", enumerate(objects(found), 1))
    records = [(number, each if isinstance(each, dict) else {}) for number, each in documents]
    if is_series and (holder := next((each for _, each in records[:10] if _lists_of_moments(each)), None)):
        keys = _alike(_lists_of_moments(holder))
        unread += _others(holder, keys)
        moments = (moment for _, each in records for moment in _beside(each, _joined(each, keys)))
        records = list(enumerate(moments, 1))
    return Records("JSON", ((number, _flat(each)) for number, each in records), unread)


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


def _listed(name: str, value: Any, *, is_series: bool) -> _Listed | None:
    """The records of a document that is a list, wraps one, or has an array for each column."""
    if not isinstance(value, dict):
        return _Listed(value, []) if isinstance(value, list) else None
    document = _unwrapped(value) if is_series else value
    arrays = _lists_in(document)
    if lists := {key: inner for key, inner in arrays.items() if isinstance(inner[0], dict)}:
        # A second list like a log's jobs may be their steps, which would count the work twice.
        keys = _alike(lists) if is_series else [_longest(lists)]
        items = _joined(document, keys)
        if _is_object(items[0]):
            return _Listed(items, [])
    else:
        keys = _parallel(name, arrays)
        if len(keys) < 2:
            return _Listed([], []) if [] in document.values() else None
        rows = zip(*(arrays[key] for key in keys), strict=True)
        items = [dict(zip(keys, row, strict=True)) for row in rows]
    units_key, units = _units_of(document)
    return _Listed(_beside(units, items), _others(document, [*keys, units_key]))


def _unwrapped(document: Record) -> Record:
    """A document whose only lists are within one object, as in `{"response": {"data": [...]}}`, without that level."""
    holders = [key for key, inner in document.items() if isinstance(inner, dict) and _lists_in(inner)]
    holders = [key for key in holders if key not in _FACTS]
    if len(holders) != 1 or _lists_in(document) or _has_time(document):
        return document
    return {key: inner for key, inner in document.items() if key not in holders} | dict(document[holders[0]])


def _lists_in(record: Record) -> dict[str, list[Any]]:
    """A record's lists by their keys, without the empty ones."""
    return {key: inner for key, inner in record.items() if isinstance(inner, list) and inner}


def _parallel(name: str, arrays: dict[str, list[Any]]) -> list[str]:
    """The keys of the longest arrays. If those are columns, one that is somewhat shorter is refused."""
    length = max(map(len, arrays.values()), default=0)
    keys = [key for key, array in arrays.items() if len(array) == length]
    # A much shorter array is something else, such as a pair of coordinates.
    short = [key for key, array in arrays.items() if length / 4 <= len(array) < length]
    if short and len(keys) > 1:
        raise InputError(name, f"its array {short[0][:60]!r} has fewer values than the {length:,} of another")
    return keys


def _longest(lists: dict[str, list[Any]]) -> str:
    return max(lists, key=lambda key: len(lists[key]))


def _alike(lists: dict[str, list[Any]]) -> list[str]:
    """The key of the longest list of records, with those of the lists whose records have all its fields."""
    longest = _longest(lists)
    fields = lists[longest][0].keys()
    return [key for key, items in lists.items() if key == longest or (fields and items[0].keys() >= fields)]


def _joined(holder: Record, keys: Sequence[str]) -> list[Any]:
    """The items of these lists. Where there are several, each item names its list, which may be its place."""
    lists = {key: holder[key] for key in keys if isinstance(holder.get(key), list)}
    if len(keys) == 1:
        return list(lists.get(keys[0], ()))
    return [item for key, items in lists.items() for item in _beside({_LIST_COLUMN: key}, items)]


def _others(holder: Record, used: Sequence[str | None]) -> list[str]:
    taken = set(used)
    return [key for key, inner in holder.items() if key not in taken and inner and isinstance(inner, list | dict)]


def _units_of(document: Record) -> tuple[str | None, Record]:
    """The key that gives units for all records, and those units as columns such as `unit` or `price unit`."""
    for outer in (None, *_FACTS):
        facts = document if outer is None else document.get(outer)
        for key, value in facts.items() if isinstance(facts, dict) else ():
            if isinstance(value, dict) and name_key(key).endswith(("unit", "units")):
                return outer or key, {f"{column} {UNIT.name}": unit for column, unit in value.items()}
            if UNIT.rank(key) is not None and _is_short(value):
                return outer or key, {UNIT.name: value}
    return None, {}


def _lists_of_moments(record: Record) -> dict[str, list[Any]]:
    """For a record with no time of its own, its lists whose items have one."""
    lists = _lists_in(record)
    timed = {key: inner for key, inner in lists.items() if isinstance(inner[0], dict) and _has_time(inner[0])}
    return timed if timed and not _has_time(record) else {}


def _has_time(record: Record) -> bool:
    return any(TIME.rank(key) is not None for key in record)


def _beside(outer: Record, items: list[Any]) -> list[Any]:
    """The items of a list, each with the plain values of the record that holds it."""
    plain = [(key, value) for key, value in outer.items() if _is_short(value)]
    shared = dict(plain[:_MOST_SHARED])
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
