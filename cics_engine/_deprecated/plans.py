"""The released ways to make a plan, for one cluster and for a fleet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cics_engine.adaptive._planning import UNSOLVED, Demand, Site, hourly_prices, make_plans, waiting_price_of
from cics_engine.adaptive.backlog import Backlog
from cics_engine.adaptive.plan import Plan
from cics_engine.control._pending import pending_of
from cics_engine.fleet._planning import joint_memory, joint_plan
from cics_engine.fleet.plan import FleetPlan, Member, all_running
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Snapshot, Waiting
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Expected:
    """What has been learned, applied to the coming hours."""

    carbon: Floats
    arrivals: Floats
    running: Floats
    usual: Floats
    trusted: bool
    patience_s: float


def make_plan(
    settings: Settings,
    history: History,
    snapshot: Snapshot,
    now_s: float,
    backlog: Backlog,
    expected: Expected,
    earlier_vcc: float | None,
) -> Plan:
    """One cluster's plan. `earlier_vcc` is the curve in the hour before, from which `curve.maxStep` counts."""
    hour = int(now_s // HOUR_S)
    prices, per_kwh = hourly_prices(settings, snapshot, expected.carbon, range(hour, hour + len(expected.running)))
    site = Site(
        settings=settings,
        history=history,
        snapshot=snapshot,
        carbon=expected.carbon,
        prices=prices,
        per_kwh=per_kwh,
        running=expected.running,
        earlier_vcc=earlier_vcc,
    )
    demand = Demand(
        backlog=backlog,
        arrivals=expected.arrivals,
        usual=expected.usual,
        are_lengths_trusted=expected.trusted,
        longest_wait_s=expected.patience_s,
        waiting_price=waiting_price_of(settings),
    )
    plans = make_plans([site], demand, now_s)
    return plans[0] if plans else UNSOLVED


def make_fleet_plan(members: Sequence[Member], waiting: Waiting, patience_s: float, now_s: float) -> FleetPlan:
    """The members' joint plan, in which work waits for at most `patience_s`."""
    memory = joint_memory(members)
    pending = pending_of(members[0].settings.slo, memory, waiting, all_running(members), now_s)
    planned_by_s = (waiting.submitted_s + patience_s).clip(max=waiting.due_s)
    return joint_plan(members, memory, replace(pending, planned_by_s=planned_by_s, longest_wait_s=patience_s))
