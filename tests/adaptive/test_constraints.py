from dataclasses import replace

import numpy as np
import pytest

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import CampusGrant
from tests.support.snapshots import HOUR, MIDNIGHT, running, settings, snapshot, steady_history, waiting

DIRTY, CLEAN = MIDNIGHT + 8 * HOUR, MIDNIGHT + 13 * HOUR
# 100 cores draw 200 W idle and 5 W for each in use, so 550 W is 70 cores.
POWER = {"idleWattsPerUnit": 2, "busyWattsPerUnit": 7}
PODS = waiting(*[(0, 1, DIRTY)] * 80)


def budget(spec, now=CLEAN, **fields):
    return decide(spec, State(), snapshot(waiting=PODS, **fields), now).budget


def test_a_power_cap_leaves_a_margin_that_grows_with_the_certainty_asked_for():
    loose, strict = (
        budget(settings(power=POWER | {"capWatts": 550, "capProbability": chance}), imported=steady_history(CLEAN))
        for chance in (0.4, 0.01)
    )
    assert 20 < strict < loose < 30


def test_a_campus_grant_caps_the_curve():
    decision = decide(settings(power=POWER), State(), snapshot(waiting=PODS, grant=CampusGrant(550, 0)), CLEAN)
    assert decision.budget == pytest.approx(30)
    assert decision.curve.vcc.max() == pytest.approx(70)


def test_work_that_uses_half_of_its_request_may_reserve_twice_as_much_under_a_cap():
    busy = {"grant": CampusGrant(500, 0), "running": running((1, 10, CLEAN, CLEAN))}
    assert budget(settings(power=POWER), **busy) == pytest.approx(20)
    assert budget(settings(power=POWER), flexible_usage=5.0, **busy) == pytest.approx(40)


def test_work_is_not_started_into_a_coming_rise_of_services_under_a_cap():
    day = np.where((np.arange(24) >= 14) & (np.arange(24) < 18), 68.0, 40.0)
    history = History(inflexible_reserved=Hourly(hour_of(MIDNIGHT) - 24 * 14, np.resize(day, 24 * 14 + 13)))
    assert budget(settings(power=POWER), grant=CampusGrant(550, 0), imported=history) < 10


def test_the_floor_keeps_a_share_of_the_mean_load_in_the_dirtiest_hour():
    spec = settings(curve={"floor": 0.5})
    decision = decide(spec, State(), snapshot(waiting=PODS, imported=steady_history()), DIRTY)
    assert decision.limits[0] == pytest.approx(10, rel=0.02)
    assert decision.curve.flexible.min() == pytest.approx(10, rel=0.02)


def test_the_curve_in_force_and_ahead_moves_by_no_more_than_its_step():
    spec, state, in_force = settings(curve={"maxStep": 8}), State(), []
    for now in (MIDNIGHT + n * HOUR for n in range(36)):
        decision = decide(spec, state, snapshot(waiting=waiting((0, 10, now))), now)
        state = decision.state
        in_force.append(decision.curve.vcc[0])
        assert np.abs(np.diff(decision.curve.vcc)).max() <= 8 + 1e-9
    assert np.abs(np.diff(in_force)).max() <= 8 + 1e-9
    assert np.mean(in_force[14:22]) > np.mean(in_force[26:34]) + 20


def test_a_price_on_the_peak_paces_a_backlog_but_does_not_starve_a_large_pod():
    spec = settings(costs={"peakPerKilowattDay": 0.2})
    assert 0 < budget(spec) < budget(settings()) / 2
    one_pod = replace(snapshot(), waiting=waiting((0, 50, DIRTY)))
    assert decide(spec, State(), one_pod, CLEAN).limits[0] >= 50


def test_a_backlog_that_must_trickle_through_its_teams_own_quota_is_let_in_sooner():
    def limits(ceiling):
        seen = snapshot(waiting=waiting(*[(0, 1, DIRTY)] * 40), ceilings=np.array([ceiling, np.inf]))
        return decide(settings(), State(), seen, DIRTY).limits.tolist()

    assert limits(30) == [0, 0]
    assert limits(3) == [3, 0]


def test_overdue_work_behind_a_teams_own_quota_leaves_the_rest_of_the_room_to_others():
    held = waiting((0, 500, CLEAN - 30 * HOUR), *[(1, 1, CLEAN)] * 80)
    seen = snapshot(waiting=held, ceilings=np.array([5, np.inf]))
    assert decide(settings(), State(), seen, CLEAN).limits.tolist() == [5, 50]


@pytest.mark.parametrize(("late_cores", "limit"), [(0.1, 0), (1.0, 10)])
def test_after_a_day_with_late_work_nothing_is_held_past_two_thirds_of_the_longest_delay(late_cores, limit):
    day = {"late": late_cores, "flexible_reserved": 20.0}
    history = History(**{name: Hourly(hour_of(DIRTY) - 24, np.full(24, cores)) for name, cores in day.items()})
    seen = snapshot(waiting=waiting((0, 10, DIRTY - 16 * HOUR)), imported=history)
    assert decide(settings(), State(), seen, DIRTY).limits[0] == limit
