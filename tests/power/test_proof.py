"""The proof in a limit's status, the split over a campus, and the lag of a meter."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from cics_engine.campus._power_limit import split_limit
from cics_engine.control._power.outlook import Needs
from cics_operator.power_limits import proof
from cics_operator.power_limits.members import Member, peak_since
from cics_operator.power_limits.tracked import TrackedLimit, target_of
from cics_operator.reporting.limit_schema import PowerLimitStatus
from cics_operator.reporting.power import PassPower
from cics_operator.sources._live_meter import lag_of
from tests.support.power import NOW_S, limit, power_limit

LIMIT = limit(100)


def seen(*watts, measured=True, unseen_s=0.0, before=None):
    status = before or PowerLimitStatus(target="a")
    for minute, each in enumerate(watts):
        reading = proof.Reading(each, 2 * each, is_measured=measured, late=0.0)
        status = proof.with_reading(status, LIMIT, reading, now_s=NOW_S + 60 * minute, unseen_s=unseen_s)
    return status


def test_the_peak_is_kept_and_one_reading_over_the_limit_misses_it():
    assert (proof.is_met(seen(90, 100, 80), LIMIT), seen(90, 100, 80).peak_watts) == (True, 100)
    assert proof.is_met(seen(90, 101, 80), LIMIT) is False


def test_no_edit_turns_a_miss_into_a_success():
    assert proof.is_met(seen(110), LIMIT._replace(watts=200)) is False
    assert proof.is_met(seen(90), LIMIT._replace(watts=50)) is False


def test_nothing_is_claimed_of_a_long_gap_or_of_no_reading():
    assert [proof.is_met(seen(90, unseen_s=gap_s), LIMIT) for gap_s in (200, 400)] == [True, None]
    assert proof.is_met(seen(110, unseen_s=400), LIMIT) is False
    assert proof.is_met(seen(), LIMIT) is None


def test_nothing_is_claimed_once_the_target_has_been_lost():
    assert proof.is_met(proof.without_reading(seen(90), LIMIT, now_s=NOW_S + 20, unseen_s=20), LIMIT) is True
    assert proof.is_met(proof.without_reading(seen(90), LIMIT, now_s=NOW_S + 400, unseen_s=400), LIMIT) is None
    assert proof.is_met(seen(90, before=proof.lapsed(seen(90))), LIMIT) is None


def test_the_gaps_of_an_operator_that_keeps_crashing_add_up():
    assert proof.is_met(seen(90, 90, unseen_s=270), LIMIT) is None


def tracked_after_a_reading(**target):
    item = power_limit("grid", LIMIT.start_s, LIMIT.end_s, LIMIT.watts, **target)
    tracked = TrackedLimit(SimpleNamespace(api=None), item)
    tracked.status = seen(*[90] * 180).model_copy(update={"target": target_of(tracked.spec)})
    return tracked


def member(name, *passes):
    """One that has just reported these watts, each so many seconds before the limit's end."""
    now = time.monotonic()
    recent = [PassPower(now + 100 - early_s, LIMIT.end_s - early_s, watts, True) for early_s, watts in passes]
    return Member(name, LIMIT, None, recent)


@pytest.mark.parametrize(("early_s", "met"), [(1, False), (-1, True)])
def test_the_last_pass_within_a_limit_counts_although_it_is_reported_after_the_end(early_s, met):
    tracked = tracked_after_a_reading(shaping="a")
    tracked.observe(tracked.spec, [member("a", (early_s, 150))], LIMIT.end_s + 2)
    assert (tracked.status.phase, tracked.status.met) == ("Ended", met)


def test_members_that_hand_room_over_do_not_have_their_peaks_added_up():
    members = [member("a", (9, 70), (5, 20)), member("b", (8, 20), (4, 75))]
    assert peak_since(members, LIMIT, 0.0).watts == 95


def test_nothing_is_claimed_for_a_campus_that_has_lost_a_member():
    tracked = tracked_after_a_reading(campus="c")
    tracked.shares = {"a": 50.0, "b": 50.0}
    tracked.share_out(tracked.spec, [member("a"), member("b")], LIMIT.end_s - 5)
    assert proof.is_met(tracked.status, LIMIT) is True
    tracked.share_out(tracked.spec, [member("a")], LIMIT.end_s - 4)
    assert proof.is_met(tracked.status, LIMIT) is None


def test_it_is_measured_only_if_every_reading_was():
    assert seen(90).basis == "Measured"
    assert seen(90, before=seen(90, measured=False)).basis == "Modelled"


def test_a_limit_that_is_moved_begins_a_new_proof():
    assert proof.carried_over(seen(90), "a", limit(100, 24, 27)).peak_watts is None
    assert proof.carried_over(seen(90), "b", LIMIT).peak_watts is None


def test_moving_the_start_hides_no_miss_and_claims_nothing_of_the_time_that_was_not_seen():
    later, earlier = limit(100, 1 / 60), limit(100, -1)
    assert proof.is_met(proof.carried_over(seen(90, 110, 90), "a", later), later) is False
    assert proof.is_met(proof.carried_over(seen(90), "a", earlier), earlier) is None


def test_the_samples_stay_few_and_keep_the_peak():
    samples = seen(*[50] * 100, 99, *[50] * 79).samples
    assert len(samples) <= 48 and max(each.watts for each in samples) == 99


def test_one_members_backlog_takes_no_room_from_anothers_running_work():
    shares = split_limit(100, {"busy": Needs(20, 70, 70, 70), "eager": Needs(10, 10, 15, 500)})
    assert shares == pytest.approx({"busy": 70, "eager": 30})


def test_room_that_two_members_cannot_both_use_goes_to_one_that_can():
    shares = split_limit(100, {"a": Needs(0, 0, 150, 150), "b": Needs(0, 0, 60, 60), "c": Needs(0, 0, 60, 60)})
    assert shares["b"] >= 60


@pytest.mark.parametrize("seed", range(20))
def test_shares_add_up_to_the_limit_and_cover_what_cannot_be_stopped(seed):
    random = np.random.default_rng(seed)
    needs = {str(name): Needs(*np.sort(random.choice([0, 5, 40, 90], 4))) for name in range(random.integers(1, 5))}
    watts = random.uniform(1, 300)
    shares = split_limit(watts, needs)
    assert sum(shares.values()) == pytest.approx(watts) and min(shares.values()) >= -1e-9
    if watts >= sum(each.lowest for each in needs.values()):
        assert all(shares[name] >= each.lowest - 1e-9 for name, each in needs.items())


def test_a_meter_lags_by_its_longest_range():
    queries = ("pdu_watts", "rate(joules[5m]) or avg_over_time(watts[1m30s:10s])", 'watts{rack=~"[a-c]"}')
    assert list(map(lag_of, queries)) == [60, 360, 60]
