from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from pydantic import TypeAdapter

from cics_engine.campus.decide import CampusState, decide_campus
from cics_engine.campus.member import Member
from cics_engine.dayahead.planner import plan_day
from cics_engine.model.history import History
from cics_engine.model.hours import start_of
from cics_engine.model.snapshot import CampusGrant, Carbon, Cause
from cics_engine.spec.campus import CampusSpec
from cics_engine.spec.shaping import Settings
from tests.support.planning import DAY, START, steady_history, wavy_grid

UNSAFE = Cause("UnsafeCurve", "it sums to 3")


def member(name, swing=150.0, strategy="DayAhead", **changes):
    """100 cores that draw 200 W idle, 450 W with their work spread evenly and 700 W when full."""
    history = steady_history(40, 10, days=35, end=START + 24 * 6)
    settings = Settings(strategy=strategy)
    return replace(Member(name, settings, 100.0, history, wavy_grid(swing=swing), inflexible_reserved=40), **changes)


class Campus:
    """Calls `decide_campus` as the operator does, with the state stored in between."""

    def __init__(self, contract_watts, *members, **rollout):
        self.spec = CampusSpec.model_validate({"selector": {}, "contractWatts": contract_watts, "rollout": rollout})
        self.members = {each.name: each for each in members}
        self.state, self.now = CampusState(), start_of(START + 1)

    def after(self, **elapsed):
        self.now += timedelta(**elapsed)
        decision = decide_campus(self.spec, self.state, list(self.members.values()), self.now)
        self.state = STORED.validate_json(STORED.dump_json(decision.state))
        return decision

    def settled(self):
        for _ in range(6):
            decision = self.after(minutes=10)
        return decision

    def change(self, name, **changes):
        self.members[name] = replace(self.members[name], **changes)

    def next_plan(self):
        self.settled()
        self.now = start_of(START + 22)
        return self.after()


STORED = TypeAdapter(CampusState)


def peaks(decision):
    return {name: grant.peak_watts for name, grant in decision.grants.items()}


def cleared(decision, until=START + 48):
    return "".join(name for name, grant in decision.grants.items() if grant.cleared_until_hour >= until)


def test_a_contract_that_binds_goes_to_the_grid_with_most_to_gain():
    decision = Campus(1000, member("a", swing=1), member("b")).settled()
    assert peaks(decision) == pytest.approx({"a": 450, "b": 550}, abs=0.01)
    assert (decision.shortfall_watts, decision.contract.reason, decision.stage) == (0, "WithinContract", "Complete")


def test_members_that_plan_under_their_grants_keep_the_contract():
    members = [member("a", swing=80), member("b"), member("c", swing=120)]
    grants = peaks(Campus(1500, *members).settled())
    plans = [plan_day(m.settings, m.history, m.carbon, 100, DAY, peak_watts=grants[m.name]) for m in members]
    assert sum(200 + 5 * plan.curve.vcc.max() for plan in plans) == pytest.approx(1500, abs=0.01)
    assert [plan.curve.flexible.sum() for plan in plans] == pytest.approx([240] * 3)


def test_a_slack_contract_binds_nobody():
    fresh = member("c", strategy="Adaptive", history=History())
    assert min(peaks(Campus(2200, member("a", swing=0), member("b"), fresh).settled()).values()) >= 700


def test_a_contract_that_cannot_be_met_gives_the_shortfall_and_room_for_the_work():
    decision = Campus(800, member("a"), member("b", strategy="Adaptive")).settled()
    assert decision.shortfall_watts == pytest.approx(100)
    assert peaks(decision) == pytest.approx({"a": 450, "b": 450}, abs=0.01)
    assert decision.contract.reason == "ContractShortfall"
    assert "800 W is 100 W short" in decision.contract.message


@pytest.mark.parametrize(
    "standing", [{"shaped": False}, {"reachable": False}, {"history": steady_history(40, 10, days=5)}], ids=str
)
def test_a_member_that_is_not_shaped_counts_at_its_expected_peak(standing):
    decision = Campus(1000, member("a", **standing), member("b")).settled()
    assert decision.planned_watts == pytest.approx({"a": 450, "b": 550})
    assert decision.grants["a"] == CampusGrant(None, START + 24)


def test_a_member_of_which_nothing_is_left_counts_as_last_seen():
    campus = Campus(1000, member("a"), member("b"))
    campus.settled()
    campus.members["a"] = Member("a", Settings(), 0, reachable=False)
    assert campus.after(seconds=5).planned_watts["a"] == pytest.approx(450)


def test_a_member_that_was_never_seen_counts_as_full():
    unseen = Member("a", Settings(capacity=50), 0, reachable=False)
    assert Campus(1000, unseen, member("b")).settled().planned_watts["a"] == pytest.approx(350)


def test_a_member_without_tomorrows_carbon_still_gets_room():
    assert peaks(Campus(1000, member("a", carbon=Carbon()), member("b")).settled())["a"] == pytest.approx(450, abs=0.01)


@pytest.mark.parametrize("load", [{}, {"flexible_reserved": 60}, {"held": 60}], ids=["idle", "full", "backlog"])
def test_members_with_no_history_all_get_room_within_the_contract(load):
    fresh = {"strategy": "Adaptive", "history": History()}
    decision = Campus(900, member("a", swing=1, **fresh, **load), member("b", **fresh)).settled()
    assert decision.shortfall_watts == 0
    assert sum(peaks(decision).values()) == pytest.approx(900, abs=0.01)
    assert min(peaks(decision).values()) > 405


