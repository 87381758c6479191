"""Times the dispatcher's hourly plan, and a pass without one.

Usage: python -m benchmarks.dispatch [CLUSTERS WAITING]
"""

import sys
import time
from datetime import UTC, datetime, timedelta

import numpy as np

from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.fleet.dispatch import Choices, dispatch
from cics_engine.fleet.plan import FleetPlan, Member
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon, Finished, Running, Snapshot, Waiting
from cics_engine.spec.shaping import Settings

NOW = datetime(2026, 1, 5, 6, tzinfo=UTC)


def member(index, random):
    """A half-full cluster of 2,000 cores on a grid of its own, which has watched two days of work."""
    level, noon = random.uniform(60, 500), random.uniform(0, 24)
    carbon = Carbon(Hourly(hour_of(NOW) - 48, level * (1 + 0.3 * np.cos((np.arange(144) - noon) * np.pi / 12))))
    state, settings = State(), Settings()
    for moment in (NOW + timedelta(hours=hours) for hours in range(-48, 1)):
        now_s, work = moment.timestamp(), (np.zeros(100, int), random.integers(0, 200, 100), np.full(100, 4.0))
        started_s = now_s - random.exponential(7200, 100)
        finished = Finished(*work, started_s, started_s, np.full(100, now_s))
        snapshot = Snapshot(2000, 600, ("all",), Running(*work, started_s, started_s), finished=finished, carbon=carbon)
        state = decide(settings, state, snapshot, moment).state
    return Member(f"worker-{index}", settings, state, snapshot, 0.05)


def main():
    clusters, count = map(int, sys.argv[1:] or (20, 10_000))
    random = np.random.default_rng(0)
    members, amount = [member(index, random) for index in range(clusters)], random.integers(1, 9, count).astype(float)
    submitted_s, told = NOW.timestamp() - random.uniform(0, 20 * 3600, count), random.random(count) < 0.5
    waiting = Waiting(
        *(np.zeros(count, int), random.integers(0, 200, count), amount, submitted_s, amount, np.full(count, np.inf)),
        expected_s=np.where(told, random.exponential(7200, count), np.nan),
    )
    home = random.integers(0, clusters, count)
    choices = Choices((random.random((count, clusters)) < 0.7) | (home[:, None] == np.arange(clusters)), home)
    plan = FleetPlan()
    for title in ("With a new plan", "Without"):
        began = time.perf_counter()
        decided = dispatch(members, plan, waiting, choices, NOW)
        plan, started = decided.plan, (decided.cluster >= 0).sum()
        print(f"{title}: {time.perf_counter() - began:.2f} s, {started:,} of {count:,} started on {clusters} clusters")


if __name__ == "__main__":
    main()
