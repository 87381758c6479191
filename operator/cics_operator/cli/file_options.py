"""The flags that settle what a file leaves open, shared by every command that reads files."""

import functools
import inspect
import logging.handlers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from cics_engine.errors import InputError
from cics_engine.files.columns import CORES, INTENSITY, PRICE, SECONDS, WATTS
from cics_engine.files.text import flag_of, notes
from cics_engine.spec.fields import parse_quantity
from cics_engine.spec.files import ReadOptions

ShapingName = Annotated[str | None, typer.Option("--name", metavar="NAME", help="Which one, if -f has several.")]
_MOST_CAPACITY = 1e12
_MOST_PLAIN_FILES = 24
_COLUMNS = {
    "history": "time date inflexible_usage flexible_usage inflexible_reserved flexible_reserved power_watts usage "
    "reserved place",
    "carbon": "time date carbon actual forecast place",
    "forecasts": "issued time forecast place",
    "jobs": "job submit seconds start end cpu gpu namespace owner run pods place",
    "service": "time date service place",
    "price": "time date price place",
    "limits": "announced start end watts",
}
# These have sizes, and lengths or power beside them.
_TWO_MEASURES = ("jobs", "history")
_FLAGS = {
    "column": (
        "[OURS=]NAME",
        "The file's name for one of our columns, as in flexible_usage=Batch. Alone: carbon's column or place.",
    ),
    "unit": ("[FILE=]UNIT", "The unit of a file's values, such as lb/MWh, history=millicores or price=/MWh."),
    "date_order": ("[FILE=]DMY|MDY|YMD", "How to read a date such as 01/02/2026."),
    "time_zone": ("[FILE=]ZONE", "The zone of times that name none. Default: UTC."),
    "time_marks": ("[FILE=]start|end", "Whether a time is the start or the end of its row. Default: by the header."),
    "decimal": ("[FILE=]point|comma", "The decimal mark of a number such as 1,234."),
    "encoding": ("[FILE=]NAME", "The encoding of a file that is not Unicode, such as cp1252."),
}


@dataclass(frozen=True)
class FileOptions:
    """The values of each flag. One applies to every file unless it begins with a file's name, as `carbon=` does."""

    flags: Mapping[str, Sequence[str]] = field(default_factory=dict)
    heard: list[logging.LogRecord] = field(default_factory=list)
    """What the readers have said and `announce` has not yet printed."""
    given: frozenset[str] = frozenset()
    """The kinds of file that the command was given."""

    def announce(self) -> None:
        """Prints a line for each file with what was understood of it, and another with what was assumed."""
        by_file: dict[str, dict[tuple[int, str], None]] = {}
        for record in self.heard:
            name, _, text = record.getMessage().partition(": ")
            by_file.setdefault(name, {})[record.levelno, text] = None
        self.heard.clear()
        plain = 0
        for name, said in by_file.items():
            read, assumed = ([text for level, text in said if (level > logging.INFO) == w] for w in (False, True))
            plain += not assumed
            if read and (assumed or plain <= _MOST_PLAIN_FILES):
                typer.echo(f"cics: read {name}: {'. '.join(read)}", err=True)
            if assumed:
                typer.echo(f"cics: note: {name}: {'. Also, '.join(assumed)}", err=True)
        if plain > _MOST_PLAIN_FILES:
            typer.echo(f"cics: read {plain - _MOST_PLAIN_FILES:,} more files with nothing to note", err=True)

    def of(self, file: str) -> ReadOptions:
        """The options for the history, carbon, forecasts, jobs, service, price or limits file."""
        chosen: dict[str, Any] = {"columns": self._columns(file)}
        for flag in _FLAGS.keys() - {"column"}:
            for text in sorted(self.flags.get(flag, ()), key=lambda text: "=" in text):
                named, _, value = text.rpartition("=")
                if named and named not in _COLUMNS:
                    raise InputError(flag_of(flag), f"{named!r} is not one of the files {', '.join(_COLUMNS)}")
                if named == file or (not named and (flag != "unit" or file in _files_measured_in(value, self.given))):
                    is_second_unit = flag == "unit" and flag in chosen and file in _TWO_MEASURES
                    chosen[flag] = f"{chosen[flag]},{value}" if is_second_unit else _normal(flag, value)
        try:
            return ReadOptions.model_validate(chosen, by_name=True)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(flag_of(str(first["loc"][0])), first["msg"].removeprefix("Value error, ")) from None

    def _columns(self, file: str) -> dict[str, str]:
        """`carbon.time=Start` names one file's column where several files have one so called."""
        columns = {}
        for text in self.flags.get("column", ()):
            ours, name = text.split("=", 1) if "=" in text else ("carbon", text)
            named, _, ours = ours.rpartition(".")
            files = [own for own, names in _COLUMNS.items() if ours in names.split() and named in ("", own)]
            if not files:
                known = ", ".join(dict.fromkeys(" ".join(_COLUMNS.values()).split()))
                raise InputError("--column", f"{text!r} does not begin with one of {known}")
            # A job log has a start and an end too.
            if file in (files[:1] if "limits" in files else files):
                columns[ours] = name
        return columns


