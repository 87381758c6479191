"""Builders for what a decision sees."""

from datetime import UTC, datetime, timedelta

import numpy as np

from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Settings

MIDNIGHT = datetime(2026, 3, 2, tzinfo=UTC)
HOUR = timedelta(hours=1)


def settings(**spec):
    return Settings.model_validate(spec)


def dirty_mornings(midnight=MIDNIGHT, days=16):
    """500 g/kWh until noon and 100 after, from the day before."""
    return Carbon(Hourly(hour_of(midnight) - 24, np.tile(np.repeat([500.0, 100.0], 12), days)))


def steady_history(midnight=MIDNIGHT, days=28, inflexible=40.0, flexible=20.0):
    first = hour_of(midnight) - 24 * days
    noise = 1 + 0.02 * np.random.default_rng(1).standard_normal((2, 24 * days))
    return History(Hourly(first, inflexible * noise[0]), Hourly(first, flexible * noise[1]))


def _work(rows):
    tenant, amount, submitted = ([row[column] for row in rows] for column in range(3))
    return {
        "tenant": np.array(tenant, dtype=np.int64),
        "owner": np.array(tenant, dtype=np.int64),
        "amount": np.array(amount, dtype=float),
        "submitted_s": np.array([moment.timestamp() for moment in submitted]),
    }


def waiting(*rows, due=None):
    """Rows of (tenant, amount, submitted), each one pod."""
    work = _work(rows)
    return Waiting(**work, piece=work["amount"], due_s=np.full(len(rows), due.timestamp() if due else np.inf))


def running(*rows):
    """Rows of (tenant, amount, submitted, started)."""
    return Running(**_work(rows), started_s=np.array([row[3].timestamp() for row in rows]))


def snapshot(**fields):
    return Snapshot(
        **{"capacity": 100.0, "inflexible_reserved": 40.0, "tenants": ("a", "b"), "carbon": dirty_mornings()} | fields
    )
