"""Splits a power contract over a campus's members by their joint programme."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from cics_engine.campus.member import Member
from cics_engine.campus.needs import Need, expected_peak_watts, need_of
from cics_engine.dayahead.programme import Solution, solve
from cics_engine.spec.campus import CampusSpec


@dataclass(frozen=True)
class Allotment:
    planned_watts: float = 0.0
    """Its peak in the joint plan, or its expected peak if it is not shaped."""
    target_watts: float | None = None
    """What the rollout will grant it: that, and its part of the unused contract. None if it is not shaped."""
    expected_watts: float = 0.0
    """Its peak if nothing limited it, kept for when it can no longer be seen."""
    capacity: float = 0.0
    guessed_load: float | None = None
    """Its load at the time, if the plan had nothing better to go by."""


def exact(watts: float) -> float:
    """Rounded down to a binary fraction, so that grants add up and compare without rounding error."""
    return math.floor(watts * 1024) / 1024


def allot(
    spec: CampusSpec, members: Sequence[Member], day: date, previous: Mapping[str, Allotment]
) -> tuple[dict[str, Allotment], float]:
    """Each member's allotment, and the shortfall in watts. In a shortfall each gets the least that its work needs."""
    expected = {member.name: _expected_watts(member, previous.get(member.name)) for member in members}
    needs = {member.name: need for member in members if (need := need_of(member, day, spec.zone))}
    left = spec.contract_watts - sum(watts for name, watts in expected.items() if name not in needs)
    solution = _solve(list(needs.values()), left)
    if solution is None:
        needs, solution = {}, Solution([], np.empty(0), max(sum(expected.values()) - spec.contract_watts, 0.0))

    peaks = solution.peak_watts
    # Any positive weights would do. These reach every member's capacity at the same moment.
    weights = np.maximum([need.full_watts for need in needs.values()] - peaks, 1e-6)
    if solution.shortfall_watts:
        targets = peaks
    elif left >= peaks.sum():
        targets = peaks + (left - peaks.sum()) * weights / weights.sum()
    else:
        targets = peaks * left / peaks.sum()  # The solver's tolerance.
    planned = dict(zip(needs, zip(peaks.tolist(), map(exact, targets), strict=True), strict=True))

    allotments = {}
    for member in members:
        name = member.name
        guessed = needs[name].guessed if name in needs else member.reachable and len(member.history.hours) < 24
        peak, target = planned.get(name, (expected[name], None))
        allotments[name] = Allotment(peak, target, expected[name], member.capacity, member.load if guessed else None)
    return allotments, solution.shortfall_watts


def _expected_watts(member: Member, previous: Allotment | None) -> float:
    if previous and not member.reachable and not member.history.hours and not member.load:
        return previous.expected_watts
    return expected_peak_watts(member)


def _solve(needs: Sequence[Need], contract_watts: float) -> Solution | None:
    """Headroom is given up before the contract is."""
    roomy = solve([need.problem for need in needs], contract_watts)
    if roomy is None or not roomy.shortfall_watts or all(need.firm_mean == need.problem.mean for need in needs):
        return roomy
    lowest = solve([need.trimmed(0.0) for need in needs], contract_watts=0.0)
    if lowest is None:
        return roomy
    # The lowest peak is convex in the amount of work, so what fits on the straight line between the two does fit.
    spare = max(contract_watts - lowest.peak_watts.sum(), 0.0)
    kept = spare / (spare + roomy.shortfall_watts)
    return solve([need.trimmed(kept) for need in needs], contract_watts)
