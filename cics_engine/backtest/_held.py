"""How many jobs a schedule makes wait, each counted once whatever its size."""

from collections.abc import Sequence

import numpy as np

from cics_engine.backtest.cluster import Starts
from cics_engine.backtest.scenario import Scenario
from cics_engine.backtest.scoring import work_and_wait
from cics_engine.model._held import NOTICED_WAIT_S
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S


def job_waits_h(scenario: Scenario, schedule: Sequence[Starts]) -> Floats:
    """For each scored job, how long its last part waited. The schedule has the starts of each cluster."""
    starts = Starts.joined(list(schedule))
    _, wait_h = work_and_wait(scenario, starts)
    longest_h = np.zeros(len(scenario.jobs))
    np.maximum.at(longest_h, starts.job, wait_h)
    return np.asarray(longest_h[scenario.jobs.submitted_s >= scenario.scored_from_s])


def held_pct(waits_h: Floats, unshaped_waits_h: Floats) -> float:
    """The share of jobs that wait noticeably longer than they would unshaped."""
    return float(100 * (waits_h - unshaped_waits_h > NOTICED_WAIT_S / HOUR_S).mean()) if len(waits_h) else 0.0
