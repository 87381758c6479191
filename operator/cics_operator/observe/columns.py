"""Rows of work as the columns of a snapshot. This is where waiting work is given its run's delay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from cics_engine.control.due import patience_s
from cics_engine.model.snapshot import Pausable, Running, Waiting
from cics_engine.spec.shaping import Slo
from cics_operator.cluster.pods import number_of, owner_of
from cics_operator.observe.delays import Delays
from cics_operator.observe.rows import Backlog, PausableRow, RunningRow, WaitingRow

Admitted = TypeVar("Admitted", bound=Running)


@dataclass(frozen=True, eq=False)
class Columns:
    tenants: Mapping[str, int]
    """The number of each."""
    slo: Slo
    delays: Delays
    """As of now."""

    def running(self, kind: type[Admitted], rows: Sequence[RunningRow], **given: Any) -> Admitted:
        """Admitted rows, with the columns that only this `kind` has `given`."""
        names = {each.name for each in fields(kind)} - {"tenant", "owner", "run", "request", *given}
        return kind(
            tenant=np.array([self.tenants[row.tenant] for row in rows], np.int64),
            owner=np.array([row.owner for row in rows], np.int64),
            run=np.array([row.run for row in rows], np.int64),
            **_numbers(rows, *names),
            **given,
        )

    def waiting(self, backlog: Backlog) -> Waiting:
        """A held run that the record has no room for is due, since its delay could not be told."""
        rows, held = backlog.rows, {sighting.run for sighting in backlog.sightings if sighting.held}
        columns, runs = self._timed(rows), [row.lineage.origin.run for row in rows]
        is_unrecorded = np.array([run in held and not self.delays.of(run).is_held for run in runs], bool)
        due_s = np.minimum(columns.pop("due_s"), [row.due_s for row in rows])
        due_s = np.where(is_unrecorded, self.delays.at_s, due_s)
        return Waiting(**columns, **_numbers(rows, "piece", "done_s", "at_once", "grace_s"), due_s=due_s)

    def pausable(self, rows: Sequence[PausableRow]) -> Pausable:
        return Pausable(**self._timed(rows), **_numbers(rows, "done_s", "resumed_s", "grace_s", "only_for_power"))

    def _timed(self, rows: Sequence[WaitingRow] | Sequence[PausableRow]) -> dict[str, Any]:
        now_s, patience = self.delays.at_s, patience_s(self.slo)
        lineages = [row.lineage for row in rows]
        delays = {run: self.delays.of(run) for run in {lineage.origin.run for lineage in lineages}}
        delay_s = {run: delay.reported_s(patience) for run, delay in delays.items()}
        numbers = {run: number_of(run) for run in delays}
        due_s = [each.latest_start_s(self.slo, delays[each.origin.run].total_s, now_s) for each in lineages]
        return {
            "tenant": np.array([self.tenants[row.tenant] for row in rows], np.int64),
            "owner": np.array([owner_of(lineage.origin) for lineage in lineages], np.int64),
            "run": np.array([numbers[lineage.origin.run] for lineage in lineages], np.int64),
            # To the millisecond, or sums of floats would move a time that is shown to the minute back and forth.
            "submitted_s": np.array([now_s - delay_s[each.origin.run] for each in lineages], float).round(3),
            "due_s": np.array(due_s, float).clip(min=now_s - patience).round(3),
            **_numbers([lineage.timing for lineage in lineages], "expected_s", "finish_by_s"),
            **_numbers(rows, "amount", "waves"),
        }


def _numbers(rows: Sequence[object], *names: str) -> dict[str, Any]:
    return {name: np.array([getattr(row, name) for row in rows], float) for name in names}
