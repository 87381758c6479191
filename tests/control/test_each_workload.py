"""Decisions for work that is released one workload at a time."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.model.snapshot import Running, Snapshot, Waiting
from cics_engine.spec.shaping import Settings
from tests.support.snapshots import MIDNIGHT, dirty_mornings

NOW_S, HOUR_S = MIDNIGHT.timestamp(), 3600.0


def snapshot_of(amounts, *, tenants=None, due_h=np.inf, capacity=100, **columns):
    count = len(amounts)
    tenant, amount = np.zeros(count, np.int64) if tenants is None else tenants, np.array(amounts, float)
    due_s = NOW_S + HOUR_S * np.broadcast_to(due_h, count)
    waiting = Waiting(tenant, 0 * tenant, amount, NOW_S - np.arange(count, 0.0, -1), amount, due_s, **columns)
    names = tuple("abcd"[: tenant.max() + 1])
    return Snapshot(capacity, 0, names, waiting=waiting, ordered=True, by_workload=True, carbon=dirty_mornings())


def test_urgent_work_does_not_take_the_older_work_ahead_of_it_along():
    decided = decide(Settings(), State(), snapshot_of([4, 4, 2], due_h=[np.inf, np.inf, 0]), MIDNIGHT).workloads
    assert decided.held.tolist() == [True, True, False]
    assert decided.planned_start_s[0] > NOW_S + 6 * HOUR_S


def test_work_that_must_finish_by_a_time_falls_due_by_its_stated_or_a_long_likely_length():
    columns = {"finish_by_s": np.full(3, NOW_S + 20 * HOUR_S), "waves": np.array([1.0, 3.0, 1.0])}
    snapshot = snapshot_of([1, 1, 1], expected_s=np.array([2 * HOUR_S, 2 * HOUR_S, np.nan]), **columns)
    latest_h = (decide(Settings(), State(), snapshot, MIDNIGHT).workloads.latest_start_s - NOW_S) / HOUR_S
    assert latest_h == pytest.approx(np.array([18, 14, 9]) - 1 / 6)


def test_a_stated_duration_takes_the_place_of_the_learned_one():
    def held(hours):
        snapshot = snapshot_of([4], expected_s=np.array([hours * HOUR_S]), due_h=3)
        return decide(Settings(), State(), snapshot, MIDNIGHT).workloads.held[0]

    # Only long work reaches the clean afternoon from a start within three hours.
    assert (held(1), held(12)) == (False, True)


@pytest.mark.parametrize("seed", range(30))
def test_workloads_start_whole_and_within_their_tenants_limit_unless_they_are_due(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 40)
    tenants, due_h = random.integers(0, 4, count), random.choice([0, 3, 14, np.inf], count, p=[0.1, 0.2, 0.2, 0.5])
    snapshot = snapshot_of(random.choice([0.1, 1, 8, 30], count), tenants=tenants, due_h=due_h)
    one = np.ones(1)
    snapshot = replace(snapshot, running=Running(tenants[:1], tenants[:1], 20 * one, NOW_S * one, NOW_S * one))
    now = MIDNIGHT + timedelta(hours=int(random.choice([0, 12, 13])))
    decision = decide(Settings(), State(), snapshot, now)
    decided, amount = decision.workloads, snapshot.waiting.amount
    due = decided.latest_start_s <= now.timestamp()
    assert set(decided.admitted / amount) <= {0, 1}
    assert not (decided.held & due).any()
    started = np.bincount(tenants, decided.admitted, len(decision.limits))
    room = np.maximum(decision.limits - 20 * (np.arange(len(started)) == tenants[0]), 0)
    assert (started <= np.maximum(room, np.bincount(tenants, amount * due, len(started))) + 1e-3).all()