def test_a_guessed_load_is_planned_again_within_the_hour_once_it_proves_wrong():
    campus = Campus(1000, member("a", swing=1, strategy="Adaptive", history=History()), member("b"))
    first = peaks(campus.settled())["a"]
    campus.change("a", held=480)
    assert first < 450 < 500 <= peaks(campus.after(minutes=30))["a"]


def test_nothing_is_solved_or_changed_until_it_is_due():
    campus = Campus(1000, member("a", swing=1), member("b"))
    state = campus.settled().state
    campus.change("a", carbon=wavy_grid(swing=290), flexible_reserved=30)
    assert campus.after(hours=12).state == state


def test_the_first_rollout_is_staged_but_quick():
    campus = Campus(5000, *map(member, "abc"))
    assert campus.after().grants["b"] == CampusGrant(None, 0)
    assert cleared(campus.after(seconds=30), START + 24) == "abc"


def test_a_new_day_reaches_a_canary_and_then_growing_waves():
    campus = Campus(5000, *map(member, "abcdefghij"), canary="e")
    decisions = [campus.next_plan(), *(campus.after(minutes=minutes) for minutes in (9, 1, 10, 10))]
    assert [cleared(each) for each in decisions] == ["e", "e", "abe", "abcdefghi", "abcdefghij"]
    assert [each.stage for each in decisions] == ["Canary", "Canary", "Waves", "Waves", "Complete"]


def test_a_failed_check_halts_the_rollout_until_a_soak_after_recovery():
    campus = Campus(5000, *map(member, "abc"))
    campus.next_plan()
    campus.change("a", health=UNSAFE, shaped=False)
    halted = campus.after(minutes=30)
    assert (halted.stage, cleared(halted)) == ("Halted", "a")
    assert "a reports UnsafeCurve: it sums to 3" in halted.rollout.message
    assert campus.after(minutes=30).state == halted.state

    campus.change("a", health=None, shaped=True)
    assert [cleared(campus.after(minutes=minutes)) for minutes in (1, 9, 1)] == ["a", "a", "abc"]


def test_an_edit_of_the_spec_starts_a_halted_rollout_anew_with_a_healthy_canary():
    campus = Campus(5000, *map(member, "abc"))
    campus.next_plan()
    campus.change("a", health=UNSAFE)
    campus.after(minutes=1)
    campus.spec = campus.spec.model_copy(update={"contract_watts": 5001})
    assert campus.after(minutes=1).state.progress.reached == ("b",)
    assert campus.after(minutes=10).stage == "Complete"


def test_a_named_canary_that_is_already_failing_halts_it():
    assert Campus(5000, member("a", health=UNSAFE), member("b"), canary="a").settled().stage == "Halted"


def test_an_unreachable_canary_delays_nobody():
    campus = Campus(5000, member("a", reachable=False), member("b"), canary="a")
    assert cleared(campus.next_plan()) == "b"


def test_a_canary_rises_only_as_the_others_make_room():
    campus = Campus(1000, member("a", swing=1), member("b"))
    campus.settled()
    campus.change("a", carbon=wavy_grid(swing=150))
    campus.change("b", carbon=wavy_grid(swing=1))
    assert peaks(campus.next_plan()) == pytest.approx({"a": 450, "b": 550}, abs=0.01)
    assert peaks(campus.after(minutes=10)) == pytest.approx({"a": 550, "b": 450}, abs=0.01)


def test_a_newcomer_joins_a_finished_rollout_at_once_and_a_leaver_frees_its_part():
    campus = Campus(1000, member("a"))
    campus.settled()
    campus.members["b"] = member("b", swing=1)
    assert peaks(campus.after(seconds=5)) == pytest.approx({"a": 550, "b": 450}, abs=0.01)
    del campus.members["a"]
    assert peaks(campus.after(seconds=5)) == pytest.approx({"b": 1000}, abs=0.01)


def test_an_empty_campus_says_so():
    decision = Campus(1000).after()
    assert (decision.grants, decision.rollout.reason, decision.shortfall_watts) == ({}, "NoMembers", 0)


@pytest.mark.parametrize("seed", range(6))
def test_grants_and_fixed_peaks_never_exceed_a_contract_that_can_be_met(seed):
    random = np.random.default_rng(seed)
    members = [member(name, random.uniform(1, 200), random.choice(["DayAhead", "Adaptive"])) for name in "abcd"]
    campus = Campus(2000, *members, member("e", strategy="Adaptive", history=History()))
    feasible = 0
    for _ in range(80):
        name, event = random.choice(list("abcde")), random.integers(14)
        if event == 0:
            campus.spec = campus.spec.model_copy(update={"contract_watts": random.uniform(2100, 3200)})
        elif event <= 3:
            campus.change(name, shaped=random.uniform() < 0.7, reachable=random.uniform() < 0.8)
        elif event == 4:
            campus.change(name, health=random.choice([None, UNSAFE]), held=random.uniform(0, 80))
        elif event == 5:
            campus.change(name, carbon=wavy_grid(random.integers(24), random.uniform(1, 200)))
        decision = campus.after(minutes=float(random.choice([1, 10, 120])))

        fixed = [each.planned_watts for each in decision.state.allotments.values() if each.target_watts is None]
        granted = [watts for watts in peaks(decision).values() if watts is not None]
        assert min(granted, default=400) >= 400 - 0.01
        if not decision.shortfall_watts:
            feasible += 1
            assert sum(granted) + sum(fixed) <= campus.spec.contract_watts + 1e-9
    assert feasible > 10
