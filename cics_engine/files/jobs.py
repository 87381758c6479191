"""Job logs: a table in any layout that is understood, or the Standard Workload Format."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cics_engine.errors import InputError
from cics_engine.files import _swf
from cics_engine.files._cells import UNKNOWN, Cells, array_of, distinct, matching
from cics_engine.files._job_rows import END, JOB, LENGTH, START, SUBMIT, JobTimes, Mask, steps
from cics_engine.files._json import ObjectReader
from cics_engine.files._places import narrow
from cics_engine.files._sizes import CPU, GPU, job_sizes
from cics_engine.files.columns import CORES, PLACE, SECONDS, Column, name_key
from cics_engine.files.numbers import read_numbers, refuse
from cics_engine.files.table import Table, parse_table
from cics_engine.files.text import Source, memory_for, name_of, read_rows
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import owner_id
from cics_engine.spec.files import ReadOptions

_NAMESPACE = Column("namespace", "team account")
_OWNER = Column("owner", "user username")
_RUN = Column("run", "runid dagrunid workflowrunid")
# Airflow names a run after its time, so the runs of two DAGs can have the same name.
_WORKFLOW = Column("workflow", "dagid")
_PODS = Column("pods")
COLUMNS = (JOB, SUBMIT, LENGTH, CPU, _NAMESPACE, _OWNER, GPU, _RUN, _PODS, START, END, PLACE)
_REPLICAS = re.compile(r"(n|num)?(worker|replica|inst|instance)s?(num|count)|(n|num)?(workers|replicas)|parallelism")
_DEFAULT_NAMESPACE = "default"
_MOST_BROKEN = 0.1
_MOST_PODS = 1_000_000


class _Labels(NamedTuple):
    """The columns of text, where the log has them."""

    job: int | None
    namespace: int | None
    owner: int | None
    run: int | None = None


def read_jobs(
    source: Source,
    options: ReadOptions | None = None,
    *,
    resource: str | None = None,
    objects: ObjectReader | None = None,
) -> JobLog:
    """Every job has an amount above 0 and a length of 0 or more. Names are as written, and need not be unique.

    The amounts are of `resource`: by default cores, or GPUs in a log that has only those. Steps of jobs and rows that
    are unfinished or broken are left out, with a note. `objects` turns a file of Kubernetes objects into rows.
    """
    options = options or ReadOptions()
    with memory_for(source):
        text = read_rows(source, options.encoding)
        if not _swf.is_swf(text):
            table = parse_table(source, text, options, COLUMNS, keys=[SUBMIT, START], lenient=True, objects=objects)
            del text
            return _from_table(table, resource)
        if resource not in (None, "cpu"):
            raise InputError(name_of(source), f"the Standard Workload Format has no {resource}: remove spec.resource")
        return _log(*_swf.read_swf(source, options, text), _Labels(_swf.JOB, _swf.GROUP, _swf.USER), {})


def _from_table(table: Table, resource: str | None) -> JobLog:
    table.file = "jobs"
    narrow(table)
    # `m` is minutes here, as it is in a length such as 90m.
    time_unit, size_unit = table.units_for(SECONDS, CORES)
    amount = job_sizes(table, resource, size_unit)
    times = JobTimes(table, time_unit)
    labels = _Labels(*(table.find(column) for column in (JOB, _NAMESPACE, _OWNER, _RUN)))
    table.read_as |= {index: "" for index in labels if index is not None}
    apart = {"steps of other jobs": steps(table), "unfinished": times.unfinished}
    pods = _pods(table)
    if labels.run is not None and (workflow := table.find(_WORKFLOW)) is not None:
        names = zip(table.cells[workflow], table.cells[labels.run], strict=True)
        table.cells[labels.run] = [run if run.casefold() in UNKNOWN else f"{workflow}/{run}" for workflow, run in names]
    _doubt_unread(table)
    return _log(table, times.submitted_s, times.seconds, amount, labels, apart, pods=pods)


def _doubt_unread(table: Table) -> None:
    """Notes the columns that would change the result, if they mean what their titles suggest."""
    table.doubt_absence(_RUN, "^(workflow|pipeline|dag|flow)(run)?(id|name)$")
    counts = [index for index in table.unread() if _REPLICAS.fullmatch(name_key(table.titles[index]))]
    if counts:
        title = table.listed(counts[:1])
        table.note(f"{title} is passed over; if a job's size is that of each of these, multiply the sizes by it first")


def _pods(table: Table) -> Ints | None:
    """Into how many parts each job may split, and 0 where its cell is empty. None without such a column."""
    index = table.find(_PODS)
    if index is None:
        return None
    is_unknown = matching(table.cells[index], lambda cell: not cell or cell.casefold() in UNKNOWN)
    pods = np.where(is_unknown, 1.0, read_numbers(table, index, _PODS.measure))
    is_count = (pods >= 1) & (pods <= _MOST_PODS) & (pods == np.floor(pods))
    refuse(table, index, ~is_count, f"is not a whole number from 1 to {_MOST_PODS:,}")
    return np.where(is_count & ~is_unknown, pods, 0).astype(np.int64)


def _whole_jobs(table: Table, amount: Floats, apart: Mapping[str, Mask]) -> Ints:
    """The rows that remain when those set `apart`, the broken and those without a size are left out, with a note."""
    faults, kept, counts = table.faults or [], np.ones(len(amount), bool), {}
    broken = np.any([np.zeros(len(amount), bool), *(wrong for wrong, _ in faults)], axis=0)
    for why, rows in {**apart, "broken": broken, "without a size or a known length": ~(amount > 0)}.items():
        if count := int((rows & kept).sum()):
            counts[why] = f"{count:,} {why}"
        if count and why == "broken":
            row = int((rows & kept).argmax())
            first = next(error(row) for wrong, error in faults if wrong[row])
            if count > _MOST_BROKEN * kept.sum():
                many = f" ({count:,} of {kept.sum():,} rows are broken)" if count > 1 else ""
                raise InputError(first.source, first.cause + many, first.row)
            counts[why] += f", first row {first.row}: {first.cause}"
        kept &= ~rows
    if not kept.any():
        raise table.error(f"no job has both a length and a size ({'; '.join(counts.values())})")
    if counts:
        table.note(f"{(~kept).sum():,} of {len(kept):,} jobs are left out: {'; '.join(counts.values())}")
    return np.flatnonzero(kept)


def _log(
    table: Table,
    submitted_s: Floats,
    seconds: Floats,
    amount: Floats,
    labels: _Labels,
    apart: Mapping[str, Mask],
    pods: Ints | None = None,
) -> JobLog:
    rows = _whole_jobs(table, amount, apart)
    rows = rows[np.argsort(submitted_s[rows], kind="stable")]
    names, namespaces, owners, runs = (
        Cells(np.zeros(len(amount), "S8")) if index is None else table.cells[index] for index in labels
    )
    namespace, tenants = _labels(namespaces, rows, _DEFAULT_NAMESPACE)
    owner, people = _labels(owners, rows, "")
    pair, pairs = pd.factorize(namespace * len(people) + owner)
    ids = np.array([owner_id(tenants[code // len(people)], people[code % len(people)]) for code in pairs.tolist()])
    given = Cells(array_of(names)[rows]).data
    table.tell(float(submitted_s[rows[0]]), float(submitted_s[rows[-1]]), len(rows))
    return JobLog(
        names=tuple(given if all(given) else (n or f"row-{table.lines[r]}" for n, r in zip(given, rows, strict=True))),
        submitted_s=submitted_s[rows],
        seconds=seconds[rows],
        amount=amount[rows],
        namespace=namespace,
        owner=ids[pair],
        namespaces=tuple(tenants),
        run=None if labels.run is None else _runs(runs, rows, namespace),
        pods=None if pods is None else pods[rows],
    )


def _runs(cells: Sequence[str], rows: Ints, namespace: Ints) -> Ints:
    """A number for each run. A name is one run only within its namespace, and a row with none is a run by itself."""
    codes, names = distinct(Cells(array_of(cells)[rows]))
    alone = np.array([name.casefold() in UNKNOWN for name in names])[codes]
    return pd.factorize(np.where(alone, -1 - np.arange(len(rows)), namespace * len(names) + codes))[0].astype(np.int64)


def _labels(cells: Sequence[str], rows: Ints, default: str) -> tuple[Ints, list[str]]:
    """Each row's place among the sorted labels, and those labels."""
    codes, spellings = distinct(Cells(array_of(cells)[rows]))
    # macOS stores an accent apart from its letter, which must not make a second team.
    composed = np.array([unicodedata.normalize("NFC", cell) or default for cell in spellings], object)
    places, labels = pd.factorize(composed, sort=True)
    return places[codes].astype(np.int64), list(labels)
