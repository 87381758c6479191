"""Rows that share a run share its delay, and keep their order."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.replay import replay
from cics_engine.model.hours import HOUR_S
from cics_engine.spec.shaping import Settings
from tests.support.job_logs import job_log, scenario


def chain(steps, hours):
    log = job_log(*((20 + step * hours, hours, 4, 0) for step in range(steps)))
    return scenario(jobs=replace(log, run=np.zeros(steps, np.int64)), warmup_s=0.0)


@pytest.mark.parametrize(("steps", "hours"), [(40, 1.0), (300, 1 / 60)])
def test_a_run_keeps_its_order_and_loses_at_most_a_day_in_all(steps, hours):
    case = chain(steps, hours)
    starts = replay(case, Settings()).starts
    assert starts.job.tolist() == list(range(steps))
    assert (np.diff(starts.start_s) >= hours * HOUR_S - 1).all()
    assert 8 * HOUR_S < (starts.start_s - case.jobs.submitted_s).max() <= 24 * HOUR_S


def test_without_shaping_short_steps_lose_nothing():
    case = chain(300, 1 / 60)
    assert replay(case, Settings(), shape=False).starts.start_s.tolist() == case.jobs.submitted_s.tolist()
