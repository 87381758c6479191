"""The released names of `adaptive.strategy`, made from the steps of `decide`."""

from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from cics_engine._deprecated.workloads import timed_alone
from cics_engine.adaptive._memory import Memory, learned
from cics_engine.control._allowance import CURVE_HOURS, budget_under
from cics_engine.control._by_tenant import wishes_of
from cics_engine.control._choices import pauses_until_s
from cics_engine.control._pending import pending_of
from cics_engine.control._strategies import Situation, ask_adaptive
from cics_engine.model.arrays import Floats
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.snapshot import Cause, Snapshot
from cics_engine.spec.shaping import Settings

__all__ = ["CURVE_HOURS", "Step", "step"]


@dataclass(frozen=True, eq=False)
class Step:
    """One pass of Adaptive, before the budget is split."""

    memory: Memory
    curve: Curve = field(default_factory=Curve)
    """From the current hour on. Empty where nothing can be planned."""
    budget: float = 0.0
    wanted: Floats | None = None
    """For each tenant, the room it should get beyond what it runs: 0 if shut, infinity if open to any work."""
    opens_s: Floats | None = None
    """For each tenant, when it is next expected to get room. None where all follow the curve."""
    waits_until_s: Floats | None = None
    """For each waiting row that should wait for an hour of its own, that hour. NaN for any other."""
    pauses_until_s: Floats | None = None
    """For each row of `Snapshot.pausable` that should be paused, when it is expected to resume. NaN for any other."""


def step(
    settings: Settings, memory: Memory, history: History, snapshot: Snapshot, now: datetime, *, replan: bool
) -> Step:
    """Learns from the snapshot and gives this moment's budget. Call it on every pass, as finished work shows once."""
    now_s = now.timestamp()
    memory = learned(memory, settings, history, snapshot, now_s)
    pending = pending_of(settings.slo, memory, snapshot.waiting, snapshot.running, now_s)
    situation = Situation(settings, snapshot, history, pending, now_s, is_new_hour=False)
    memory, allowance = ask_adaptive(memory, situation, replan=replan)
    if isinstance(allowance, Cause):
        return Step(memory)
    alone = timed_alone(snapshot.waiting, snapshot.by_workload)
    wishes = wishes_of(settings, memory, snapshot, pending, allowance, alone=alone)
    follows_curve = wishes.wanted is None
    return Step(
        memory=replace(memory, spare=wishes.spare),
        curve=wishes.curve,
        budget=budget_under(allowance, wishes.curve, snapshot),
        wanted=wishes.wanted,
        opens_s=None if follows_curve else wishes.opens_s,
        waits_until_s=wishes.waits_until_s if np.any(alone) and not follows_curve else None,
        pauses_until_s=pauses_until_s(settings.slo, memory, snapshot, allowance, now_s),
    )
