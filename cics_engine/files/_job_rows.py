"""The times of a job log's rows, and which rows are not whole jobs."""

import re

import numpy as np
from numpy.typing import NDArray

from cics_engine.errors import InputError
from cics_engine.files._cells import UNKNOWN, holds, matching
from cics_engine.files._length_check import Spans, refuse_longer, unit_shown
from cics_engine.files.columns import SECONDS, Column, name_key
from cics_engine.files.numbers import names_unit, read_numbers, refuse, stated_unit
from cics_engine.files.table import Table, quoted
from cics_engine.files.times import counts_in, is_spreadsheet_days, read_times
from cics_engine.model.arrays import Floats

Mask = NDArray[np.bool_]

JOB = Column("job", "jobid id jobidraw idjob taskid jobnumber")
SUBMIT = Column(
    "submit",
    "submitted submittime submittedat submissiontime created creationtimestamp createdat creationtime timesubmit "
    "timesubmission "
    "queued queuedat queueddttm arrival arrivaltime",
    SECONDS,
)
# Where a log has both, a duration may include the wait in the queue.
LENGTH = Column(
    "seconds",
    "realtime runtime elapsed elapsedraw elapsedtime timeelapsed duration length wallclock minutes hours",
    SECONDS,
)
START = Column("start", "starttime started startedat startdate timestart begin begintime", SECONDS)
END = Column(
    "end",
    "endtime ended endedat enddate timeend finish finishtime finished finishedat complete completed completedat "
    "completiontime stop stoptime",
    SECONDS,
)
_STATE = Column("state", "status phase jobstate statecurrent")
_UNFINISHED = re.compile(r"(?i)(running|pending|queued|suspended|requeued|submitted|waiting|aborted|r|pd)\b")
_NOT_SET = UNKNOWN | {"0001-01-01t00:00:00z"}
_STEP = re.compile(r"(\d[\d_+]*)\.(\d+\+?|bat(?:ch|\w*\+)|ext(?:ern|\w*\+)|int(?:eractive|\w*\+)|b?a?\+)")
LONGEST_S = 366 * 86400
# Counts below this are before 1973, or in 2001 if they were milliseconds since 1970.
_EPOCH_S = 1e8
_LONGEST_LOG_S = 3 * LONGEST_S
# Typical lengths outside these are more likely to be in another unit than seconds.
_USUAL_S = (20.0, 7 * 86400.0)
_CHECKED_ROWS = 2000
# With a smaller share of rows that have an end, the column is more likely a flag such as `completed`.
_LEAST_CHECKED = 1 / 3
# Counts between these are milliseconds since 1970.
_EPOCH_MS = (1e11, 1e14)


