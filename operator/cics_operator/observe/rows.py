"""Work as it is gathered, a row at a time, and its change into a snapshot's columns."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cics_engine.model.snapshot import Finished, Running, Waiting


class Admitted(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    started_s: float
    ran: bool
    created_s: float = 0.0
    """By the API server's clock. It tells a pod from an earlier one of the same name."""


class Held(NamedTuple):
    tenant: str
    owner: int
    amount: float
    submitted_s: float
    piece: float
    due_s: float = math.inf


@dataclass(frozen=True, eq=False)
class Work:
    """One look at a cluster's load."""

    at_s: float = 0.0
    inflexible: float = 0.0
    admitted: dict[str, Admitted] = field(default_factory=dict)
    held: list[Held] = field(default_factory=list)
    ceilings: dict[str, float] = field(default_factory=dict)
    short_since: dict[str, float] = field(default_factory=dict)
    """When each Job that lacks pods began to lack them. Kubernetes does not record it."""
    held_cron_jobs: frozenset[str] = frozenset()
    in_doubt: dict[str, float] = field(default_factory=dict)
    """The Jobs of `short_since` whose status and pods disagree, and since when."""


def running(rows: Iterable[Admitted], index: Mapping[str, int]) -> Running:
    return Running(**_columns(list(rows), index, "started_s"))


def finished(rows: list[Admitted], index: Mapping[str, int], now_s: float) -> Finished:
    return Finished(**_columns(rows, index, "started_s"), ended_s=np.full(len(rows), now_s))


def waiting(rows: list[Held], index: Mapping[str, int]) -> Waiting:
    return Waiting(**_columns(rows, index, "piece", "due_s"))


def _columns(rows: list[Admitted] | list[Held], index: Mapping[str, int], *extra: str) -> dict[str, Any]:
    columns = {name: np.array([getattr(r, name) for r in rows], float) for name in ("amount", "submitted_s", *extra)}
    return columns | {
        "tenant": np.array([index[row.tenant] for row in rows], np.int64),
        "owner": np.array([row.owner for row in rows], np.int64),
    }
