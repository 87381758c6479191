"""What the clients of all providers share: one GET, and the reading of an answer that is not trusted."""

import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from cics_engine.model.hours import start_of
from cics_engine.model.snapshot import Carbon
from cics_operator.sources.objects import SourceError
from cics_operator.sources.web import MIB, Reply, Web

Value = TypeVar("Value")
MOST_PAGES = 50
TOO_MANY_PAGES = f"the answer has more than {MOST_PAGES} pages"
_WEB = Web(most_bytes=4 * MIB)


class EmptyError(SourceError):
    """The provider has no value for the hours that were asked for."""


class NoForecastError(SourceError):
    """The provider, or the account's plan, has no forecast. It may still have measurements."""


async def get(base: str, path: str, query: Mapping[str, str], headers: Mapping[str, str] | None = None) -> Reply:
    return await _WEB.request(base.rstrip("/") + path, query=query, headers=headers)


def span(hours: range, start: str = "start", end: str = "end") -> dict[str, str]:
    """The two parameters of a query that ask for these hours."""
    return {start: f"{start_of(hours.start):%Y-%m-%dT%H:%MZ}", end: f"{start_of(hours.stop):%Y-%m-%dT%H:%MZ}"}


def read(reply: Reply, reader: Callable[[Any], Value], advice: Mapping[int, str]) -> Value:
    """What `reader` makes of a successful reply's body. `advice` says what to do about each other status."""
    if reply.status != 200:
        raise reply.failure(advice.get(reply.status, ""))
    return read_body(reader, reply.body)


def read_body(reader: Callable[[Any], Value], body: Any) -> Value:
    if not body:
        raise SourceError("the answer is empty or is not JSON")
    return parsed(lambda: reader(body))


def parsed(parse: Callable[[], Value]) -> Value:
    """Turns any surprise in an answer's form into the source's failure."""
    try:
        return parse()
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise SourceError("the answer does not have the documented form") from None


def usable(carbon: Carbon) -> Carbon:
    """The carbon of an answer, which is refused if it has no value."""
    if not carbon.forecast:
        raise EmptyError("the answer has no usable value: it is empty, or all null, negative or zero")
    return carbon


def same_place(asked: str, answered: str) -> None:
    if asked.casefold() != answered.casefold():
        raise SourceError(f"the answer is for another place than {asked}")


def seconds(time: Any) -> float:
    """A time in ISO 8601 or in seconds since 1970. One that names no zone is in UTC."""
    moment = datetime.fromisoformat(time) if isinstance(time, str) else datetime.fromtimestamp(time, UTC)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def number(value: Any) -> float:
    """NaN for anything that is no finite number."""
    try:
        return float(value) if math.isfinite(float(value)) and not isinstance(value, bool) else math.nan
    except (TypeError, ValueError):
        return math.nan
