"""When each row of a job log is wanted. A run's later steps come as much later as its earlier ones ended."""

import heapq

import numpy as np

from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.jobs import JobLog

# A log's times are rounded.
_TOLERANCE_S = 1.0


class Arrivals:
    """A row follows all the rows of its run that, by the log, had ended when it was submitted."""

    def __init__(self, jobs: JobLog) -> None:
        self._jobs = jobs
        self.wanted_s: Floats = jobs.submitted_s.astype(float)
        """For each row, when it is asked for. That of a row which still follows another is not yet final."""
        self._due: list[tuple[float, int]] = []
        self._followers: dict[int, list[int]] = {}
        """By place in `_by_end`, the rows that follow it and all its run's rows before it."""
        self._first = np.arange(len(jobs))
        self._taken = 0
        if jobs.run is not None:
            self._link(jobs.run)

    def _link(self, run: Ints) -> None:
        jobs = self._jobs
        # Of two rows that are submitted together, neither follows the other.
        ends_s = jobs.submitted_s + np.maximum(jobs.seconds - _TOLERANCE_S, _TOLERANCE_S / 2)
        span_s = float(ends_s.max() - jobs.submitted_s[0]) + 1
        self._by_end = np.lexsort((ends_s, run))
        keys = (run * span_s + (ends_s - jobs.submitted_s[0]))[self._by_end]
        last = keys.searchsorted(run * span_s + (jobs.submitted_s - jobs.submitted_s[0]), side="right") - 1
        follows = (last >= 0) & (run[self._by_end[last]] == run)
        for row, place in zip(np.flatnonzero(follows).tolist(), last[follows].tolist(), strict=True):
            self._followers.setdefault(place, []).append(row)
        self._first = np.flatnonzero(~follows)
        self._next = run[self._by_end].searchsorted(np.arange(run.max() + 1))
        self._delay_s, self._run_delay_s = np.full(len(jobs), np.nan), np.zeros(len(self._next))

    def __bool__(self) -> bool:
        """Whether any row is still to come."""
        return bool(self._due or self._followers) or self._taken < len(self._first)

    def before(self, until_s: float) -> Ints:
        """The rows that are wanted before this time and have not been given yet, in order of time."""
        first = self._first[self._taken :]
        count = 0
        if len(first) and self.wanted_s[first[0]] < until_s:
            count = int(first.searchsorted(self._jobs.submitted_s.searchsorted(until_s)))
        self._taken += count
        if not (self._due and self._due[0][0] < until_s):
            return first[:count]
        rows = first[:count].tolist()
        while self._due and self._due[0][0] < until_s:
            rows.append(heapq.heappop(self._due)[1])
        return np.array(sorted(rows, key=self.wanted_s.__getitem__))

    def settle(self, rows: Ints, delay_s: Floats) -> None:
        """Notes how much later than in the log these rows end, which lets those that follow them come."""
        if not self._followers or (runs := self._jobs.run) is None:
            return
        np.fmax.at(self._delay_s, rows, delay_s)
        for run in set(runs[rows].tolist()):
            place = int(self._next[run])
            while place < len(runs) and runs[row := self._by_end[place]] == run and self._delay_s[row] >= 0:
                self._run_delay_s[run] = max(self._run_delay_s[run], self._delay_s[row])
                for follower in self._followers.pop(place, ()):
                    self.wanted_s[follower] += self._run_delay_s[run]
                    heapq.heappush(self._due, (float(self.wanted_s[follower]), follower))
                place += 1
            self._next[run] = place
