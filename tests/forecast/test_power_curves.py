from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from cics_engine.forecast.power import cluster_power
from cics_engine.model.history import History, PowerDomain
from cics_engine.spec.power import Power
from cics_engine.spec.shaping import Settings
from tests.support.planning import before

USAGE = np.random.default_rng(0).uniform(10, 90, 24 * 14)
LOAD = History(before(USAGE * 0.75), before(USAGE * 0.25))
LINE = 300 + 4 * USAGE


def fitted(watts):
    return cluster_power(Settings(), replace(LOAD, power_watts=before(watts)), 100)


@pytest.mark.parametrize(
    ("spec", "idle", "busy"),
    [
        ({}, 2, 7),
        ({"resource": "nvidia.com/gpu"}, 60, 400),
        ({"power": {"idleWattsPerUnit": 1, "busyWattsPerUnit": 3}}, 1, 3),
        ({"power": {"idleWattsPerUnit": 10}}, 10, 15),
        ({"resource": "nvidia.com/gpu", "power": {"busyWattsPerUnit": 40}}, 6, 40),
    ],
)
def test_the_default_curve_fits_the_resource_and_the_spec(spec, idle, busy):
    power = cluster_power(Settings.model_validate(spec), History(), 8)
    assert power.source == "default"
    assert power.watts(np.array([0.0, 8.0])) == pytest.approx([8 * idle, 8 * busy])
    assert power.slope(3.0) == pytest.approx(busy - idle)


def test_a_curve_that_falls_with_load_is_refused():
    with pytest.raises(ValidationError, match="must be greater than idleWattsPerUnit"):
        Power(idle_watts_per_unit=5, busy_watts_per_unit=5)


def test_a_line_is_fitted_without_bends_and_carried_past_the_data():
    power = fitted(LINE + np.random.default_rng(1).normal(0, 5, len(USAGE)))
    assert power.source == "measured"
    assert power.slope(np.array([0.0, 50.0, 200.0])) == pytest.approx([power.slope(20.0)] * 3)
    assert power.watts(120.0) == pytest.approx(780, rel=0.01)


def test_a_real_bend_is_kept_and_the_curve_can_be_inverted():
    power = fitted(300 + 8 * np.minimum(USAGE, 50) + 2 * np.maximum(USAGE - 50, 0))
    assert power.slope(np.array([20.0, 80.0])) == pytest.approx([8, 2], abs=0.6)
    usage = np.linspace(0, 120, 13)
    assert power.usage_at(power.watts(usage)) == pytest.approx(usage, abs=1e-9)
    assert power.usage_at(1.0) == 0


@pytest.mark.parametrize(
    "watts",
    [
        pytest.param(LINE[:0], id="no series"),
        pytest.param(LINE * np.nan, id="all unknown"),
        pytest.param(LINE * 0, id="zeros"),
        pytest.param(-LINE, id="negative"),
        pytest.param(LINE * 0 + 500, id="stuck"),
        pytest.param(1000 - LINE, id="falling"),
        pytest.param(LINE / 1000, id="kilowatts"),
        pytest.param(np.random.default_rng(2).permutation(LINE), id="another cluster's"),
        pytest.param(LINE[-5:], id="a few hours"),
    ],
)
def test_the_labelled_default_takes_over_from_a_meter_that_reads_nonsense(watts):
    power = fitted(watts)
    assert (power.source, power.watts(100.0)) == ("default", 700)


def test_an_outage_and_a_spike_leave_the_fit_alone():
    watts = LINE.copy()
    watts[100:150], watts[200] = 0, 1e9
    assert fitted(watts).slope(50.0) == pytest.approx(4)


def domain(share, idle, slope):
    return PowerDomain(before(share * USAGE), before(idle + slope * share * USAGE))


def test_domains_add_by_their_share_of_usage_and_the_cluster_meter_is_not_counted_again():
    history = replace(LOAD, power_watts=before(LINE), domains={"a": domain(0.25, 100, 8), "b": domain(0.75, 150, 4)})
    power = cluster_power(Settings(), history, 100)
    assert power.slope(50.0) == pytest.approx(0.25 * 8 + 0.75 * 4)
    assert power.watts(0.0) == pytest.approx(250)


@pytest.mark.parametrize("others", [{}, {"dead": domain(0.5, 0, 0)}], ids=["no meter", "meter reads zero"])
def test_unmetered_machines_are_taken_to_be_like_the_rest(others):
    power = cluster_power(Settings(), replace(LOAD, domains={"a": domain(0.5, 100, 4)} | others), 100)
    assert (power.watts(0.0), power.slope(50.0)) == pytest.approx((200, 4))


def test_a_replaced_machine_is_not_counted_beside_its_successor():
    first = np.where(np.arange(len(USAGE)) < len(USAGE) // 2, 1, np.nan)
    domains = {
        name: PowerDomain(before(USAGE * there), before(LINE * there))
        for name, there in (("old", first), ("new", first[::-1]))
    }
    assert cluster_power(Settings(), replace(LOAD, domains=domains), 100).watts(50.0) == pytest.approx(500, rel=0.01)
