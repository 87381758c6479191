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

    def __len__(self) -> int:
        return len(self.amount)
