"""Admitted pods and Workloads as rows of running work, which keep their times from one observation to the next."""

from collections.abc import Mapping

from cics_engine.control.due import patience_s
from cics_operator.cluster.pods import number_of, owner_of
from cics_operator.integrations.origin import Origin
from cics_operator.observe.delays import Sighting
from cics_operator.observe.lineage import JOB_RETRY_S
from cics_operator.observe.look import Look
from cics_operator.observe.rows import RunningRow


class RunningRows:
    """Gathers one observation's rows. The times that it is given are by the API server's clock."""

    def __init__(self, look: Look) -> None:
        self._look = look
        self.before: Mapping[str, RunningRow] = look.previous.load.running if look.previous else {}
        self.rows: dict[str, RunningRow] = {}

    def carry_over(self, key: str, *, amount: float, ran: bool, created_s: float, started_s: float) -> bool:
        """Keeps the row that this object had. False if it had none."""
        row = self.before.get(key)
        if row is None or row.created_s != created_s:
            return False
        row = _redated(row, started_s, self._look.now_s)
        self.rows[key] = row if (row.ran, row.amount) == (ran, amount) else row._replace(amount=amount, ran=ran)
        return True

    def start(
        self,
        key: str,
        *,
        tenant: str,
        origin: Origin,
        amount: float,
        ran: bool,
        created_s: float,
        started_s: float,
        expected_s: float,
    ) -> None:
        """Enters work that is seen running for the first time, with the delay that its run has by now."""
        look, delays = self._look, self._look.delays
        delay = delays.after(Sighting(origin.run, held=False), look.now_s)
        lost_s = delay.reported_s(patience_s(look.scope.spec.slo))
        has_waited_itself = delays.clock_at(look.now_s) - delay.since_s < JOB_RETRY_S
        # Its end will be by our clock, which may be ahead of the API server's. It was not there at the last look.
        started_s = min(max(started_s, delays.at_s if look.previous else 0.0), look.now_s)
        self.rows[key] = RunningRow(
            tenant=tenant,
            owner=owner_of(origin),
            amount=amount,
            submitted_s=started_s - lost_s,
            started_s=started_s,
            ran=ran,
            created_s=created_s,
            inherited_s=max(lost_s - delay.hold_s, 0.0) if has_waited_itself else lost_s,
            expected_s=expected_s,
            run=number_of(origin.run),
        )


def _redated(row: RunningRow, started_s: float, now_s: float) -> RunningRow:
    """A start that was noted under a wrong clock falls back to the API server's time.

    A wait that ended under a clock that ran ahead is dropped, since it would count as late.
    """
    if row.started_s > max(now_s, started_s):
        return row._replace(submitted_s=min(row.submitted_s, started_s), started_s=started_s)
    if row.started_s < started_s <= now_s:
        return row._replace(submitted_s=started_s - (row.started_s - row.submitted_s), started_s=started_s)
    return row
