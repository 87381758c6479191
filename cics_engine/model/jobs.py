"""A log of batch jobs."""

from dataclasses import dataclass

from cics_engine.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class JobLog:
    """One row for each job, in order of submission."""

    names: tuple[str, ...]
    submitted_s: Floats
    seconds: Floats
    amount: Floats
    """Cores or GPUs."""
    namespace: Ints
    """An index into `namespaces`."""
    owner: Ints
    """The `owner_id` of who or what submitted the job."""
    namespaces: tuple[str, ...]
    run: Ints | None = None
    """Rows with one number are the pods or steps of one run, and share its delay. None where each is a run."""
    pods: Ints | None = None
    """Into how many equal parts each job may split. 0, or None for all, where it may start a core at a time."""

    def __len__(self) -> int:
        return len(self.amount)

    def part(self, rows: slice | Ints) -> "JobLog":
        return JobLog(
            self.names[rows] if isinstance(rows, slice) else tuple(self.names[row] for row in rows),
            self.submitted_s[rows],
            self.seconds[rows],
            self.amount[rows],
            self.namespace[rows],
            self.owner[rows],
            self.namespaces,
            None if self.run is None else self.run[rows],
            None if self.pods is None else self.pods[rows],
        )
