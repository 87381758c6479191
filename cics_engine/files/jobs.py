"""Job logs, as a table or in the Standard Workload Format of the Parallel Workloads Archive."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cics_engine.files._cells import Cells, array_of, distinct
from cics_engine.files.columns import CORES, SECONDS, Column
from cics_engine.files.numbers import read_numbers, refuse
from cics_engine.files.table import Table, parse_table
from cics_engine.files.text import Source, read_text
from cics_engine.files.times import read_times
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import owner_id
from cics_engine.spec.files import ReadOptions

_JOB = Column("job", "jobid id")
_SUBMIT = Column("submit", "submitted submittime submittedat submissiontime created creationtimestamp")
_SECONDS = Column("seconds", "duration runtime elapsed elapsedraw", SECONDS)
_CPU = Column("cpu", "cpus cores ncpus alloccpus processors", CORES)
_GPU = Column("gpu", "gpus", CORES)
_NAMESPACE = Column("namespace", "team account")
_OWNER = Column("owner", "user username")
COLUMNS = (_JOB, _SUBMIT, _SECONDS, _CPU, _NAMESPACE, _OWNER, _GPU)
_DEFAULT_NAMESPACE = "default"
_LONGEST_S = 366 * 86400

_SWF_RECORD = re.compile(r"^[ \t]*\d+([ \t]+-?[\d.]+){17}[ \t]*$", re.MULTILINE)
_SWF_FIELDS = {
    "job": 0,
    "submit": 1,
    "run time": 3,
    "processors": 4,
    "requested processors": 7,
    "user": 11,
    "group": 12,
}


def read_jobs(source: Source, options: ReadOptions | None = None) -> JobLog:
    """Every job has an amount above 0 and a length of 0 or more. Names are as written, and need not be unique."""
    options = options or ReadOptions()
    text = read_text(source, options.encoding)
    first = re.search(r"^[ \t]*[^;\s].*", text, re.MULTILINE)
    if (first and _SWF_RECORD.match(first[0])) or re.search(r"^; *(MaxJobs|UnixStartTime):", text[:4096], re.MULTILINE):
        return _from_swf(Table(source, options, list(_SWF_FIELDS), separator=" "), text)
    return _from_table(parse_table(source, text, options, COLUMNS, keys=[_SUBMIT]))


def _from_table(table: Table) -> JobLog:
    amounts = _GPU if table.find(_CPU) is None and table.find(_GPU) is not None else _CPU
    seconds, amount = _required(table, _SECONDS, table.options.unit), _required(table, amounts)
    refuse(table, table.require(_SECONDS), seconds > _LONGEST_S, "is longer than a year")
    names, namespaces, owners = (
        [""] * len(table.lines) if (index := table.find(column)) is None else table.cells[index]
        for column in (_JOB, _NAMESPACE, _OWNER)
    )
    return _log(table, names, read_times(table, table.require(_SUBMIT)), seconds, amount, namespaces, owners)


def _required(table: Table, column: Column, unit: str | None = None) -> Floats:
    index = table.require(column)
    values = read_numbers(table, index, column.measure, unit)
    refuse(table, index, ~(values >= 0), "is not a number of 0 or more")
    return values


def _from_swf(table: Table, text: str) -> JobLog:
    """-1 means unknown. A group stands for a namespace."""

    def fields(line: int, record: str) -> list[str]:
        cells = record.split()
        if len(cells) != 18:
            table.lines.append(line)
            raise table.error(f"has {len(cells)} fields, and the Standard Workload Format has 18", -1)
        return [cells[place] for place in _SWF_FIELDS.values()]

    lines = enumerate(text.split("\n"), 1)
    table.fill(((line, fields(line, record)) for line, record in lines if record.lstrip()[:1] not in ("", ";")), key=1)
    submit, seconds = (read_numbers(table, index, SECONDS) for index in (1, 2))
    given, asked = (read_numbers(table, index, CORES) for index in (3, 4))
    refuse(table, 1, submit > 100 * _LONGEST_S, "is more than a century")
    refuse(table, 2, seconds > _LONGEST_S, "is longer than a year")
    origin = re.search(r"^;\s*UnixStartTime:\s*(\d{1,10})\b", text, re.MULTILINE | re.IGNORECASE)
    if not origin:
        table.note("it has no UnixStartTime, so its times count from 1970")
    amount = np.where((submit >= 0) & (seconds >= 0), np.where(given > 0, given, asked), 0)
    groups = ["" if group == "-1" else f"group-{group}" for group in table.cells[6]]
    return _log(
        table, table.cells[0], submit + int(origin[1] if origin else 0), seconds, amount, groups, table.cells[5]
    )


def _log(
    table: Table,
    names: Sequence[str],
    submitted_s: Floats,
    seconds: Floats,
    amount: Floats,
    namespaces: Sequence[str],
    owners: Sequence[str],
) -> JobLog:
    rows = np.flatnonzero(amount > 0)
    if not len(rows):
        raise table.error("no job has both a length and a size")
    if left_out := len(amount) - len(rows):
        table.note(f"{left_out} of {len(amount)} jobs have no size or no known length, and are left out")
    rows = rows[np.argsort(submitted_s[rows], kind="stable")]
    namespace, tenants = _labels(namespaces, rows, _DEFAULT_NAMESPACE)
    owner, people = _labels(owners, rows, "")
    pair, pairs = pd.factorize(namespace * len(people) + owner)
    ids = np.array([owner_id(tenants[code // len(people)], people[code % len(people)]) for code in pairs.tolist()])
    given = Cells(array_of(names)[rows]).data
    return JobLog(
        names=tuple(given if all(given) else (n or f"row-{table.lines[r]}" for n, r in zip(given, rows, strict=True))),
        submitted_s=submitted_s[rows],
        seconds=seconds[rows],
        amount=amount[rows],
        namespace=namespace,
        owner=ids[pair],
        namespaces=tuple(tenants),
    )


def _labels(cells: Sequence[str], rows: Ints, default: str) -> tuple[Ints, list[str]]:
    """Each row's place among the sorted labels, and those labels."""
    codes, spellings = distinct(Cells(array_of(cells)[rows]))
    # macOS stores an accent apart from its letter, which must not make a second team.
    composed = np.array([unicodedata.normalize("NFC", cell) or default for cell in spellings], object)
    places, labels = pd.factorize(composed, sort=True)
    return places[codes].astype(np.int64), list(labels)
