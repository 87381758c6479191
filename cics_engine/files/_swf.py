"""The Standard Workload Format of the Parallel Workloads Archive."""

import re

import numpy as np

from cics_engine.files._job_rows import LONGEST_S
from cics_engine.files.columns import CORES, SECONDS
from cics_engine.files.numbers import read_numbers, refuse
from cics_engine.files.table import Table
from cics_engine.files.text import Source
from cics_engine.model.arrays import Floats
from cics_engine.spec.files import ReadOptions

_RECORD = re.compile(r"^[ \t]*\d+([ \t]+-?[\d.]+){17}[ \t]*$", re.MULTILINE)
_FIELDS = {"job": 0, "submit": 1, "run time": 3, "processors": 4, "requested processors": 7, "user": 11, "group": 12}
JOB, USER, GROUP = 0, 5, 6
"""Columns of the table that `read_swf` gives."""


def is_swf(text: str) -> bool:
    first = re.search(r"^[ \t]*[^;\s].*", text, re.MULTILINE)
    return bool((first and _RECORD.match(first[0])) or re.search(r"(?m)^; *(MaxJobs|UnixStartTime):", text[:4096]))


def read_swf(source: Source, options: ReadOptions, text: str) -> tuple[Table, Floats, Floats, Floats]:
    """The table, and each job's time of submission, length and size. -1 means unknown, and gives a size of 0."""
    table = Table(source, options, list(_FIELDS), separator=" ", layout="Standard Workload Format", faults=[])
    lines = enumerate(text.split("\n"), 1)
    records = [(line, record.split()) for line, record in lines if record.lstrip()[:1] not in ("", ";")]
    counts = {line: len(cells) for line, cells in records}
    padded = ((line, [*cells, *["-1"] * 18]) for line, cells in records)
    table.fill(((line, [cells[place] for place in _FIELDS.values()]) for line, cells in padded), key=1)
    wrong = np.array([counts[line] != 18 for line in table.lines])
    cause = "has {} fields, and the Standard Workload Format has 18"
    table.faults = [(wrong, lambda row: table.error(cause.format(counts[table.lines[row]]), row))]

    submit, seconds = (read_numbers(table, index, SECONDS) for index in (1, 2))
    given, asked = (read_numbers(table, index, CORES) for index in (3, 4))
    refuse(table, 1, submit > 100 * LONGEST_S, "is more than a century")
    refuse(table, 2, seconds > LONGEST_S, "is longer than a year")
    origin = re.search(r"^;\s*UnixStartTime:\s*(\d{1,10})\b", text, re.MULTILINE | re.IGNORECASE)
    if not origin:
        table.note("it has no UnixStartTime, so its times count from 1970")
    amount = np.where((submit >= 0) & (seconds >= 0), np.where(given > 0, given, asked), 0)
    table.cells[GROUP] = ["" if group == "-1" else f"group-{group}" for group in table.cells[GROUP]]
    return table, submit + int(origin[1] if origin else 0), seconds, amount
