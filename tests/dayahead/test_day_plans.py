from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from pydantic import TypeAdapter

from cics_engine.dayahead import planner
from cics_engine.dayahead.planner import ClusterInputs, DayPlan, plan_day, plan_together
from cics_engine.dayahead.programme import Solution
from cics_engine.forecast.load import forecast_load
from cics_engine.forecast.power import cluster_power
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.shaping import Settings
from tests.support.planning import DAY, START, before, grid, noisy_history, steady_history, wavy_grid

RISING = grid(100 + 10 * np.arange(24))
STEADY = steady_history(40, 10)


def plan(history=STEADY, carbon=RISING, capacity=100, spec=None, **options):
    return plan_day(Settings.model_validate(spec or {}), history, carbon, capacity, DAY, **options)


def test_the_days_work_fills_the_cleanest_hours():
    planned = plan()
    assert planned.curve.vcc == pytest.approx([100] * 4 + [40] * 20)
    assert planned.curve.flexible == pytest.approx([60] * 4 + [0] * 20)
    assert (planned.unshaped, planned.curve.first_hour) == (None, START)
    assert (planned.theta, planned.alpha, planned.peak_watts) == pytest.approx((1200, 1, 700))


def test_the_power_cap_and_a_granted_peak_each_spread_the_work():
    for planned in (plan(spec={"power": {"capWatts": 550}}), plan(peak_watts=550)):
        assert planned.curve.flexible == pytest.approx([30] * 8 + [0] * 16)


def test_a_granted_peak_too_low_for_the_work_gives_the_lowest_that_is_not():
    assert plan(peak_watts=300).curve.flexible == pytest.approx([10] * 24)


def test_whole_gpus_stay_under_a_granted_peak():
    planned = plan(
        steady_history(1.3, 1.4), capacity=8, spec={"resource": "nvidia.com/gpu"}, peak_watts=480 + 5.5 * 340
    )
    assert (planned.curve.vcc.max(), planned.peak_watts) == (5, 480 + 5 * 340)
    assert planned.curve.flexible.sum() >= 24 * 1.4


def test_a_price_can_outweigh_carbon():
    price = Hourly(START, np.array([0.3] * 20 + [0.1] * 4))
    assert plan(price=price).curve.flexible == pytest.approx([0] * 20 + [60] * 4)


@pytest.mark.parametrize("level", [0, 300])
def test_a_flat_grid_gives_a_flat_budget_whatever_the_power_curve(level):
    history = noisy_history()
    usage = history.inflexible_usage.values + history.flexible_usage.values
    history = replace(history, power_watts=before(200 + 9 * usage - 5 * np.maximum(usage - 42, 0)))
    planned = plan(history, grid([level] * 24))
    ratio = forecast_load(Settings(), history, 100, DAY).ratio
    assert planned.power_source == "measured"
    assert np.ptp(planned.curve.flexible / ratio) < 1e-6


def test_the_step_limit_holds_across_midnight():
    yesterday = Curve(START - 1, *np.array([[40.0], [0], [300]]))
    assert plan(spec={"curve": {"maxStep": 10}}, follows=yesterday).curve.vcc[0] == pytest.approx(50)


UNSHAPED = {
    "no history": ({"history": History()}, "InsufficientHistory", "0 days"),
    "no carbon": ({"carbon": Carbon()}, "NoCarbonForecast", "0 of the 24 hours"),
    "too full": ({"capacity": 45}, "ClusterFull", "needs 1,200 cpu-hours of the 1,080"),
    "full at noon": ({"history": steady_history([40] * 12 + [120] + [40] * 11)}, "ClusterFull", "120.0 of 100.0"),
    "cap under the services": ({"spec": {"power": {"capWatts": 350}}}, "Infeasible", "capWatts of 350"),
    "cap under the work": ({"spec": {"power": {"capWatts": 425}}}, "Infeasible", "leaves 120 cpu-hours"),
    "floor over the room": (
        {"history": steady_history([95] + [40] * 23), "spec": {"curve": {"floor": 0.8}}},
        "Infeasible",
        "asks for 8.0",
    ),
    "step under the services'": (
        {"history": steady_history([10, 90] * 12), "spec": {"curve": {"maxStep": 1}}},
        "Infeasible",
        "steps by up to 80.0",
    ),
}


@pytest.mark.parametrize(("arguments", "reason", "message"), UNSHAPED.values(), ids=UNSHAPED)
def test_an_unshaped_day_is_at_capacity_and_says_why(arguments, reason, message):
    planned = plan(**arguments)
    assert planned.unshaped.reason == reason
    assert message in planned.unshaped.message
    assert planned.curve.vcc.tolist() == [arguments.get("capacity", 100)] * 24


@pytest.mark.parametrize(
    ("usage", "spec", "fault"),
    [
        ([np.nan] * 24, {}, "0 finite values"),
        ([70] * 24, {}, "above the capacity"),
        ([5] * 24, {}, "sums to 1,080"),
        ([0, 20] * 12, {"curve": {"floor": 0.5}}, "below the floor"),
        ([0, 20] * 12, {"curve": {"maxStep": 5}}, "steps by 20.0"),
        ([0, 40] * 12, {"power": {"capWatts": 550}}, "600 W"),
    ],
)
def test_a_wrong_answer_from_the_solver_is_never_used(monkeypatch, usage, spec, fault):
    def wrong(problems, _contract):
        return Solution([np.array(usage, float)] * len(problems), np.zeros(len(problems)), 0.0)

    monkeypatch.setattr(planner, "solve", wrong)
    cause = plan(spec=spec).unshaped
    assert cause.reason == "UnsafeCurve"
    assert fault in cause.message


