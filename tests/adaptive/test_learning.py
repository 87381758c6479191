from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from cics_engine.adaptive import arrivals, grid, lengths
from cics_engine.adaptive._memory import Memory
from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Finished, Running, Work
from tests.support.snapshots import HOUR, MIDNIGHT, settings, snapshot, waiting

NOW_S, NOW = MIDNIGHT.timestamp(), hour_of(MIDNIGHT)


def finished(owners, hours, started_s=NOW_S):
    owners = np.array(owners)
    started_s = np.broadcast_to(started_s, len(owners))
    ended_s = started_s + np.array(hours) * HOUR_S
    return Finished(owners * 0, owners, np.ones(len(owners)), started_s, started_s, ended_s)


def still_running(owner, count, hours):
    since_s = np.full(count, NOW_S - hours * HOUR_S)
    return Running(np.zeros(count, dtype=int), np.full(count, owner), np.ones(count), since_s, since_s)


def mean_hours(known, owners, running, cores=1.0):
    work = Work(owner=np.array(owners), amount=np.full(len(owners), cores))
    usual = lengths.typical(known, running, NOW_S)
    return lengths.probabilities(known, usual, work, running, NOW_S) @ lengths.MEAN_HOURS


def after_a_day_of(taught, until):
    state = decide(settings(), State(), taught, until - 26 * HOUR).state
    for hour in range(-25, 0):
        state = decide(settings(), state, snapshot(carbon=taught.carbon), until + hour * HOUR).state
    return state


def test_each_owner_gets_its_own_length_and_a_stranger_the_clusters():
    known = lengths.learned(lengths.Lengths(), finished([0] * 50 + [1] * 50, [0.6] * 50 + [9.5] * 50))
    assert mean_hours(known, [0, 1, 7], Running()) == pytest.approx([0.7, 9.5, 5], abs=0.3)


def test_work_that_never_ends_is_learned_from_although_only_short_work_finishes():
    known = lengths.learned(lengths.Lengths(), finished([0] * 30, [0.6] * 30))
    endless = still_running(0, 30, 100)
    assert mean_hours(known, [0], endless, cores=0.5) == pytest.approx(24, abs=2)
    # Among jobs of the very same request, those that still run count for more than those that have ended.
    assert 24 < mean_hours(known, [0], endless) < 36
    usual = lengths.typical(known, endless, NOW_S)
    assert lengths.remaining(known, usual, endless, NOW_S, 48) == pytest.approx(np.full(48, 30))


def test_an_owners_large_jobs_get_another_length_than_its_small_ones():
    ended = replace(finished([0] * 60, [0.6] * 30 + [9.5] * 30), amount=np.repeat([1.0, 16.0], 30))
    known = lengths.learned(lengths.Lengths(), ended)
    assert mean_hours(known, [0], Running(), cores=1.0) < 3 < 9 < mean_hours(known, [0], Running(), cores=16.0)


def test_running_work_is_expected_to_end_when_its_owners_work_does():
    known = lengths.learned(lengths.Lengths(), finished([0] * 100, [9.5] * 100))
    running = still_running(0, 10, 5)
    load = lengths.remaining(known, lengths.typical(known, running, NOW_S), running, NOW_S, 12)
    assert load[:3] == pytest.approx([10] * 3, abs=0.1)
    assert load[6:].max() < 0.1


def test_long_work_is_let_in_earlier_than_short_work_so_that_both_span_the_clean_hours():
    noon_dip = Carbon(Hourly(NOW - 24, 300 + 150 * np.cos(np.arange(120) * 2 * np.pi / 24)))
    taught = snapshot(carbon=noon_dip, finished=finished([0] * 50 + [1] * 50, [0.6] * 50 + [12] * 50, NOW_S - 86400))
    state = after_a_day_of(taught, until=MIDNIGHT)
    held, opened = snapshot(carbon=noon_dip, waiting=waiting((0, 2, MIDNIGHT), (1, 2, MIDNIGHT))), []
    for hour in range(14):
        decision = decide(settings(), state, held, MIDNIGHT + hour * HOUR)
        state = decision.state
        opened.append(~decision.workloads.held)
    assert np.argmax(opened, axis=0).tolist() == [11, 6]


def test_a_job_known_to_be_short_still_starts_late_in_the_last_clean_hour():
    state = after_a_day_of(snapshot(finished=finished([0] * 500, [0.02] * 500)), until=MIDNIGHT + 23 * HOUR)
    now = MIDNIGHT + 23.75 * HOUR
    held = snapshot(waiting=waiting((0, 2, now), (1, 2, now)))
    assert decide(settings(), state, held, now).limits[0] >= 2


def test_arrivals_follow_the_hours_in_which_work_was_submitted():
    seen = arrivals.Arrivals()
    for hour in range(NOW - 24 * 28, NOW):
        seen = arrivals.entered(seen, hour)
        if hour % 24 == 9:
            seen = arrivals.learned(seen, finished([0] * 12, [2] * 12, hour * HOUR_S))
    day = arrivals.expected(seen, range(NOW, NOW + 24))
    assert day.sum() == pytest.approx(24, rel=0.1)
    assert day[9] > 18


def corrected(forecast, actual):
    carbon = Carbon(Hourly(NOW - len(actual), forecast), Hourly(NOW - len(actual), actual))
    return grid.outlook(grid.remembered(grid.Grid(), carbon, NOW), carbon, NOW, 72)[1]


def test_a_forecast_without_actuals_is_kept_and_its_last_day_repeated():
    day = np.arange(24.0) + 100
    assert corrected(day, np.empty(0)).tolist() == np.tile(day, 3).tolist()


def test_at_first_the_latest_error_fades_by_a_tenth_an_hour():
    assert corrected(np.full(25, 300.0), np.array([400.0]))[:3] == pytest.approx([390, 381, 372.9])


def test_a_forecast_that_always_misses_the_evening_peak_is_corrected():
    hours = np.arange(24 * 31)
    actual = 300 + 80.0 * (hours % 24 == 18) + np.random.default_rng(0).normal(0, 5, len(hours))
    outlook = corrected(np.full(len(hours), 300.0), actual[:-24])
    assert outlook[[17, 18, 19, 42]] == pytest.approx([300, 380, 300, 380], abs=10)


def test_memory_stays_small_with_thousands_of_owners_and_keeps_those_with_most_work():
    past = Hourly(NOW - 2000, np.full(2200, 300.0))
    seen = snapshot(
        tenants=tuple(f"team-{n}" for n in range(500)),
        carbon=Carbon(past, past),
        finished=finished(range(5000), [20] + [0.1] * 4999),
    )
    memory = decide(settings(), State(), seen, MIDNIGHT).state.adaptive
    assert len(TypeAdapter(Memory).dump_json(memory)) < 300_000
    assert 0 in memory.lengths.owners


@pytest.mark.parametrize("measures", [True, False])
def test_what_was_learned_of_one_grid_is_not_applied_to_the_next(measures):
    past, noise = range(NOW - 24 * 20, NOW), np.random.default_rng(0).normal(0, 60, 24 * 20)
    sunny = np.resize([500.0] * 12 + [100.0] * 12, len(past))
    former = Carbon(Hourly(past.start, sunny + noise), Hourly(past.start, sunny), "sunny")
    steady = Hourly(NOW - 2, np.full(50, 300.0))
    carbon = Carbon(steady, steady.within(past), "steady") if measures else Carbon(steady)
    assert grid.outlook(grid.remembered(grid.Grid(), former, NOW), carbon, NOW, 48)[1] == pytest.approx(300)
