"""Counts the runs that passed for being small. Pure."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from cics_engine.control.workloads import Reason, WorkloadDecisions
from cics_operator.integrations.origin import Origin, RunId
from cics_operator.observe.rows import WaitingRow


@dataclass(frozen=True)
class SmallRuns:
    """The count so far, and the last of them."""

    count: int = 0
    latest: str = ""
    latest_s: float = 0.0

    def with_more(self, passing: Sequence[Origin], counted: Container[RunId], now_s: float) -> "SmallRuns":
        """With the runs that are `passing` now, but for those that were `counted` before."""
        new = {origin.run: origin for origin in passing if origin.run not in counted}
        if not new:
            return self
        return SmallRuns(self.count + len(new), latest=new.popitem()[1].title, latest_s=now_s)


def passing_as_small(rows: Sequence[WaitingRow], decided: WorkloadDecisions | None) -> list[Origin]:
    """The origins of the rows that start for that reason alone."""
    if decided is None:
        return []
    return [rows[index].lineage.origin for index in np.flatnonzero(decided.reason == Reason.SMALL.value).tolist()]
