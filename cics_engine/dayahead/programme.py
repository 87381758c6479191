"""The paper's linear programme (section III-C), for the clusters that share one power contract.

It is passed to HiGHS as arrays: at this size a modelling layer costs several times the solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cics_engine.dayahead.linear import LinearProgramme
from cics_engine.dayahead.problem import Problem
from cics_engine.model.arrays import Floats, Ints

# Costs are scaled so that the dearest hour is at most 1 above the cheapest. These three are on that scale.
# Usage beyond τ, which is planned only where it takes that to reach Θ.
_SURPLUS_COST = 1e-4
# The highest of several hours that cost the same. Without it the solver fills some of them and leaves the rest empty.
_UNEVEN_COST = 1e-5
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


def solve(problems: Sequence[Problem], contract_watts: float | None = None) -> Solution | None:
    """The cheapest plan. None if some cluster's own limits leave none: a contract alone never does."""
    if not problems:
        return Solution([], np.empty(0), max(-(contract_watts or 0.0), 0.0))
    # Peaks are counted in units of usage, which keeps the matrix near 1 for cores and GPUs alike.
    watts = float(np.mean([problem.slope.mean() for problem in problems]))
    scale = max(max(float(np.ptp(problem.cost)), problem.peak_cost * watts) for problem in problems) or 1.0

    programme = LinearProgramme()
    columns, peaks = [], []
    for problem in problems:
        usage = _add_cluster(programme, problem, scale)
        columns.append(usage)
        if contract_watts is not None or problem.peak_cost:
            peak = programme.columns([problem.peak_cost * watts / scale], -np.inf, np.inf)
            programme.pair_rows(usage, problem.slope / watts, peak, -1.0, -np.inf, -problem.base_watts / watts)
            peaks.append(peak)
    if contract_watts is not None:
        excess = programme.columns([_EXCESS_COST], 0.0, np.inf)
        programme.row(np.concatenate([*peaks, excess]), [1.0] * len(peaks) + [-1.0], -np.inf, contract_watts / watts)

    values = programme.minimum()
    if values is None:
        return None
    flexible = [np.maximum(values[usage], 0.0) for usage in columns]
    peak_watts = np.array([problem.peak_watts(usage) for problem, usage in zip(problems, flexible, strict=True)])
    over = 0.0 if contract_watts is None else float(peak_watts.sum()) - contract_watts
    return Solution(flexible, peak_watts, over if over > 1e-7 * np.abs(peak_watts).sum() else 0.0)


def _add_cluster(programme: LinearProgramme, problem: Problem, scale: float) -> Ints:
    cost = (problem.cost - problem.cost.min()) / scale
    usage = programme.columns(cost + _SURPLUS_COST, problem.lower, np.maximum(problem.upper, problem.lower))
    # Usage is conserved and the curve sums to Θ. Were both equalities, the least change of the ratio over the day
    # would forbid moving work from a quiet hour to a busy one.
    programme.row(usage, np.ones(len(problem)), problem.mean * len(problem), np.inf)
    if np.ptp(problem.ratio) > 1e-12:
        programme.row(usage, problem.ratio, problem.mean * problem.ratio.sum(), np.inf)

    if (step := problem.max_step) is not None:
        drift = np.diff(problem.inflexible * problem.ratio)
        programme.pair_rows(usage[1:], problem.ratio[1:], usage[:-1], -problem.ratio[:-1], -step - drift, step - drift)

    alike = np.abs(cost[:, None] - cost) <= 1e-9
    if (tied := alike.sum(axis=1) > 1).any():
        groups, group = np.unique(alike.argmax(axis=1)[tied], return_inverse=True)
        highest = programme.columns(np.full(len(groups), _UNEVEN_COST), 0.0, np.inf)
        programme.pair_rows(usage[tied], 1.0, highest[group], -1.0, -np.inf, 0.0)
    return usage
