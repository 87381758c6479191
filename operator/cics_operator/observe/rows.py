"""Work as it is gathered, a row at a time, and its change into a snapshot's columns."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cics_engine.model.snapshot import Finished, Running, Waiting
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import Finding
from cics_operator.observe.job_holds import JobState


class Admitted(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    started_s: float
    ran: bool
    created_s: float = 0.0
    """By the API server's clock. It tells a pod from an earlier one of the same name."""
    inherited_s: float = 0.0


class Held(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    piece: float
    due_s: float = math.inf
    run: str = ""
    """Its kind, namespace and name, for people."""


@dataclass(eq=False)
class Work:
    """One look at a cluster's load. Mappings of amounts are by tenant."""

    delays: Delays = field(default_factory=Delays)
    inflexible: float = 0.0
    admitted: dict[str, Admitted] = field(default_factory=dict)
    held: list[Held] = field(default_factory=list)
    ceilings: dict[str, float] = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)
    unbudgeted: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """What a limit counts and the budget does not: pods that no node takes."""
    let_through: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """Room beyond the budget for work that is too large to run, and has waited for as long as it may."""
    overdue: dict[str, str] = field(default_factory=dict)
    """A run of that tenant which has lost all that it may, and has more waves to come."""
    findings: list[Finding] = field(default_factory=list)
    """Work that waits for something other than us."""
    changes_s: float = math.inf
    """When time alone next changes any of this."""
    jobs: dict[str, JobState] | None = None
    """By uid. None unless this process has looked at Jobs."""


def running(rows: Iterable[Admitted], index: Mapping[str, int]) -> Running:
    return Running(**_columns(list(rows), index, "started_s", "inherited_s"))


def finished(rows: list[Admitted], index: Mapping[str, int], now_s: float) -> Finished:
    return Finished(**_columns(rows, index, "started_s", "inherited_s"), ended_s=np.full(len(rows), now_s))


def waiting(rows: list[Held], index: Mapping[str, int]) -> Waiting:
    return Waiting(**_columns(rows, index, "piece", "due_s"))


def _columns(rows: list[Admitted] | list[Held], index: Mapping[str, int], *extra: str) -> dict[str, Any]:
    columns = {name: np.array([getattr(r, name) for r in rows], float) for name in ("amount", "submitted_s", *extra)}
    return columns | {
        "tenant": np.array([index[row.tenant] for row in rows], np.int64),
        "owner": np.array([row.owner for row in rows], np.int64),
    }
