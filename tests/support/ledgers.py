"""Builders for the savings ledger: a cluster that follows a script."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from cics_engine.control.decision import Decision, Phase
from cics_engine.control.state import State
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Cause, Finished
from cics_engine.savings.ledger import Ledger, record
from cics_engine.savings.summary import summarise
from tests.support.snapshots import MIDNIGHT, running, settings, snapshot, waiting

DIRTY_MORNING = np.repeat([500.0, 100.0], 12)
# One more busy unit draws a kilowatt, so a unit-hour is a kWh.
KILOWATT_UNITS = {"idleWattsPerUnit": 500, "busyWattsPerUnit": 1500}


def at(hours):
    return MIDNIGHT + timedelta(hours=hours)


def grid(forecast=DIRTY_MORNING, actual=None, days=20):
    """The same day again and again. Nothing is measured unless `actual` is given."""
    forecast, actual = (
        Hourly() if day is None else Hourly(hour_of(MIDNIGHT), np.tile(day, days)) for day in (forecast, actual)
    )
    return Carbon(forecast, actual)


@dataclass
class Pod:
    """Times are hours after midnight."""

    amount: float
    submitted: float
    started: float
    ended: float
    tenant: int = 0


def decision(limit=None, reason="Scripted", tenants=2):
    """Shaping with this limit for each tenant, or unshaped without one."""
    if limit is None:
        return Decision(State(), Phase.UNSHAPED, Cause(reason, ""))
    return Decision(State(), Phase.SHAPING, Cause(reason, ""), shares=np.full(tenants, float(limit)))


def closed_until(hour):
    return lambda now: 0 if now < hour else 1000


def finished(*pods):
    rows = running(*((pod.tenant, pod.amount, at(pod.submitted), at(pod.started)) for pod in pods))
    return Finished(**vars(rows), ended_s=np.array([at(pod.ended).timestamp() for pod in pods]))


def work_at(pods, now, since):
    """The fields of a snapshot at that hour, after one at the hour `since`."""
    held = [pod for pod in pods if pod.submitted <= now < pod.started]
    runs = [pod for pod in pods if pod.started <= now < pod.ended]
    return {
        "waiting": waiting(*((pod.tenant, pod.amount, at(pod.submitted)) for pod in held)),
        "running": running(*((pod.tenant, pod.amount, at(pod.submitted), at(pod.started)) for pod in runs)),
        "finished": finished(*(pod for pod in pods if since < pod.ended <= now)),
    }


def watched(pods, limit, until, *, start=0, step=1, ledger=None, **fields):
    """The ledger after a pass every `step` hours. `limit` gives the limit at each."""
    ledger, fields = ledger or Ledger(), {"carbon": grid()} | fields
    for now in np.arange(start, until + step / 2, step):
        seen = snapshot(**work_at(pods, now, since=now - step), **fields)
        ledger = record(ledger, seen, decision(limit(now)), at(now))
    return ledger


def savings_of(ledger, hours, history=None, **spec):
    return summarise(settings(**{"power": KILOWATT_UNITS} | spec), ledger, history or History(), at(hours))
