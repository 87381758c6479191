"""A cluster's work as an enforcer sees it, a row at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cics_operator.cluster.pods import Shape
from cics_operator.observe.delays import Sighting
from cics_operator.observe.findings import Finding
from cics_operator.observe.lineage import Lineage
from cics_operator.observe.members import Member
from cics_operator.observe.passing import Stranger
from cics_operator.observe.room import NodeRoom, Wait

PodSets = tuple[tuple[Shape, int], ...]
"""Each kind of pod of some work, and how many there are of it."""


class RunningRow(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    started_s: float
    ran: bool
    created_s: float
    """By the API server's clock. It tells an object from an earlier one of the same name."""
    inherited_s: float
    expected_s: float
    earlier_s: float = 0.0
    """How long its work had run before a pause. NaN once we have paused it."""
    run: int = 0
    waves: int = 1
    """How many it has yet to run, where they have all been admitted."""


class PausableRow(NamedTuple):
    """A Job or Workload that runs and may be paused."""

    tenant: str
    lineage: Lineage
    amount: float
    member: Member
    parts: tuple[str, ...]
    """The keys of its rows of running work."""
    earlier_s: float
    """What is left of its progress from before its last pause."""
    done_s: float
    resumed_s: float
    waves: int
    grace_s: float
    only_for_power: bool
    """Whether it is never paused for carbon, as when some of its pods do not run."""


class WaitingRow(NamedTuple):
    tenant: str
    lineage: Lineage
    amount: float
    piece: float
    """The least of it that can start."""
    members: tuple[Member, ...] = ()
    """Empty where only its tenant's limit holds it."""
    waves: int = 1
    due_s: float = math.inf
    """When its enforcer needs it let in, beside what its lineage says."""
    done_s: float = math.nan
    """How long it has run so far, if it may be paused."""
    cron_job: str = ""
    """The `namespace/name` of the CronJob that it is a run of."""
    at_once: float = 0.0
    """What its Job asks for at once, with the pods that it has yet to make."""
    grace_s: float = 0.0
    """How long it may take to stop, if it may be paused."""
    pods: PodSets = ()
    """Those that need a node once it starts. Empty where a queue or a later gate judges that."""


@dataclass(frozen=True, eq=False)
class Load:
    """What runs."""

    inflexible: float = 0.0
    running: Mapping[str, RunningRow] = field(default_factory=dict)
    """By the key of a pod or Workload."""
    ended: Sequence[RunningRow] = ()
    """What was running at the previous observation and has ended, rather than left the scope."""
    pausable: Sequence[PausableRow] = ()
    waits: Mapping[str, Wait] = field(default_factory=dict)
    """By the key of each admitted pod without a node."""
    nodes: NodeRoom | None = None
    inflexible_stopping: float = 0.0
    """The part of `inflexible` that is the pods of paused Workloads."""


@dataclass(frozen=True, eq=False)
class Backlog:
    """What waits for us."""

    rows: Sequence[WaitingRow] = ()
    sightings: Sequence[Sighting] = ()
    passing: Mapping[Member, str] = field(default_factory=dict)
    """What must be let go without a decision, with the reason."""

    def __add__(self, other: "Backlog") -> "Backlog":
        passing = {**self.passing, **other.passing}
        return Backlog([*self.rows, *other.rows], [*self.sightings, *other.sightings], passing)


class Room(NamedTuple):
    """What bounds or widens one tenant's share."""

    ceiling: float = math.inf
    """The most that its own quota lets it run."""
    floor: float = 0.0
    """The least that leaves room for its runs that may not be held."""
    firm_floor: float = 0.0
    """The same, without the runs that a firm power limit may hold although they are due."""
    unbudgeted: float = 0.0
    """What its limit counts and the budget does not: pods that no node takes."""
    let_through: float = 0.0
    """Room beyond the budget for work that is too large to run, and has waited for as long as it may."""
    overdue: str = ""
    """A run of its that has lost all that it may and still needs room, so that it must have no limit."""
    is_oversubscribed: bool = False
    """Whether its own quota is too small for all its work. Only known where some work may be paused."""


@dataclass(frozen=True, eq=False)
class ObservedWork:
    """One observation of a cluster's work. An enforcer that must remember more extends it."""

    load: Load = field(default_factory=Load)
    backlog: Backlog = field(default_factory=Backlog)
    rooms: Mapping[str, Room] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    strangers: Sequence[Stranger] = ()
    changes_s: float = math.inf
    """When time alone next changes any of this."""

    def room(self, tenant: str) -> Room:
        return self.rooms.get(tenant) or Room()