def capacity_of(text: str | None, default: float | None, least: float = 0.0) -> float:
    """The value of --capacity, or else the manifest's."""
    try:
        size = default if text is None else parse_quantity(text)
    except ValueError as error:
        raise InputError("--capacity", str(error)) from None
    if size is None:
        raise InputError("--capacity", "is required unless the manifest given with -f sets spec.capacity")
    if not 0 < size <= _MOST_CAPACITY or size < least:
        bounds = f"between {least:g} and" if least else "greater than 0 and at most"
        raise InputError("--capacity", f"must be {bounds} {_MOST_CAPACITY:g}")
    return size


@contextmanager
def collected_notes() -> Iterator[list[logging.LogRecord]]:
    """Gathers what the readers say that they understood, assumed or left out."""
    level = notes.level
    notes.setLevel(logging.INFO)
    notes.addHandler(handler := logging.handlers.BufferingHandler(capacity=sys.maxsize))
    try:
        yield handler.buffer
    finally:
        notes.removeHandler(handler)
        notes.setLevel(level)


def _normal(flag: str, value: str) -> str:
    return {"date_order": value.upper(), "decimal": {".": "point", ",": "comma"}.get(value, value)}.get(flag, value)


def _files_measured_in(unit: str, given: frozenset[str]) -> list[str]:
    """A unit tells which file it is for. One that is unknown goes to the carbon file, whose reader refuses it."""
    measures = {"history": CORES, "service": CORES, "carbon": INTENSITY, "price": PRICE, "jobs": SECONDS}
    files = [file for file, measure in measures.items() if measure.factor(unit)]
    files = files or (["history", "limits"] if WATTS.factor(unit) else ["carbon"])
    # A job's `m` is minutes, so only a unit that is no length is that of its size.
    files += ["jobs"] if "service" in files and "%" not in unit else []
    # A job's percentage is of one core. Any other is of a cluster, and so is that of a service load beside the jobs.
    files += ["jobs"] if unit.replace(" ", "") == "%of1" and "service" not in given else []
    return [*files, "forecasts"] if "carbon" in files else files


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags in place of its keyword parameter `files: FileOptions`.

    The command calls `files.announce` once its files are read and fit together, so that a failure stays one line.
    """

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        with collected_notes() as records:
            flags = {flag: arguments.pop(flag, None) or () for flag in _FLAGS}
            given = frozenset(file for file in _COLUMNS if arguments.get(file))
            command(files=FileOptions(flags, records, given), **arguments)

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "files"] + [
        inspect.Parameter(
            flag,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[list[str] | None, typer.Option(flag_of(flag), metavar=metavar, help=text)],
        )
        for flag, (metavar, text) in _FLAGS.items()
    ]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
