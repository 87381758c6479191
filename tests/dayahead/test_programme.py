"""Three-hour days that can be solved by hand, and random ones against the paper's programme written out for SciPy."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from cics_engine.dayahead.problem import Problem
from cics_engine.dayahead.programme import solve


def problem(cost, mean=10.0, inflexible=0.0, ratio=1.0, lower=0.0, upper=100.0, slope=1.0, **limits):
    cost, inflexible, ratio, lower, upper, slope = np.array(
        np.broadcast_arrays(cost, inflexible, ratio, lower, upper, slope), dtype=float
    )
    return Problem(inflexible, ratio, mean, lower, upper, cost, inflexible * slope, slope, **limits)


BY_HAND = {
    "all work goes to the cleanest hour": (problem([3, 1, 2]), None, [0, 30, 0]),
    "what does not fit goes to the next cleanest": (problem([3, 1, 2], upper=18), None, [0, 18, 12]),
    "a floor stays in the dirty hours": (problem([3, 1, 2], lower=4), None, [4, 22, 4]),
    "a step limit makes a ramp": (problem([1, 2, 3], max_step=5), None, [15, 10, 5]),
    "the step counts inflexible load": (problem([1, 2, 3], inflexible=[3, 0, 0], max_step=5), None, [13, 11, 6]),
    # From 10 to 15 a watt of peak moves 2 units out of hour 0 and gains 3. Past 15 it gains 1.
    "a peak that costs 2 stops at 15": (problem([3, 1, 2], peak_cost=2), None, [0, 15, 15]),
    "a dear peak fills the valleys": (problem([3, 1, 2], inflexible=[0, 9, 3], peak_cost=9), None, [14, 5, 11]),
    "a contract bounds the peak": (problem([3, 1, 2]), 12, [6, 12, 12]),
    "equal hours share the work": (problem([1, 5, 1]), None, [15, 0, 15]),
    "equal hours share what a cleaner one leaves": (problem([2, 1, 2], upper=20), None, [5, 20, 5]),
    "a flat grid moves nothing": (problem([2, 2, 2], inflexible=[9, 0, 4], ratio=[1, 2, 1.5]), None, [10, 10, 10]),
    "a negative price adds no work": (problem([-3, -1, 2]), None, [30, 0, 0]),
    "a low ratio is made up to theta": (problem([3, 1, 2], ratio=[1.5, 1, 1.1]), None, [0, 36, 0]),
    "a high ratio takes no usage away": (problem([3, 1, 2], ratio=[1, 2, 1]), None, [0, 30, 0]),
}


@pytest.mark.parametrize(("posed", "contract", "wanted"), BY_HAND.values(), ids=BY_HAND)
def test_matches_the_solution_by_hand(posed, contract, wanted):
    solution = solve([posed], contract)
    assert solution.flexible[0] == pytest.approx(wanted, abs=1e-6)
    assert solution.shortfall_watts == 0


def test_a_contract_goes_to_the_cluster_that_saves_most_with_it():
    solution = solve([problem([1, 2, 2]), problem([1, 9, 9])], 36)
    assert np.array(solution.flexible) == pytest.approx(np.array([[10, 10, 10], [26, 2, 2]]))


def test_days_of_different_lengths_are_solved_together():
    solution = solve([problem([2, 1]), problem([1, 9, 9], max_step=50)], 36)
    assert [usage.round(6).tolist() for usage in solution.flexible] == [[10, 10], [26, 2, 2]]


def test_a_contract_that_cannot_be_met_keeps_the_work_and_gives_the_shortfall():
    solution = solve([problem([3, 1, 2]), problem([3, 1, 2], inflexible=5)], 21)
    assert np.array(solution.flexible) == pytest.approx(np.full((2, 3), 10))
    assert solution.shortfall_watts == pytest.approx(4)


def test_a_step_that_inflexible_load_alone_breaks_has_no_solution():
    assert solve([problem([1, 2, 3], inflexible=[50, 0, 0], upper=20, max_step=5)]) is None


def papers_optimum(problems, contract):
    """In the paper's variables, δ for each hour and then y, with the two constraints that it leaves out."""
    costs, bounds, blocks, limits, sums = [], [], [], [], []
    for each in problems:
        hours = len(each)
        costs += [*each.cost * each.mean, each.peak_cost]
        bounds += [*zip(each.lower / each.mean - 1, each.upper / each.mean - 1, strict=True), (None, None)]
        blocks.append(np.c_[np.diag(each.slope * each.mean), -np.ones(hours)])
        limits += list(-each.base_watts - each.slope * each.mean)
        sums.append([1] * hours + [0])
    conserved = block_diag(*sums)
    rows = np.vstack([block_diag(*blocks), 1 - conserved.sum(axis=0)])
    return linprog(costs, rows, [*limits, contract], conserved, np.zeros(len(problems)), bounds).fun


@pytest.mark.parametrize("seed", range(30))
def test_reaches_the_optimum_of_the_papers_programme(seed):
    random = np.random.default_rng(seed)
    problems = []
    for hours in random.choice([23, 24, 25], random.integers(1, 6)):
        size, slope = 10 ** random.uniform(0, 4), random.uniform(3, 6, hours) * random.choice([1, 70])
        inflexible = size * random.uniform(0.2, 0.6, hours)
        cost = slope * random.uniform(1, 6, hours) * 1e-5
        peak_cost = random.choice([0, 1e-5, 1e-3])
        problems.append(
            problem(cost, size * 0.15, inflexible, 1.3, size * 0.03, size - inflexible, slope, peak_cost=peak_cost)
        )
    contract = random.uniform(1, 1.3) * sum((each.base_watts + each.slope * each.mean).max() for each in problems)

    solution = solve(problems, contract)

    cost = sum(
        each.cost @ (usage - each.mean) + each.peak_cost * peak
        for each, usage, peak in zip(problems, solution.flexible, solution.peak_watts, strict=True)
    )
    assert cost == pytest.approx(papers_optimum(problems, contract), rel=1e-5)
    assert solution.peak_watts.sum() <= contract * (1 + 1e-9)
