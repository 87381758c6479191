"""Work as it is gathered, a row at a time, and its change into a snapshot's columns."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Work
from cics_operator.cluster.fields import Reference
from cics_operator.observe.delays import Delays
from cics_operator.observe.findings import Finding

Columns = TypeVar("Columns", bound=Work)


class RunningRow(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    started_s: float
    ran: bool
    created_s: float = 0.0
    """By the API server's clock. It tells a pod from an earlier one of the same name."""
    inherited_s: float = 0.0
    expected_s: float = math.nan
    earlier_s: float = 0.0
    """How long its work had run before a pause. NaN once we have paused it."""


class PausableRow(NamedTuple):
    """A Job or Workload that runs and may be paused."""

    tenant: str
    owner: int
    amount: float
    submitted_s: float
    due_s: float
    done_s: float
    resumed_s: float
    key: str
    parts: tuple[str, ...]
    """The keys of its rows of running work."""
    expected_s: float = math.nan
    finish_by_s: float = math.inf
    waves: int = 1


class WaitingRow(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    piece: float
    due_s: float = math.inf
    run: str = ""
    """Its kind, namespace and name, for people."""
    expected_s: float = math.nan
    finish_by_s: float = math.inf
    waves: int = 1
    members: tuple[str, ...] = ()
    """The keys of its pods or of its Workload, where those are released one by one."""
    done_s: float = math.nan
    """How long it has run so far, if it may be paused."""


@dataclass(eq=False)
class ObservedWork:
    """One observation of a cluster's load. Mappings of amounts are by tenant."""

    delays: Delays = field(default_factory=Delays)
    inflexible: float = 0.0
    admitted: dict[str, RunningRow] = field(default_factory=dict)
    held: list[WaitingRow] = field(default_factory=list)
    pausable: list[PausableRow] = field(default_factory=list)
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
    ended: list[RunningRow] = field(default_factory=list)
    """What was running at the previous observation and has ended, rather than left the scope."""
    held_cron_jobs: set[str] = field(default_factory=set)
    passing: dict[str, str] = field(default_factory=dict)
    """By key, the pods or Workloads that wait for us and must not be held, with the reason."""
    owners: set[Reference] = field(default_factory=set)
    """The owners of waiting work that only `Inventory.owners` can tell of."""
    unreadable: dict[Reference, str] = field(default_factory=dict)
    """Work that does not wait because of an annotation that cannot be read, and what is wrong with that."""
    pending_since: dict[str, float] = field(default_factory=dict)
    """For each admitted pod without a node, when that was first seen."""
    memory: Any = None
    """What the enforcer hands on to its own next observation."""


def columns(kind: type[Columns], rows: Sequence[Any], index: Mapping[str, int], **given: Floats) -> Columns:
    """The rows as one of a snapshot's kinds of work. `index` numbers the tenants."""
    names = {each.name for each in fields(kind)} - {"tenant", "owner", *given}
    numbers: dict[str, Any] = {name: np.array([getattr(row, name) for row in rows], float) for name in names}
    tenant, owner = np.array([(index[row.tenant], row.owner) for row in rows], np.int64).reshape(-1, 2).T.copy()
    return kind(tenant, owner, **numbers, **given)
