"""Times forecasting and planning for generated fleets, and the optimiser against the same programme in CVXPY.

Prints figures of docs/benchmarks/speed.md. Needs the `benchmarks` extra.
"""

import argparse
import os
import resource
import time
from datetime import date

import numpy as np

from cics_engine.dayahead.cores import on_cores, workers_for
from cics_engine.dayahead.planner import ClusterInputs, Posed, plan_together, pose_day
from cics_engine.dayahead.programme import solve
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hours_of
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.costs import Costs
from cics_engine.spec.shaping import Settings

DAY = date(2026, 6, 10)
HISTORY_DAYS = 90
CAMPUS_SIZE = 10
# A core-hour costs so little money that HiGHS's tolerances would take the differences between hours for 0.
MICRO = 1e6
SETTINGS = Settings(costs=Costs(peak_per_kilowatt_day=0.02))


def generated_campus(seed):
    """Ten clusters of 200 to 20,000 cores on one grid, and a contract a little above their usual peaks."""
    random = np.random.default_rng(seed)
    day = hours_of(DAY, SETTINGS.zone)
    hours = np.arange(day.start - 24 * HISTORY_DAYS, day.start)
    grid = 350 + random.uniform(50, 200) * np.sin((np.arange(24) + random.uniform(0, 24)) * np.pi / 12)
    carbon = Carbon(Hourly(day.start, grid + random.normal(0, 10, 24)))
    weekday = np.where((hours // 24 + 3) % 7 < 5, 1.0, 0.85)
    clusters, usual_peaks = [], 0.0
    for _ in range(CAMPUS_SIZE):
        capacity = round(200 * 100 ** random.uniform())
        wave = 1 + 0.25 * np.sin((hours + random.uniform(0, 24)) * np.pi / 12)
        inflexible = capacity * random.uniform(0.2, 0.35) * wave * weekday * random.lognormal(0, 0.04, len(hours))
        daily = random.lognormal(0, 0.12, HISTORY_DAYS).repeat(24)
        flexible = capacity * random.uniform(0.08, 0.2) * daily * random.lognormal(0, 0.15, len(hours))
        load = (inflexible + flexible) / capacity
        ratio = 1.15 - 0.1 * np.log(load)
        watts = capacity * (2 + 6 * load - 1.5 * load**2) * random.lognormal(0, 0.01, len(hours))
        series = (inflexible, flexible, inflexible * ratio, flexible * ratio, watts)
        clusters.append(ClusterInputs(SETTINGS, History(*(Hourly(int(hours[0]), v) for v in series)), carbon, capacity))
        usual_peaks += watts.reshape(-1, 24).max(axis=1).mean()
    return clusters, 1.05 * usual_peaks


def plan_campus(seed):
    clusters, contract_watts = generated_campus(seed)
    return plan_together(clusters, DAY, contract_watts)


def solve_in_cvxpy(campuses):
    """One programme for these (problems, contract) pairs, in matrices: a loop over clusters is several times slower."""
    import cvxpy as cp  # Here, so that the timed workers do not load it.

    problems = [problem for members, _ in campuses for problem in members]
    names = ("cost", "ratio", "lower", "upper", "base_watts", "slope", "mean", "peak_cost")
    cost, ratio, lower, upper, base, slope, mean, peak_cost = (
        np.array([getattr(p, n) for p in problems]) for n in names
    )
    member = np.repeat(np.eye(len(campuses)), [len(members) for members, _ in campuses], axis=1)
    x, y = cp.Variable(cost.shape), cp.Variable(len(problems))
    programme = cp.Problem(
        cp.Minimize(MICRO * (cp.sum(cp.multiply(cost - cost.min(axis=1, keepdims=True), x)) + peak_cost @ y)),
        [
            x >= lower,
            x <= upper,
            cp.sum(x, axis=1) >= mean * cost.shape[1],
            cp.sum(cp.multiply(ratio, x), axis=1) >= mean * ratio.sum(axis=1),
            base + cp.multiply(slope, x) <= y[:, None],
            member @ y <= np.array([contract for _, contract in campuses]),
        ],
    )
    return programme.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND) / MICRO


def objective(problems, solution):
    return sum(
        (problem.cost - problem.cost.min()) @ flexible + problem.peak_cost * peak
        for problem, flexible, peak in zip(problems, solution.flexible, solution.peak_watts, strict=True)
    )


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def cpu_seconds():
    return sum(os.times()[:4])


def planning_row(size):
    started, cpu_started = time.perf_counter(), cpu_seconds()
    plans = list(on_cores(plan_campus, range(size // CAMPUS_SIZE), workers_for(size)))
    wall, cpu = time.perf_counter() - started, cpu_seconds() - cpu_started
    shaped = sum(plan.unshaped is None for joint in plans for plan in joint.plans)
    memory = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)) / 1024
    return f"| {size:,} | {shaped:,} | {wall:.1f} s | {cpu:.1f} s | {1000 * cpu / size:.1f} ms | {memory:.0f} MiB |"


def posed_campus(seed):
    clusters, contract_watts = generated_campus(seed)
    entries = [pose_day(cluster, DAY) for cluster in clusters]
    problems = [entry.problem for entry in entries if isinstance(entry, Posed)]
    return problems, contract_watts - sum(entry.peak_watts for entry in entries if not isinstance(entry, Posed))


def optimiser_row(campuses):
    """The solvers take turns, ten campuses at a time, so that a busy spell of the machine falls on all alike."""
    ours = apart = together = difference = 0.0
    binding = 0
    for first in range(0, len(campuses), 10):
        batch = campuses[first : first + 10]
        solutions, seconds = timed(lambda pairs: [solve(*pair) for pair in pairs], batch)
        ours += seconds
        values, seconds = timed(lambda pairs: [solve_in_cvxpy([pair]) for pair in pairs], batch)
        apart += seconds
        together += timed(solve_in_cvxpy, batch)[1]
        for (problems, contract), solution, value in zip(batch, solutions, values, strict=True):
            difference = max(difference, abs(objective(problems, solution) / value - 1))
            binding += solution.peak_watts.sum() > contract * (1 - 1e-6)
    return (
        f"| {len(campuses) * CAMPUS_SIZE:,} | {binding:,} of {len(campuses):,} | {ours:.2f} s"
        f" | {apart:.2f} s ({apart / ours:.1f}×) | {together:.2f} s ({together / ours:.1f}×) | {difference:.0e} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100, 1000, 10_000], help="numbers of clusters")
    sizes = parser.parse_args().sizes
    print("| Clusters | Shaped | Wall time | CPU time | CPU per cluster | Largest process |\n|" + "---:|" * 6)
    for size in sizes:
        print(planning_row(size), flush=True)

    campuses = list(on_cores(posed_campus, range(max(sizes) // CAMPUS_SIZE), workers_for(max(sizes))))
    solve_in_cvxpy(campuses[:1])  # Its import and first call are not timed.
    print("\n| Clusters | Contracts that bind | cics | CVXPY, by campus | CVXPY, by ten | Objective gap |")
    print("|" + "---:|" * 6)
    for size in sizes:
        print(optimiser_row(campuses[: size // CAMPUS_SIZE]), flush=True)


if __name__ == "__main__":
    main()
