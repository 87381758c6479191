"""Adaptive as the operator meets it: no history, whole pods, passes at any moment."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.control.decide import decide
from cics_engine.control.decision import Phase
from cics_engine.control.state import State
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon
from tests.support.snapshots import HOUR, MIDNIGHT, running, snapshot, waiting
from tests.support.snapshots import settings as default_settings

MINUTE = timedelta(minutes=1)
DIRTY, CLEAN = MIDNIGHT + 8 * HOUR, MIDNIGHT + 13 * HOUR


def settings(**spec):
    return default_settings(headroom=0, **spec)


def grid(day):
    return Carbon(Hourly(hour_of(MIDNIGHT), np.resize(np.array(day, dtype=float), 24 * 12)))


def passes(spec, moments, see):
    state = State()
    for now in moments:
        decision = decide(spec, state, see(now), now)
        state = decision.state
        yield now, decision


def first_pass(now, spec=None, **fields):
    return decide(spec or settings(), State(), snapshot(**fields), now)


@pytest.mark.parametrize("max_delay", ["10m", "2h", "24h", "168h"])
@pytest.mark.parametrize("minute", [0, 31, 59])
def test_a_new_job_meets_a_shut_gate_in_a_dirty_hour(max_delay, minute):
    spec, now = settings(slo={"maxDelay": max_delay}), DIRTY + minute * MINUTE
    assert first_pass(now, spec).limits.tolist() == [0, 0]
    assert first_pass(now, spec, waiting=waiting((0, 1, now))).limits.tolist() == [0, 0]


@pytest.mark.parametrize(
    "day", [[300] * 24, [0] * 24, [500] * 13 + [100] + [500] * 10, [500] * 6 + [100] * 8 + [500] * 10]
)
@pytest.mark.parametrize("minute", [0, 55])
def test_a_large_job_starts_at_once_in_the_cleanest_hour_or_on_a_flat_grid(day, minute):
    now = CLEAN + minute * MINUTE
    assert first_pass(now, carbon=grid(day)).limits.tolist() == [30, 30]
    assert first_pass(now, carbon=grid(day), waiting=waiting((1, 58, now))).limits[1] >= 58


@pytest.mark.parametrize("minutes", [10, 120, 24 * 60, 168 * 60])
def test_a_job_gets_in_before_its_longest_delay_on_a_grid_that_keeps_improving(minutes):
    spec, held = settings(slo={"maxDelay": f"{minutes}m"}), waiting((0, 7, MIDNIGHT))
    improving = Carbon(Hourly(hour_of(MIDNIGHT), 900 * 0.985 ** np.arange(400)))
    moments = [MIDNIGHT + minutes * MINUTE * share for share in np.linspace(0, 0.995, 30)]
    decisions = passes(spec, moments, lambda _: snapshot(carbon=improving, waiting=held))
    fits = [decision.limits[0] >= 7 for _, decision in decisions]
    assert not any(fits[:10])
    assert fits[-1]
    assert fits == sorted(fits)


def test_spare_room_for_unseen_pods_comes_within_the_longest_delay_and_stands():
    improving = Carbon(Hourly(hour_of(MIDNIGHT), 900 * 0.97 ** np.arange(200)))
    moments = [MIDNIGHT + 2 * n * MINUTE for n in range(150)]
    decisions = passes(settings(slo={"maxDelay": "4h"}), moments, lambda _: snapshot(carbon=improving))
    opened = [now for now, decision in decisions if decision.limits.min() >= 10]
    assert MIDNIGHT + 2 * HOUR < opened[0] < MIDNIGHT + 4 * HOUR
    assert 17 * MINUTE <= opened[-1] - opened[0] <= 30 * MINUTE


def test_the_curve_says_when_a_held_job_will_start():
    held = waiting((0, 10, DIRTY))
    moments = [DIRTY + 13 * n * MINUTE for n in range(30)]
    decisions = list(passes(settings(), moments, lambda _: snapshot(waiting=held)))
    curve = decisions[0][1].curve
    started = next(now for now, decision in decisions if decision.limits[0] >= 10)
    assert curve.first_hour + np.argmax(curve.flexible >= 10) == hour_of(started) == hour_of(MIDNIGHT) + 12


@pytest.mark.parametrize("start", [DIRTY, CLEAN])
def test_limits_and_curve_stand_still_while_nothing_changes(start):
    steady = snapshot(waiting=waiting((0, 90, DIRTY), (1, 3, DIRTY)), running=running((1, 9, MIDNIGHT, MIDNIGHT)))
    decisions = passes(settings(), [start + 7 * n * MINUTE for n in range(9)], lambda _: steady)
    assert len({str((decision.limits.tolist(), decision.curve.rows())) for _, decision in decisions}) == 1


def test_a_new_forecast_takes_effect_at_the_next_pass():
    first = first_pass(DIRTY)
    inverted = snapshot(carbon=grid([100] * 12 + [500] * 12))
    assert decide(settings(), first.state, inverted, DIRTY + MINUTE).limits.sum() == 60


def test_the_budget_follows_services_within_the_hour():
    first = first_pass(CLEAN)
    assert decide(settings(), first.state, snapshot(inflexible_reserved=55.0), CLEAN + MINUTE).budget == 45


def test_scarce_room_is_shared_by_weight():
    pods = waiting(*[(tenant, 1, CLEAN) for tenant in (0, 1) for _ in range(100)])
    assert first_pass(CLEAN, settings(weights={"a": 3}), waiting=pods).limits.tolist() == [45, 15]


def test_without_a_forecast_nothing_is_limited():
    decision = first_pass(DIRTY, carbon=Carbon())
    assert (decision.phase, decision.cause.reason, decision.limits) == (Phase.UNSHAPED, "NoCarbonForecast", None)


def test_a_price_of_electricity_can_outweigh_carbon():
    dear_afternoons = Hourly(hour_of(MIDNIGHT), np.resize(np.repeat([0.05, 0.5], 12), 120))
    assert first_pass(MIDNIGHT + HOUR, price=dear_afternoons).budget == 60
    assert first_pass(CLEAN, price=dear_afternoons).budget == 0


def test_a_high_price_on_waiting_gives_up_a_small_saving():
    mild = grid([310] * 12 + [290] * 12)
    assert first_pass(DIRTY, carbon=mild).budget == 0
    assert first_pass(DIRTY, settings(costs={"waitingPercentPerHour": 5}), carbon=mild).budget == 60


def test_a_queue_lets_in_its_old_work_and_keeps_the_new():
    held = waiting((0, 5, DIRTY - 22.5 * HOUR), (0, 30, DIRTY))
    late = DIRTY + 40 * MINUTE
    assert first_pass(late, waiting=held, ordered=True).limits[0] == 5
    assert first_pass(late, waiting=held).limits[0] >= 35


@pytest.mark.parametrize("seed", range(3))
def test_odd_clusters_and_clocks_give_finite_limits_within_the_budget(seed):
    random, state = np.random.default_rng(seed), State()
    now = MIDNIGHT
    for _ in range(60):
        now += float(random.choice([-3, 0, 0.001, 0.4, 1, 7])) * HOUR
        spec = settings(
            slo={"maxDelay": random.choice(["10m", "90m", "24h", "168h"])},
            costs={name: random.choice([0, 1, 100]) for name in ("carbonPerTonne", "peakPerKilowattDay")},
            power={"capWatts": random.choice([None, 1, 500])},
            curve={"floor": random.choice([0, 1]), "maxStep": random.choice([None, None, 3])},
        )
        scale = random.choice([0.001, 1, 1e5])
        rows = [(n % 2, scale * (n + 1), now - random.uniform(-1, 60) * HOUR) for n in range(random.integers(4))]
        seen = snapshot(waiting=waiting(*rows), running=running(*[(*row, row[2]) for row in rows[1:]]))
        seen = replace(seen, ordered=random.random() < 0.5, inflexible_reserved=random.choice([0.0, 40.0, 150.0]))
        decision = decide(spec, state, seen, now)
        state = decision.state
        assert np.isfinite(decision.curve.vcc).all()
        assert decision.limits is None or 0 <= decision.limits.sum() <= decision.budget + 1e-6
