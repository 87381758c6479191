import numpy as np
import pytest

from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.savings.ledger import Ledger
from cics_engine.savings.summary import Savings
from tests.support.ledgers import DIRTY_MORNING, Pod, closed_until, grid, savings_of, watched
from tests.support.snapshots import MIDNIGHT

HELD = Pod(amount=10, submitted=8, started=12, ended=14)


def test_an_empty_ledger_has_saved_nothing():
    assert savings_of(Ledger(), 0) == savings_of(Ledger(), 0, mode="Observe") == Savings()


def test_work_moved_to_a_clean_hour_earns_the_difference():
    savings = savings_of(watched([HELD], closed_until(12), 23), 23)

    assert savings.saved_kg == pytest.approx(20 * (0.5 - 0.1))
    assert savings.saved_pct == pytest.approx(80)
    idle_and_service_kg = (100 * 0.5 + 40) * DIRTY_MORNING.sum() / 1000
    assert savings.cluster_saved_pct == pytest.approx(100 * 8 / (idle_and_service_kg + 10), abs=1e-5)
    assert (savings.finished_unit_hours, savings.mean_wait_h, savings.late_pct) == (20, 4, 0)
    assert (savings.carbon_basis, savings.forecast_error_pct) == ("Forecast", None)


@pytest.mark.parametrize(
    ("limit", "cluster"),
    [
        pytest.param(50, {}, id="the limit had room for it"),
        pytest.param(None, {}, id="there was no limit"),
        pytest.param(0, {"inflexible_reserved": 100.0}, id="the cluster was full"),
        pytest.param(0, {"ceilings": np.array([0.0, np.inf])}, id="the team's own quota was shut"),
        pytest.param(0, {"ceilings": np.array([9.0, np.inf])}, id="the pod was too large for the team's own quota"),
    ],
)
def test_a_wait_that_was_not_ours_earns_exactly_nothing(limit, cluster):
    savings = savings_of(watched([HELD], lambda _: limit, 23, **cluster), 23)
    assert (savings.saved_kg, savings.saved_pct, savings.finished_unit_hours) == (0, 0, 20)


def test_the_second_between_a_job_and_its_pod_earns_exactly_nothing():
    across_noon = Pod(amount=40, submitted=11, started=11 + 1 / 3600, ended=13)
    assert savings_of(watched([across_noon], lambda _: 50, 23), 23).saved_kg == 0


def test_another_namespace_being_held_earns_this_one_nothing():
    slow = Pod(amount=1, submitted=8, started=12, ended=14, tenant=1)
    never_fits = Pod(amount=30, submitted=0, started=99, ended=100)
    assert savings_of(watched([slow, never_fits], lambda _: 5, 23), 23).saved_kg == 0


def test_only_the_part_of_a_wait_from_our_hold_on_is_credited():
    pod = Pod(amount=10, submitted=2, started=12, ended=16)
    ledger = watched([pod], lambda now: 0 if 11 <= now < 12 else 1000, 23)
    assert savings_of(ledger, 23).saved_kg == pytest.approx(10 * 0.4)


def test_a_flat_grid_gives_exactly_zero():
    pods = [Pod(0.1 + n / 7, n / 3, 12.3 + n / 11, 14 + n / 1.3) for n in range(12)]
    savings = savings_of(watched(pods, closed_until(12), 30, carbon=grid(np.full(24, 333.3))), 30)
    assert savings.mean_wait_h > 5
    assert (savings.saved_kg, savings.saved_pct, savings.cluster_saved_pct) == (0, 0, 0)


def test_an_inverted_forecast_gives_a_negative_figure():
    savings = savings_of(watched([HELD], closed_until(12), 23, carbon=grid(actual=DIRTY_MORNING[::-1])), 23)

    assert savings.saved_kg == pytest.approx(-8)
    assert savings.carbon_basis == "Measured"
    assert savings.forecast_error_pct == pytest.approx(100 * 400 / 300)


def test_a_late_measurement_corrects_the_figure():
    ledger = watched([HELD], closed_until(12), 23)
    later = watched([], closed_until(12), 60, start=60, ledger=ledger, carbon=grid(actual=DIRTY_MORNING / 2))
    assert (savings_of(ledger, 23).saved_kg, savings_of(later, 60).saved_kg) == pytest.approx((8, 4))


def test_work_unfinished_at_midnight_earns_nothing_until_it_has_run():
    pods = [Pod(amount=10, submitted=6, started=12, ended=26)]
    assert savings_of(watched(pods, closed_until(12), 24), 24).saved_kg == 0
    assert savings_of(watched(pods, closed_until(12), 26), 26).saved_kg == pytest.approx(10 * (6 - 2) * 0.4)


def test_a_pod_that_was_rejected_and_never_came_back_earns_nothing():
    ledger = watched([Pod(amount=10, submitted=2, started=99, ended=100)], closed_until(12), 5)
    assert savings_of(watched([], closed_until(12), 23, start=6, ledger=ledger), 23).saved_kg == 0


def test_the_unshaped_replay_cannot_run_more_than_the_cluster_holds():
    pods = [Pod(amount=60, submitted=11, started=12 + n, ended=13 + n) for n in range(3)]
    # With room for 60 at a time, only one of the three could have run in the last dirty hour.
    assert savings_of(watched(pods, closed_until(12), 23), 23).saved_kg == pytest.approx(60 * 0.4)


def test_the_unshaped_replay_cannot_run_more_than_the_teams_own_quota():
    pods = [Pod(amount=10, submitted=11, started=12 + n, ended=13 + n) for n in range(3)]
    ledger = watched(pods, closed_until(12), 23, ceilings=np.array([10.0, np.inf]))
    assert savings_of(ledger, 23).saved_kg == pytest.approx(10 * 0.4)


def test_a_gap_in_the_carbon_data_is_not_a_clean_hour():
    carbon = np.where(np.arange(24) // 3 == 4, np.nan, 400.0)
    assert savings_of(watched([HELD], closed_until(12), 23, carbon=grid(carbon)), 23).saved_kg == 0


def test_requests_that_go_unused_draw_no_power():
    half, whole = (Hourly(hour_of(MIDNIGHT), np.full(24, value)) for value in (5.0, 10.0))
    history = History(flexible_usage=half, flexible_reserved=whole)
    assert savings_of(watched([HELD], closed_until(12), 23), 23, history).saved_kg == pytest.approx(4)


def test_the_late_share_follows_the_present_max_delay():
    ledger = watched([HELD, Pod(amount=30, submitted=11, started=12, ended=14)], closed_until(12), 23)
    assert [savings_of(ledger, 23, slo={"maxDelay": delay}).late_pct for delay in ("30m", "1h", "4h")] == [100, 25, 0]


def test_the_status_form_is_camel_case_and_leaves_out_what_is_unknown():
    assert savings_of(watched([HELD], closed_until(12), 23), 23).status() == {
        "since": "2026-03-02T00:00:00Z",
        "finishedUnitHours": 20,
        "savedKg": 8,
        "savedPct": 80,
        "clusterSavedPct": 1.2158,
        "heldPct": 100,
        "meanWaitH": 4,
        "latePct": 0,
        "carbonBasis": "Forecast",
    }