class JobTimes:
    """Reads the columns of times. They are dates, or all count from the same zero."""

    def __init__(self, table: Table, unit: str | None) -> None:
        self._table, self._unit = table, unit
        self.unfinished = np.zeros(len(table.lines), bool)
        if (state := _only(table, _STATE)) is not None:
            self.unfinished |= matching(table.cells[state], _UNFINISHED.match)
        submit = table.find(SUBMIT)
        if submit is None:
            submit = table.require(START)
            table.note(f"it has no time of submission, so {quoted(table.titles[submit])} stands in for it")
        self._submit = submit
        self._from_zero = _counts_from_zero(table, submit)
        self.submitted_s = self._moments(submit)
        if self._from_zero:
            self._check_span(submit)
        self.seconds = self._lengths()

    def _moments(self, column: int, table: Table | None = None) -> Floats:
        table = table or self._table
        if not self._from_zero:
            return read_times(table, column)
        unit = stated_unit(table, column, SECONDS) or self._unit
        moments_s = read_numbers(table, column, SECONDS, unit)
        refuse(table, column, ~(moments_s >= 0), "is not a number of 0 or more")
        table.read_as[column] = f"{unit or 's'} from zero"
        return moments_s

    def _check_span(self, submit: int) -> None:
        table = self._table
        if np.nanquantile(self.submitted_s, 0.9) > _LONGEST_LOG_S:
            cause = f"column {quoted(table.titles[submit])} counts from zero and, in seconds, spans over three years"
            raise table.error(f"{cause}; {table.remedy('unit', 'ms', 'us')}")
        table.note("its times count from zero, and are read as from the start of 1970")

    def _lengths(self) -> Floats:
        table = self._table
        is_named = {START.name, END.name} & table.options.columns.keys() and LENGTH.name not in table.options.columns
        length = None if is_named else table.find(LENGTH)
        find = table.find if length is None else lambda column: _only(table, column)
        start, end = find(START), find(END)
        for column in (end, start) if length is None else (end,):
            if column is not None and (length is None or start is not None):
                self.unfinished |= self._unset(column)
        if length is not None:
            return self._given(length, start, end)
        if start is None or end is None:
            has = f"no column seconds, nor both start and end, among {table.listed()}"
            fix = table.naming(LENGTH if start is end else START if start is None else END)
            raise table.error(f"{has}; {fix}")
        seconds = self._moments(end) - self._moments(start)
        refuse(table, end, seconds < 0, "is before its start")
        refuse(table, end, seconds > LONGEST_S, "is more than a year after its start")
        return seconds

    def _unset(self, column: int) -> Mask:
        unset = _NOT_SET if self._from_zero else _NOT_SET | {"0"}
        return matching(self._table.cells[column], lambda cell: cell.casefold() in unset)

    def _given(self, column: int, start: int | None, end: int | None) -> Floats:
        """The lengths in a column. The log may have columns of starts and ends too."""
        table = self._table
        title = table.titles[column]
        unit = self._unit or (title if SECONDS.factor(title) else None)
        is_stated = bool(unit or names_unit(table, column, SECONDS))
        shown = self._checked(column, unit, start, end, is_stated=is_stated)
        seconds = read_numbers(table, column, SECONDS, shown or unit)
        usual_s = float(np.median(seconds[seconds > 0])) if (seconds > 0).any() else _USUAL_S[0]
        if not (is_stated or shown):
            doubt = f"in seconds, column {quoted(title)} has a typical job run for"
            if usual_s > _USUAL_S[1]:
                raise table.error(f"{doubt} {usual_s / 86400:,.0f} days; {table.remedy('unit', 'ms', 'us', 'ns', 's')}")
            if usual_s < _USUAL_S[0] and name_key(title) != "elapsedraw":
                table.note(f"{doubt} {usual_s:g} s; if that is wrong, {table.remedy('unit', 'min', 'h')}")
        elif usual_s > _USUAL_S[1] and not (self._unit or shown):
            table.note(f"a typical job runs for {usual_s / 86400:,.0f} days; if not, {table.remedy('unit', 'ms')}")
        refuse(table, column, ~(seconds >= 0), "is not a number of 0 or more")
        refuse(table, column, seconds > LONGEST_S, "is longer than a year")
        return seconds

    def _checked(
        self, column: int, unit: str | None, start: int | None, end: int | None, *, is_stated: bool
    ) -> str | None:
        """Checks the lengths by the log's other times, and gives the unit that those show if none is stated."""
        table = self._table
        if runs := self._spans(column, unit, start, end):
            table.roles |= dict(zip(runs.columns, (START.name, END.name), strict=True))
            return unit_shown(table, column, runs, is_stated=is_stated, is_given=bool(self._unit))
        counts = None if is_stated or self._from_zero else counts_in(table.sample(_CHECKED_ROWS), self._submit)
        if counts is not None and _EPOCH_MS[0] < np.nanmedian(counts) < _EPOCH_MS[1]:
            title, times = quoted(table.titles[column]), f"as {quoted(table.titles[self._submit])} is"
            if name_key(title) == "realtime":
                table.note(f"{title} is read in ms, {times} and as in Nextflow's raw trace")
                return "ms"
            table.note(f"{title} is read in seconds; if it is in ms, {times}, {table.remedy('unit', 'ms')}")
        if not self._unit and (stays := self._spans(column, unit, self._submit, end)):
            refuse_longer(table, column, stays)
        return None

    def _spans(self, column: int, unit: str | None, first: int | None, last: int | None) -> Spans | None:
        """Of a sample of the rows. None if the two columns are missing, cannot be read or are too coarse to tell."""
        if first is None or last is None:
            return None
        sample = self._table.sample(_CHECKED_ROWS)
        try:
            spans_s = self._moments(last, sample) - self._moments(first, sample)
            lengths_s = read_numbers(sample, column, SECONDS, unit)
        except InputError:
            # The log can do without them, and the lengths' own error comes when those are read.
            return None
        known = (spans_s >= 0) & (spans_s <= LONGEST_S) & (lengths_s > 0)
        is_telling = known.mean() > _LEAST_CHECKED and np.median(spans_s[known]) > 0
        return Spans((first, last), lengths_s[known], spans_s[known]) if is_telling else None


def steps(table: Table) -> Mask:
    """The rows that are steps of a Slurm job, such as `4100.batch` and `4100.0`, and would count it again."""
    job = table.find(JOB)
    if job is None or not holds(table.cells[job], "."):
        return np.zeros(len(table.lines), bool)
    names = table.cells[job]
    found, jobs = [_STEP.fullmatch(name) for name in names], set(names)
    # HTCondor's jobs are called 123.0 too, but have no row 123.
    return np.array([bool(step and (step[1] in jobs or not step[2].isdigit())) for step in found])


def _only(table: Table, column: Column) -> int | None:
    """A column that the log can do without, so that several of its name are no error."""
    found = [index for index, title in enumerate(table.titles) if column.rank(title) is not None]
    return table.find(column) if len(found) == 1 or column.name in table.options.columns else None


def _counts_from_zero(table: Table, submit: int) -> bool:
    sample = table.cells[submit][:: len(table.lines) // 100 + 1]
    # The usual log is told without reading the whole column.
    if not any(re.fullmatch(r"\d{1,9}([.,]\d*)?", cell) for cell in sample):
        return False
    counts = counts_in(table, submit)
    if counts is None or is_spreadsheet_days(counts):
        return False
    first, usual, last = np.nanquantile(counts, [0.1, 0.5, 0.9])
    # Times since 1970 lie close together, compared with their size.
    return bool(usual < _EPOCH_S or last > 2 * first > 0)