@pytest.mark.parametrize("history", [History(), noisy_history()], ids=["unshaped", "shaped"])
def test_a_plan_survives_being_stored(history):
    adapter = TypeAdapter(DayPlan)
    stored = adapter.dump_json(plan(history))
    assert adapter.dump_json(adapter.validate_json(stored)) == stored


def test_an_unshaped_cluster_takes_its_expected_peak_from_the_contract():
    young = ClusterInputs(Settings(), steady_history(40, [0] * 23 + [20], days=5), RISING, 100)
    stuck = ClusterInputs(
        Settings.model_validate({"curve": {"maxStep": 1}}), steady_history([10, 70] * 12), RISING, 100
    )
    joint = plan_together([young, ClusterInputs(Settings(), STEADY, RISING, 100), stuck], DAY, 500 + 550 + 600)
    assert [each.unshaped is None for each in joint.plans] == [False, True, False]
    assert [each.peak_watts for each in joint.plans] == pytest.approx([500, 550, 600])
    assert joint.shortfall_watts == 0


DAYS = [
    ("Europe/Berlin", date(2026, 3, 29), 23),
    ("Europe/Berlin", date(2026, 10, 25), 25),
    ("America/Santiago", date(2026, 9, 6), 23),
    ("Asia/Kolkata", DAY, 24),
    ("UTC", DAY, 24),
]


@pytest.mark.parametrize(("zone", "day", "length"), DAYS)
def test_every_hour_has_exactly_one_limit_and_the_daily_volume_is_kept(zone, day, length):
    settings = Settings(time_zone=zone)
    end = hours_of(day, settings.zone).stop + 48
    history, carbon = steady_history(end=end), wavy_grid(start=end - 24 * 8)
    curves = [plan_day(settings, history, carbon, 100, day + timedelta(days=days)).curve for days in (-1, 0, 1)]
    assert [len(curve) for curve in curves] == [24, length, 24]
    assert [hour for curve in curves for hour in curve.hours] == list(range(curves[0].hours[0], curves[2].hours.stop))
    assert [curve.flexible.sum() for curve in curves] == pytest.approx([240, 10 * length, 240])


def random_spec(random, zone, capacity):
    gpu = random.uniform() < 0.3
    idle, busy = (60, 400) if gpu else (2, 7)
    return {
        "timeZone": zone,
        "resource": "nvidia.com/gpu" if gpu else "cpu",
        "costs": {"peakPerKilowattDay": random.choice([0, 0.02, 5])},
        "curve": {
            "floor": random.choice([0, 0.3]),
            "maxStep": random.choice([None, capacity * random.uniform(0.04, 0.3)]),
        },
        "power": {"capWatts": random.choice([None, capacity * (idle + (busy - idle) * random.uniform(0.55, 0.9))])},
    }


@pytest.mark.parametrize(("zone", "day", "length"), DAYS)
@pytest.mark.parametrize("seed", range(20))
def test_every_constraint_holds(zone, day, length, seed):
    random = np.random.default_rng([seed, length, len(zone)])
    capacity = round(10 ** random.uniform(1.5, 5))
    settings = Settings.model_validate(random_spec(random, zone, capacity))
    start = hours_of(day, settings.zone).start
    history = noisy_history(seed, random.integers(20, 100), start - random.choice([0, 2, 30]), capacity)
    carbon = grid(random.uniform(0, 600, length).round(random.choice([-2, 3])), start)
    load, power = forecast_load(settings, history, capacity, day), cluster_power(settings, history, capacity)
    grant = random.choice([None, power.watts(0.62 * capacity)])

    planned = plan_day(settings, history, carbon, capacity, day, peak_watts=grant)

    assert planned.unshaped is None
    vcc, slack = planned.curve.vcc, 1e-6 * capacity
    usage = vcc / load.ratio - load.inflexible
    rounding = 1.0 if settings.whole_units else 0.0
    assert len(vcc) == length
    assert vcc.max() <= capacity
    assert vcc.sum() >= planned.theta - slack >= planned.expected_reserved - slack
    assert load.tau - slack <= usage.sum() <= load.tau * load.ratio.max() / load.ratio.min() + rounding * length
    assert usage.min() >= settings.curve.floor * load.tau / length - slack
    assert np.abs(np.diff(vcc)).max() <= (settings.curve.max_step or np.inf) + slack
    assert power.watts(load.inflexible_high + usage - slack).max() <= (settings.power.cap_watts or np.inf)
    assert power.watts(load.inflexible + usage - slack).max() <= planned.peak_watts
    assert planned.peak_watts <= (grant or np.inf) * (1 + 1e-9)
    if settings.whole_units:
        assert not (vcc % 1).any()
        assert not (planned.curve.flexible % 1).any()
