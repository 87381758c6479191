"""The spec of a Campus."""

from datetime import timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import Field

from cics_engine.spec.fields import Duration, ObjectName, Spec, TimeZone, duration_between
from cics_engine.spec.selectors import LabelSelector


class Rollout(Spec):
    """How a new joint plan reaches the members: a canary first, then waves that triple the number reached.

    A DayAhead member that it has not reached is unshaped once its last curve ends.
    """

    canary: ObjectName | None = None
    """The ClusterShaping that goes first. Default: the smallest healthy member."""
    soak: Annotated[Duration, duration_between("0s", "1h")] = timedelta(minutes=10)
    """How long the members reached so far must stay healthy before the next wave."""


class CampusSpec(Spec):
    """Plans several clusters together so that their peaks add up to no more than a power contract."""

    selector: LabelSelector
    """The ClusterShapings that are members."""
    contract_watts: float = Field(gt=0, le=1e12)
    """The most that the members' daily peaks may add up to."""
    time_zone: TimeZone = "UTC"
    """Where the contract's day begins."""
    rollout: Rollout = Rollout()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)
