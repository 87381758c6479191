"""What starts, waits and is paused under a power limit. A core draws one watt, and an idle one none."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from cics_engine.control.decide import decide
from cics_engine.control.decision import Phase
from cics_engine.control.slo import Watch
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason
from cics_engine.model._power import MeterReading
from cics_engine.model.snapshot import Carbon, Cause
from tests.support.power import HOUR_S, NOW, NOW_S, cluster, limit, one_watt_a_core, work
from tests.support.snapshots import MIDNIGHT, dirty_mornings, steady_history

DOWN = {"carbon": Carbon(), "blocked": Cause("CarbonStale", "")}


def decided(snapshot, state=None, now=NOW, **spec):
    return decide(one_watt_a_core(**spec), state or State(), snapshot, now)


def held(snapshot, **spec):
    return decided(snapshot, **spec).workloads.held.tolist()


def paused(snapshot, **spec):
    until_s = decided(snapshot, **spec).pauses_until_s
    return [] if until_s is None else np.flatnonzero(np.isfinite(until_s)).tolist()


def test_ahead_of_a_limit_only_what_ends_before_it_or_fits_under_it_starts():
    waiting = [work(30, hours=1), work(30, hours=5), work(5, hours=5)]
    decision = decided(cluster(limit(20, 2, 5), running=[work(10)], waiting=waiting))
    assert decision.workloads.held.tolist() == [False, True, False]
    assert decision.workloads.reason[1] == Reason.POWER_LIMIT
    assert decision.workloads.planned_start_s[1] == NOW_S + 5 * HOUR_S


def test_running_work_that_ends_before_a_limit_takes_none_of_its_room():
    snapshots = (
        cluster(limit(20, 2, 5), running=[work(20, hours)], waiting=[work(15, may_wait_h=2.5)]) for hours in (1, 3)
    )
    assert [held(each) for each in snapshots] == [[False], [True]]


def test_pausable_work_starts_ahead_of_a_limit_unless_it_would_be_paused_at_once_or_fall_due_in_it():
    def starts(from_h, may_wait_h):
        waiting = [work(30, hours=20, pausable=True, may_wait_h=may_wait_h)]
        return not held(cluster(limit(20, from_h, from_h + 3), waiting=waiting), strategy="DayAhead")[0]

    assert (starts(2, 20), starts(0.2, 20), starts(2, 2.5)) == (True, False, False)


@pytest.mark.parametrize("gates", [True, False])
@pytest.mark.parametrize("strategy", ["Adaptive", "DayAhead"])
def test_what_would_fall_due_in_a_limit_is_brought_forward(strategy, gates):
    history = steady_history(NOW, inflexible=0.0)
    waiting = [work(30, hours=1, may_wait_h=7)]
    seen = cluster(waiting=waiting, gates=gates, carbon=dirty_mornings(), imported=history)
    morning = MIDNIGHT + timedelta(hours=6)
    seen = replace(seen, waiting=replace(seen.waiting, submitted_s=seen.waiting.submitted_s - 6 * HOUR_S))
    spec = {"strategy": strategy, "costs": {"peakPerKilowattDay": 0}}
    assert decided(seen, now=morning, **spec).workloads.held[0]
    assert not decided(replace(seen, power_limits=(limit(5, -4.5, 4),)), now=morning, **spec).workloads.held[0]


@pytest.mark.parametrize("gates", [True, False])
@pytest.mark.parametrize("firm", [True, False])
def test_due_work_gets_in_unless_the_limit_is_firm(gates, firm):
    seen = cluster(limit(20, firm=firm), running=[work(15)], waiting=[work(10, may_wait_h=-1)], gates=gates)
    record = decided(seen).workloads
    assert (record.held[0], record.reason[0]) == (firm, Reason.POWER_LIMIT if firm else Reason.DUE)
    assert record.latest_start_s[0] == NOW_S + (3 if firm else -1) * HOUR_S


def test_work_that_falls_due_before_a_limit_that_is_not_firm_is_not_held_for_it():
    assert held(cluster(limit(5, 10, 13), waiting=[work(30, hours=40, may_wait_h=4)]), strategy="DayAhead") == [False]


def test_the_lowest_of_overlapping_limits_wins():
    seen = cluster(limit(50, -1, 9), limit(12, 0, 2), limit(30), waiting=[work(10, 1), work(10, 1), work(10, 1)])
    decision = decided(seen)
    assert decision.workloads.admitted.sum() == 10
    assert (decision.curve.flexible[:9] <= [12, 12, 30, *[50] * 6]).all()


def test_pauses_take_the_work_with_most_time_to_spare_and_no_more_than_is_needed():
    running = [work(10, pausable=True, may_wait_h=hours) for hours in (5, 20, 12, 18)] + [work(30)]
    assert paused(cluster(limit(50), running=running)) == [1, 3]
    assert paused(cluster(limit(70), running=running)) == []


def test_a_small_pause_is_chosen_over_a_large_one_and_work_that_is_about_to_end_is_spared():
    large, small = work(40, pausable=True), work(4, pausable=True, may_wait_h=15)
    assert paused(cluster(limit(42), running=[large, small])) == [1]
    assert paused(cluster(limit(4), running=[work(4, hours=0.1, pausable=True), small])) == [1]


def test_each_is_paused_in_time_for_its_own_grace_period_and_no_sooner():
    running = [work(10, pausable=True, grace_s=seconds) for seconds in (30, 900)]
    assert [paused(cluster(limit(1, minutes / 60), running=running)) for minutes in (30, 16, 1.5)] == [[], [1], [0, 1]]


def test_work_that_is_stopping_causes_no_more_pauses_and_frees_no_room_yet():
    seen = cluster(limit(25), running=[work(10, pausable=True), work(20)], waiting=[work(10, 1)])
    seen = replace(seen, running=replace(seen.running, earlier_s=np.array([0, np.nan])))
    assert (paused(seen), held(seen)) == ([], [True])
    queued = cluster(limit(25), running=[work(10, pausable=True)], inflexible_reserved=20.0)
    assert (paused(queued), paused(replace(queued, inflexible_stopping=20.0))) == ([0], [])


@pytest.mark.parametrize("firm", [True, False])
def test_only_a_firm_limit_pauses_work_that_is_due(firm):
    assert paused(cluster(limit(5, firm=firm), running=[work(10, pausable=True, may_wait_h=0)])) == [0] * firm


def test_work_that_can_wait_makes_way_for_work_that_is_due():
    seen = cluster(limit(20, firm=True), running=[work(15, pausable=True)], waiting=[work(15, may_wait_h=0)])
    assert (paused(seen), held(seen)) == ([0], [True])
    too_large = cluster(limit(20, firm=True), running=[work(15, pausable=True)], waiting=[work(25, may_wait_h=0)])
    assert paused(too_large) == []


def test_after_a_limit_work_returns_within_the_curve():
    waiting = [work(10, pausable=True) for _ in range(8)]
    seen = cluster(
        limit(5, -3, 0), waiting=waiting, imported=steady_history(NOW, inflexible=0.0), carbon=dirty_mornings()
    )
    decision = decided(seen, strategy="DayAhead")
    assert decision.phase is Phase.SHAPING
    assert 0 < decision.workloads.admitted.sum() <= decision.curve.vcc[0] < 80


@pytest.mark.parametrize("gates", [True, False])
@pytest.mark.parametrize(("spec", "fields"), [({}, DOWN), ({"strategy": "DayAhead"}, {})])
def test_a_limit_holds_without_a_plan_and_nothing_else_does(spec, fields, gates):
    rows = {"running": [work(30, pausable=True)], "waiting": [work(10, tenant=1)], "gates": gates} | fields
    decision = decided(cluster(limit(5), **rows), **spec)
    assert decision.phase in (Phase.UNSHAPED, Phase.LEARNING)
    assert decision.workloads.held[0] and np.isfinite(decision.pauses_until_s[0]) and decision.limits.sum() <= 5
    assert held(cluster(limit(90), **rows), **spec) == [False]
    assert decided(cluster(limit(5, 200, 203), **rows), **spec).limits is None


@pytest.mark.parametrize(
    ("spec", "fields"),
    [({"mode": "Observe"}, {}), ({}, {"pause": Cause("Asked", "")}), ({}, DOWN | {"may_hold": False})],
)
def test_nothing_is_held_while_observing_paused_or_unable_to_store(spec, fields):
    decision = decided(
        cluster(limit(5, firm=True), running=[work(30, pausable=True)], waiting=[work(9)], **fields), **spec
    )
    assert decision.limits is None and decision.pauses_until_s is None and not decision.workloads.held.any()
    assert not decision.power.limits[0].is_enforced and decision.power.limits[0].expected_watts == 39


@pytest.mark.parametrize("firm", [True, False])
def test_a_pause_for_the_slo_leaves_only_firm_limits(firm):
    breached = State(watch=Watch(NOW.date(), NOW_S - HOUR_S, "late"))
    decision = decided(cluster(limit(5, firm=firm), waiting=[work(9)]), breached)
    assert (decision.phase, decision.workloads.held[0]) == (Phase.PAUSED, firm)


def test_a_limit_that_cannot_be_met_gives_the_watts_that_can():
    running = [work(30), work(20, hours=1), work(25, pausable=True)]
    (outlook,) = decided(cluster(limit(10, 2, 4), running=running, inflexible_reserved=5.0)).power.limits
    assert outlook.expected_watts == pytest.approx(35)
    (outlook,) = decided(cluster(limit(40, 2, 4), running=running, inflexible_reserved=5.0)).power.limits
    assert outlook.expected_watts == 40


def test_the_cap_pauses_as_a_limit_without_an_end_unless_it_is_told_only_to_plan():
    seen = cluster(running=[work(20, pausable=True) for _ in range(4)])
    assert len(paused(seen, power={"capWatts": 20})) == 3
    assert paused(seen, power={"capWatts": 20, "enforceCap": False}) == []
    assert decided(replace(seen, **DOWN), power={"capWatts": 20, "enforceCap": False}).limits is None


def test_a_quota_gives_no_room_to_a_tenant_whose_long_work_could_take_it():
    waiting = [work(10, hours=1), work(10, hours=9), work(10, hours=1, tenant=1)]
    limits = decided(cluster(limit(5, 2, 5), waiting=waiting, gates=False, **DOWN)).limits
    assert limits[0] <= 5 and limits[1] >= 10


def test_the_meter_is_steered_by():
    running = [work(10, pausable=True) for _ in range(6)]
    assert paused(cluster(limit(70), running=running)) == []
    assert len(paused(cluster(limit(70), running=running, meter=MeterReading(95, lag_s=60)))) == 3
    assert paused(cluster(limit(50), running=running, meter=MeterReading(45, lag_s=60))) == []


def test_a_meter_that_lags_behind_a_pause_causes_no_second_one():
    def after(seconds, jobs, watts, state):
        seen = cluster(limit(70), running=[work(10, pausable=True)] * jobs, meter=MeterReading(watts, lag_s=300))
        decision = decided(seen, state, NOW + timedelta(seconds=seconds))
        return int(np.isfinite(decision.pauses_until_s).sum()), decision.state

    count, state = after(0, 6, 95, None)
    assert count == 3
    for seconds in range(20, 300, 20):
        count, state = after(seconds, 3, 95 - seconds / 20, state)
        assert count == 0
    # It has now had time to fall, and has not fallen by as much as the model said.
    assert after(360, 3, 78, state)[0] == 1


def test_work_that_the_meter_showed_to_draw_too_much_is_not_resumed_into_the_same_limit():
    hot = work(10, pausable=True)
    seen = cluster(limit(64, firm=True), running=[work(50), hot], meter=MeterReading(66, lag_s=60))
    state = (decision := decided(seen)).state
    assert np.isfinite(decision.pauses_until_s[0])
    seen = cluster(limit(64, firm=True), running=[work(50)], waiting=[hot, work(5)], meter=MeterReading(50, lag_s=60))
    for seconds in range(30, 600, 30):
        state = (decision := decided(seen, state, NOW + timedelta(seconds=seconds))).state
    assert decision.workloads.held.tolist() == [True, False]


def test_with_time_in_hand_a_steep_meter_is_asked_before_more_is_paused():
    def after(seconds, jobs, watts, state):
        seen = cluster(limit(125, 1 / 6), running=[work(10, pausable=True)] * jobs, meter=MeterReading(watts, lag_s=60))
        decision = decided(seen, state, NOW + timedelta(seconds=seconds))
        return int(np.isfinite(decision.pauses_until_s).sum()), decision.state

    assert after(0, 8, 240, None)[0] == 0
    count, state = after(260, 8, 240, None)
    assert count == 4
    # Either each job drew 30 W, or it drew 10 W and the rest was idle power.
    assert (after(430, 4, 120, state)[0], after(430, 4, 200, state)[0]) == (0, 4)


def test_room_that_was_made_for_work_that_is_nearly_due_goes_to_it():
    waiting = [work(15, pausable=True), work(15, may_wait_h=0.03, tenant=1)]
    assert held(cluster(limit(20), running=[work(1, tenant=1)], waiting=waiting, **DOWN)) == [True, False]


def test_no_room_is_made_or_saved_up_for_work_that_a_later_limit_keeps_out():
    limits, due = (limit(20, firm=True), limit(1, 5, 8, firm=True)), work(15, may_wait_h=0)
    assert paused(cluster(*limits, running=[work(15, hours=4, pausable=True)], waiting=[due])) == []
    assert held(cluster(*limits, waiting=[due, work(10, hours=1)])) == [True, False]


def test_due_work_starts_ahead_of_a_firm_limit_if_other_work_can_be_paused_for_it():
    def is_held(pausable):
        running = [work(15, hours=40, pausable=pausable)]
        return held(cluster(limit(20, 20, 23, firm=True), running=running, waiting=[work(10, 40, may_wait_h=0)]))[0]

    assert (is_held(pausable=True), is_held(pausable=False)) == (False, True)


def test_all_the_waves_of_a_job_count_where_they_are_let_in_together():
    seen = cluster(limit(5, 2, 5, firm=True), waiting=[work(30, hours=1)])
    seen = replace(seen, waiting=replace(seen.waiting, waves=np.array([10.0])))
    assert (held(seen), held(replace(seen, admits_all_waves=True))) == ([False], [True])


def test_the_largest_backlog_bounds_only_the_pauses_of_a_limit_that_is_not_firm():
    running, spec = [work(20, pausable=True)] * 3, {"slo": {"maxBacklog": 10}}
    decision = decided(cluster(limit(30), limit(1e6, 40, 41, firm=True), running=running), **spec)
    assert np.isnan(decision.pauses_until_s).all() and decision.power.limits[0].expected_watts > 30
    assert len(paused(cluster(limit(30, firm=True), running=running), **spec)) == 2


@pytest.mark.parametrize("gates", [True, False])
def test_without_a_plan_a_full_cluster_holds_nothing_that_the_limit_has_room_for(gates):
    rows = {"running": [work(90, hours=1)], "waiting": [work(20, hours=1)], "gates": gates} | DOWN
    assert decided(cluster(**rows), power={"capWatts": 1e6}).limits is None
    assert held(cluster(limit(5, 40, 43), **rows)) == [False]


def test_a_quota_is_shut_while_short_pods_that_end_would_let_long_ones_in():
    running = [work(20), work(50, hours=0.5)]
    assert decided(cluster(limit(22, 2, 5), running=running, waiting=[work(10)], gates=False, **DOWN)).limits[0] == 0


def test_work_that_is_slow_to_stop_is_not_chosen_during_a_limit():
    running = [work(10, pausable=True, grace_s=1800), work(10, pausable=True, may_wait_h=15)]
    assert paused(cluster(limit(10), running=running)) == [1]


@pytest.mark.parametrize(("grace_s", "is_metered"), [(30, True), (900, True), (1800, True), (3600, False)])
def test_what_is_paused_ahead_of_a_limit_stays_paused_however_long_its_grace_period(grace_s, is_metered):
    job = work(10, pausable=True, grace_s=grace_s)
    coming = limit(125 if is_metered else 45, 1.5, 4, firm=True)
    count, state = 8, None
    for seconds in range(0, 5400, 60):
        meter = MeterReading(30 * count, lag_s=60) if is_metered else None
        seen = cluster(coming, running=[job] * count, waiting=[job | {"done_s": HOUR_S}] * (8 - count), meter=meter)
        decision = decided(replace(seen, **DOWN), state, NOW + timedelta(seconds=seconds))
        assert decision.workloads.held.all()
        count, state = count - int(np.isfinite(decision.pauses_until_s).sum()), decision.state
    assert count == 4


OVERSUBSCRIBED = {"ceilings": np.array([40.0, 40.0]), "oversubscribed": np.array([True, False])}


@pytest.mark.parametrize(("rival_h", "firm", "wanted"), [(2, False, [0]), (100, False, []), (100, True, [0])])
def test_only_a_firm_limit_pauses_work_that_would_lose_its_queues_quota_for_too_long(rival_h, firm, wanted):
    running, waiting = [work(30, pausable=True)], [work(15, hours=rival_h)]
    assert paused(cluster(limit(20, firm=firm), running=running, waiting=waiting, **OVERSUBSCRIBED)) == wanted


def test_paused_work_that_could_lose_its_queues_quota_resumes_once_it_fits_or_a_long_rival_comes():
    def is_held(watts, rival_h):
        stopped = work(30, hours=2, pausable=True) | {"done_s": HOUR_S, "submitted_s": MIDNIGHT.timestamp()}
        seen = cluster(waiting=[stopped, work(15, hours=rival_h)], carbon=dirty_mornings(), **OVERSUBSCRIBED)
        return held(seen, now=MIDNIGHT + timedelta(hours=1), power={"capWatts": watts})[0]

    assert [is_held(20, 2), is_held(1e6, 2), is_held(20, 100)] == [True, False, False]


def test_a_limit_beyond_the_plan_is_expected_to_meet_the_work_that_will_still_run():
    running = [work(50, hours=200), work(20, hours=200, pausable=True), work(10, hours=20)]
    assert decided(cluster(limit(10, 60, 63), running=running)).power.limits[0].expected_watts == 50


def test_a_job_can_be_paused_for_a_limit_after_its_first_wave_too():
    seen = cluster(limit(5, 20, 23, firm=True), running=[work(30, pausable=True)], admits_all_waves=True)
    waves = {"expected_s": np.array([1800.0]), "waves": np.array([60.0])}
    seen = replace(seen, running=replace(seen.running, **waves), pausable=replace(seen.pausable, **waves))
    assert decided(seen).power.limits[0].expected_watts == 5


@pytest.mark.parametrize("seed", range(60))
def test_no_start_passes_a_firm_limit_and_no_pause_could_be_spared(seed):
    random = np.random.default_rng(seed)

    def rows():
        return [
            work(
                random.choice([1, 4, 15]),
                random.choice([0.5, 3, 30]),
                may_wait_h=random.choice([-1, 2, 20]),
                pausable=random.random() < 0.6,
                tenant=random.integers(2),
            )
            for _ in range(random.integers(0, 9))
        ]

    watts, gates = float(random.integers(1, 70)), seed % 2 == 0
    seen = cluster(limit(watts, firm=True), running=rows(), waiting=rows(), gates=gates, **DOWN if seed % 3 else {})
    decision = decided(seen)
    running = seen.running.amount.sum()
    used = np.bincount(seen.running.tenant, seen.running.amount, 2)
    starting = decision.workloads.admitted.sum() if gates else np.maximum(decision.limits - used, 0).sum()
    assert starting <= max(watts - running, 0) + 1e-3

    stopped = seen.pausable.amount[np.isfinite(decision.pauses_until_s)] if len(seen.pausable) else np.zeros(0)
    assert running - stopped.sum() <= max(watts, running - seen.pausable.amount.sum()) + 1e-3
    if not (seen.waiting.submitted_s < NOW_S - 23 * HOUR_S).any():
        assert (running - stopped.sum() + stopped > watts).all()
