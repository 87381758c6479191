"""Jobs start and end at their own times, whatever the step between two decisions."""

import heapq
from dataclasses import dataclass

import numpy as np
import pytest

from cics_engine.backtest.cluster import Limiting, StepLimits, simulate
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import DAY_S, Admission, Scenario
from tests.support.job_logs import job_log, sunny_grid
from tests.support.snapshots import settings


def steady(minutes, days=4, cores=30):
    return job_log(*[(n * minutes / 60, minutes / 60, cores, 0) for n in range(days * 24 * 60 // minutes)])


@dataclass
class Fixed(Limiting):
    limit: StepLimits

    def limits(self, cluster, jobs):
        return self.limit


def test_short_jobs_on_a_cluster_with_room_never_wait():
    summary = replay(Scenario(steady(2), sunny_grid(4), 30), settings(), shape=False).summary
    assert (summary.shaped.max_wait_h, summary.shaped.full_pct) == (0, 100)


def test_the_same_load_saves_the_same_in_short_jobs_as_in_longer_ones():
    short, longer = (
        replay(Scenario(steady(m), sunny_grid(4), 160, warmup_s=DAY_S), settings()).summary for m in (2, 30)
    )
    assert short.saved_pct == pytest.approx(longer.saved_pct, rel=0.1)
    assert (short.saved_pct > 20, short.shaped.late_pct) == (True, 0)


def first_come_first_served(submitted_s, seconds, cores):
    """The start of each one-core job."""
    free_at, starts_s = [0.0] * cores, []
    for at_s, length_s in zip(submitted_s, seconds, strict=True):
        starts_s.append(max(at_s, heapq.heappop(free_at)))
        heapq.heappush(free_at, starts_s[-1] + length_s)
    return starts_s


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bound", ["capacity", "limits"])
def test_a_queue_matches_a_textbook_one_under_capacity_and_under_limits(seed, bound):
    draw = np.random.default_rng(seed)
    teams = draw.integers(0, 3, 400) * (bound == "limits")
    jobs = job_log(*zip(draw.uniform(0, 12, 400), draw.exponential(0.2, 400), np.ones(400), teams, strict=True))
    cores = draw.integers(1, 8, 3)
    policy = Fixed(StepLimits(jobs.namespace, cores.astype(float))) if bound == "limits" else Unshaped()
    capacity = float(cores.sum() if bound == "limits" else cores[0])
    starts = simulate(Scenario(jobs, sunny_grid(4), capacity, admission=Admission.QUEUE), policy)
    assert (np.diff(starts.start_s) >= 0).all()
    start_s = starts.start_s[starts.job.argsort()]
    for team in np.unique(teams):
        own = jobs.namespace == team
        assert start_s[own].tolist() == first_come_first_served(jobs.submitted_s[own], jobs.seconds[own], cores[team])
