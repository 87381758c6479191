"""The paper's linear programme (section III-C), for the clusters that share one power contract."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cics_engine.dayahead.problem import Problem
from cics_engine.linear import LinearProgramme
from cics_engine.model.arrays import Floats, Ints

# Costs are scaled so that the dearest hour is at most 1 above the cheapest. These three are on that scale.
# Usage beyond τ, which is planned only where it takes that to reach Θ.
_SURPLUS_COST = 1e-6
# The highest of several hours that cost the same. Without it the solver fills some of them and leaves the rest empty.
_UNEVEN_COST = 1e-6
# Power past the contract. Far more than all the hours of a day could gain from it, so it is a last resort.
_EXCESS_COST = 1e4


@dataclass(frozen=True, eq=False)
class Solution:
    flexible: list[Floats]
    """Each cluster's flexible usage by hour."""
    peak_watts: Floats
    """The paper's y."""
    shortfall_watts: float
    """How far the lowest peaks that still get the work done exceed the contract."""


class _Stack:
    """The problems as matrices, a row each. A day shorter than the longest is padded with hours that have no room."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        lengths = np.array([len(problem) for problem in problems])
        self.real = np.arange(lengths.max()) < lengths[:, None]
        table = np.concatenate(
            [(p.inflexible, p.ratio, p.lower, p.upper, p.cost, p.base_watts, p.slope) for p in problems], axis=1
        )
        # The padding repeats the last hour, so it changes no minimum, maximum or peak.
        hour = (lengths.cumsum() - lengths)[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        self.inflexible, self.ratio, lower, upper, cost, self.base_watts, self.slope = table[:, hour]
        self.lower, self.upper = lower * self.real, np.maximum(upper, lower) * self.real
        self.cost = cost - cost.min(axis=1, keepdims=True)
        self.mean, self.peak_cost, self.step = np.array(
            [(p.mean, p.peak_cost, p.max_step or np.inf) for p in problems]
        ).T
        self.new_peak_cost, self.free_watts = np.array([(p.new_peak_cost, p.free_watts) for p in problems]).T
        self.total = self.mean * lengths
        self.cheapest_first = np.arange(len(problems))[:, None], self.cost.argsort(axis=1)

    def peak_watts(self, flexible: Floats) -> Floats:
        peaks: Floats = (self.base_watts + self.slope * flexible).max(axis=1)
        return peaks

    def filled(self, upper: Floats) -> Floats:
        """The day's work poured into the cheapest hours."""
        room = (upper - self.lower)[self.cheapest_first]
        left = (self.total - self.lower.sum(axis=1))[:, None] - (room.cumsum(axis=1) - room)
        flexible: Floats = self.lower.copy()
        flexible[self.cheapest_first] += np.minimum(np.maximum(left, 0.0), room)
        return flexible


def solve(problems: Sequence[Problem], contract_watts: float | None = None) -> Solution | None:
    """The cheapest plan. None if some cluster's own limits leave none: a contract alone never does."""
    if not problems:
        return Solution([], np.empty(0), max(-(contract_watts or 0.0), 0.0))
    stack = _Stack(problems)
    # Peaks are counted in units of usage, which keeps the matrix near 1 for cores and GPUs alike.
    watts = stack.slope.mean()
    scale = max(stack.cost.max(), (stack.peak_cost + stack.new_peak_cost).max() * watts) or 1.0
    start = _first_guess(stack, contract_watts)

    programme = LinearProgramme()
    usage = programme.columns(stack.cost / scale + _SURPLUS_COST, stack.lower, stack.upper, start)
    _conserve(programme, stack, usage)
    _limit_steps(programme, stack, usage)
    _level_ties(programme, stack, usage, tolerance=1e-9 * scale)
    if contract_watts is not None or stack.peak_cost.any() or stack.new_peak_cost.any():
        peaks = programme.columns(stack.peak_cost * watts / scale, -np.inf, np.inf, stack.peak_watts(start) / watts)
        programme.pair_rows(usage, stack.slope / watts, peaks[:, None], -1.0, -np.inf, -stack.base_watts / watts)
        if stack.new_peak_cost.any():
            above_free = programme.columns(stack.new_peak_cost * watts / scale, 0.0, np.inf)
            programme.pair_rows(peaks, 1.0, above_free, -1.0, -np.inf, stack.free_watts / watts)
        if contract_watts is not None:
            columns = np.append(peaks, programme.columns(np.array([_EXCESS_COST]), 0.0, np.inf))
            programme.rows(columns[None], np.append(np.ones(len(peaks)), -1.0), -np.inf, contract_watts / watts)

    values = programme.minimum()
    if values is None:
        return None
    flexible = np.maximum(values[usage], 0.0)
    peak_watts = stack.peak_watts(flexible)
    over = 0.0 if contract_watts is None else float(peak_watts.sum()) - contract_watts
    return Solution(
        [row[: len(problem)] for row, problem in zip(flexible, problems, strict=True)],
        peak_watts,
        over if over > 1e-7 * np.abs(peak_watts).sum() else 0.0,
    )


def _conserve(programme: LinearProgramme, stack: _Stack, usage: Ints) -> None:
    """Usage reaches τ and the curve Θ, and usage passes τ by no more than the curve could need for that.

    Were both equalities, the least change of the ratio over the day would forbid moving work to a busier hour.
    """
    reserved = stack.mean * (stack.ratio * stack.real).sum(axis=1)
    programme.rows(
        usage, np.ones(usage.shape), stack.total, np.maximum(reserved / stack.ratio.min(axis=1), stack.total)
    )
    programme.rows(usage, stack.ratio, reserved, np.inf)


def _limit_steps(programme: LinearProgramme, stack: _Stack, usage: Ints) -> None:
    clusters, hours = np.nonzero(stack.real[:, 1:] & np.isfinite(stack.step)[:, None])
    if len(hours):
        before, after, step = (clusters, hours), (clusters, hours + 1), stack.step[clusters]
        drift = np.diff(stack.inflexible * stack.ratio)[before]
        programme.pair_rows(
            usage[after], stack.ratio[after], usage[before], -stack.ratio[before], -step - drift, step - drift
        )


def _level_ties(programme: LinearProgramme, stack: _Stack, usage: Ints, tolerance: float) -> None:
    dearer = np.diff(stack.cost[stack.cheapest_first], axis=1, prepend=-np.inf) > tolerance
    if not dearer.all():
        level = dearer.cumsum() - 1
        tied = np.bincount(level)[level] > 1
        levels, group = np.unique(level[tied], return_inverse=True)
        highest = programme.columns(np.full(len(levels), _UNEVEN_COST), 0.0, np.inf)
        programme.pair_rows(usage[stack.cheapest_first].ravel()[tied], 1.0, highest[group], -1.0, -np.inf, 0.0)


def _first_guess(stack: _Stack, contract_watts: float | None) -> Floats:
    """The cheapest hours filled up to peaks that share the contract evenly. From here the solver needs few steps."""
    free = stack.filled(stack.upper)
    if contract_watts is None:
        return free
    highest = stack.peak_watts(free)
    level = (stack.base_watts + stack.slope * stack.mean[:, None]).mean(axis=1)
    lowest = np.minimum(np.maximum(level, stack.peak_watts(stack.lower)), highest)
    share = min(max((contract_watts - lowest.sum()) / ((highest - lowest).sum() or 1.0), 0.0), 1.0)
    peaks = lowest + share * (highest - lowest)
    return stack.filled(np.clip((peaks[:, None] - stack.base_watts) / stack.slope, stack.lower, stack.upper))
