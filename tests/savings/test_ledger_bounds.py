from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from cics_engine.model.snapshot import Finished
from cics_engine.savings import holds
from cics_engine.savings.ledger import KEPT_HOURS, Ledger, record
from cics_engine.savings.summary import Savings
from tests.support.ledgers import DIRTY_MORNING, Pod, at, closed_until, decision, finished, grid, savings_of, watched
from tests.support.snapshots import snapshot, waiting

STORED = TypeAdapter(Ledger)
HELD = Pod(amount=10, submitted=8, started=12, ended=14)


def test_a_pass_that_sees_nothing_new_returns_the_same_ledger():
    seen = snapshot(waiting=waiting((0, 10, at(0))), carbon=grid(actual=DIRTY_MORNING))
    ledger = record(Ledger(), seen, decision(0), at(1))
    assert record(ledger, seen, decision(0), at(1.9)) is ledger
    assert record(ledger, seen, decision(50), at(1.9)) is not ledger


def test_a_hold_from_before_a_restart_is_credited_after_it():
    stored = STORED.dump_json(watched([HELD], closed_until(12), 10))
    savings = savings_of(watched([HELD], closed_until(12), 23, start=11, ledger=STORED.validate_json(stored)), 23)

    assert savings.saved_kg == pytest.approx(8)
    assert TypeAdapter(Savings).validate_json(TypeAdapter(Savings).dump_json(savings)) == savings


def test_totals_do_not_change_as_their_hours_are_trimmed():
    crowd = [Pod(amount=60, submitted=10, started=12 + n, ended=13 + n) for n in range(3)]
    ledger = watched(crowd, closed_until(12), 23)
    for hour in range(KEPT_HOURS, KEPT_HOURS + 30):
        ledger = record(ledger, snapshot(), decision(), at(hour))
        savings = savings_of(ledger, hour)
        assert (savings.saved_kg, savings.finished_unit_hours, savings.mean_wait_h) == pytest.approx((48, 180, 3))
        assert len(ledger.book.hours) <= KEPT_HOURS


@pytest.mark.parametrize("jump_hours", [24 * 365 * 30, -24 * 365 * 30, -48, -2])
def test_a_jump_of_the_clock_loses_no_total_and_grows_nothing(jump_hours):
    ledger = watched([HELD], closed_until(12), 23)
    for hour in (23 + jump_hours, 24):
        ledger = record(ledger, snapshot(waiting=waiting((0, 1, at(hour)))), decision(0), at(hour))
        assert savings_of(ledger, hour).saved_kg == pytest.approx(8)
        assert len(STORED.dump_json(ledger)) < 20_000


def test_work_with_impossible_times_is_left_out():
    pods = (Pod(1, 0, 2, 1), Pod(0, 0, 1, 2), Pod(1, 0, 1, 1), Pod(1, 9000, 9000, 9001))
    assert record(Ledger(), snapshot(finished=finished(*pods)), decision(), at(3)).finished_count == 0


def test_fifty_thousand_pods_a_day_in_500_namespaces_stay_small_and_add_up():
    random, tenants = np.random.default_rng(0), tuple(f"team-{n}-{'x' * 50}" for n in range(500))
    base = snapshot(capacity=5000.0, tenants=tenants, carbon=grid(actual=DIRTY_MORNING, days=80))
    ledger, unit_hours, count = Ledger(), 0.0, 50_000 // 4
    for hour in (24, *range(24 * 54, 24 * 63, 6)):
        now_s = at(hour).timestamp()
        ended_s = now_s - random.uniform(0, 6 * 3600, count)
        started_s = ended_s - np.minimum(random.lognormal(6, 1.5, count), 12 * 3600)
        tenant, amount = random.integers(500, size=count), random.choice([0.25, 1, 4], count)
        done = Finished(tenant, tenant * 7, amount, started_s - random.exponential(7200, count), started_s, ended_s)
        held = waiting(*((n, 1, at(hour)) for n in random.choice(500, 250, replace=False)))
        ledger = record(ledger, replace(base, finished=done, waiting=held), decision(0, tenants=500), at(hour))
        unit_hours += amount @ (ended_s - started_s) / 3600

    assert len(STORED.dump_json(ledger)) < 500_000
    assert savings_of(ledger, hour).finished_unit_hours == pytest.approx(unit_hours)
    assert ledger.rows.amount @ ledger.rows.seconds / 3600 == pytest.approx(unit_hours * 7 / 9.25, rel=0.03)


def test_a_hold_that_flaps_is_bounded_and_keeps_its_longest_gap():
    spans, tenant = holds.Holds(), np.array([7])
    for step in range(4000):
        now_s = 10.0 * step + (50_000 if step >= 2000 else 0)
        spans = holds.trimmed(holds.updated(spans, tenant[: 1 - step % 2], now_s), needed_from_s=0, now_s=now_s)

    assert len(spans.tenant) <= 1500
    submitted_s = np.array([5.0, 30_000.0])
    assert holds.unheld_start_s(spans, tenant.repeat(2), submitted_s, submitted_s + 900).tolist() == [5, 30_900]
