from dataclasses import replace

import numpy as np
import pytest

from cics_engine.savings._terms import valuation_of
from cics_engine.savings.emissions import PowerPerUnit
from tests.support.ledgers import DIRTY_MORNING, Pod, grid, savings_of, watched
from tests.support.snapshots import settings, snapshot, steady_history

EVERY_HOUR = [Pod(amount=10, submitted=hour, started=hour, ended=hour + 1, tenant=hour % 2) for hour in range(48)]


def estimate(pods=EVERY_HOUR, until=48, history=None, spec=None, **cluster):
    savings = savings_of(watched(pods, lambda _: None, until, **cluster), until, history, mode="Observe", **spec or {})
    assert savings.saved_kg == 0
    return savings.estimate


def test_observing_shows_what_enforcing_would_have_saved():
    would = estimate()
    assert 30 < would.saved_pct <= 80
    assert 0 < would.cluster_saved_pct < would.saved_pct
    assert would.saved_kg > 40
    assert (would.days, would.late_pct, would.mean_wait_h > 1) == (2, 0, True)


def test_a_flat_grid_would_have_saved_nothing():
    assert estimate(carbon=grid(np.full(24, 300.0))).saved_kg == 0


def test_an_inverted_forecast_would_have_cost_carbon():
    assert estimate(carbon=grid(actual=DIRTY_MORNING[::-1])).saved_kg < 0


def test_work_that_would_still_be_waiting_earns_nothing_yet():
    assert estimate(EVERY_HOUR[:10], until=10).saved_kg == 0


def test_day_ahead_would_save_only_once_it_has_history():
    spec = {"strategy": "DayAhead"}
    assert estimate(spec=spec).saved_kg == 0
    assert estimate(spec=spec, history=steady_history(flexible=10.0)).saved_kg > 0


@pytest.mark.parametrize(
    "case",
    [{"pods": []}, {"carbon": grid(None)}, {"capacity": 0.0}, {"inflexible_reserved": 100.0}],
    ids=["no work", "no forecast", "no nodes", "no room"],
)
def test_there_is_no_estimate_without_something_to_replay(case):
    assert estimate(**case) is None


def test_our_own_forecast_is_not_corrected_by_measurements_that_came_late():
    def saved_kg(*, is_own_forecast):
        carbon = replace(grid(actual=DIRTY_MORNING[::-1]), is_own_forecast=is_own_forecast)
        pods = [Pod(amount=10, submitted=hour, started=hour, ended=hour + 1) for hour in range(96)]
        ledger = watched(pods, lambda _: None, 96, carbon=carbon)
        valuation = valuation_of(None, settings(), snapshot(carbon=carbon), PowerPerUnit(1, 1, 1, False), 0)
        return savings_of(replace(ledger, valuation=valuation), 96, None, mode="Observe").estimate.saved_kg

    assert saved_kg(is_own_forecast=True) < saved_kg(is_own_forecast=False)
