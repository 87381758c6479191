"""Backtests that release each job by itself, know its length, or pause it."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.adaptive._pausing import REDONE_S
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.backtest.steps import further_steps
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.model.snapshot import Carbon
from cics_engine.report.page import backtest_page
from cics_engine.spec.shaping import Settings
from tests.support.job_logs import FIRST_HOUR, START_S, job_log, random_rows, scenario

GATE = Admission.GATE


def grid(day):
    values = Hourly(FIRST_HOUR, np.tile(np.array(day, float), 8))
    return Carbon(values, values)


def hours(starts):
    return [
        (round((s - START_S) / HOUR_S, 2), round(n / HOUR_S, 2))
        for s, n in zip(starts.start_s, starts.seconds, strict=True)
    ]


def test_two_jobs_of_one_namespace_each_get_the_hour_that_suits_their_length():
    day = [500] * 4 + [50] + [500] * 5 + [200] * 8 + [500] * 6
    case = scenario(jobs=job_log((0.5, 1, 2, 0), (0.6, 8, 2, 0)), carbon=grid(day), warmup_s=0.0, admission=GATE)
    assert hours(replay(replace(case, told_lengths=True), Settings()).starts) == [(4, 1), (10, 8)]


@pytest.mark.parametrize("admission", [GATE, Admission.QUOTA])
def test_a_job_is_paused_only_where_that_gains_more_than_it_redoes(admission):
    def schedule(peak):
        day = [100] * 6 + [peak] * 3 + [100] * 9 + [3000] * 6
        jobs = job_log((0, 14, 2, 0))
        case = scenario(
            jobs=jobs, carbon=grid(day), warmup_s=0.0, admission=admission, told_lengths=True, pausable=True
        )
        return hours(replay(case, Settings(slo={"maxDelay": "6h"})).starts)

    first, second = schedule(400)
    assert sum(first) == 6 and second == pytest.approx((9, 14 - first[1] + 1 / 6), abs=0.011)
    assert len(schedule(104)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_paused_jobs_do_all_their_work_within_capacity_and_their_delay(seed):
    rows = [(at, 3 * length, cores, team) for at, length, cores, team in random_rows(3, seed)[::2]]
    case = scenario(3, jobs=job_log(*rows), admission=GATE, told_lengths=seed > 0, pausable=True, capacity=130.0)
    backtest, jobs = replay(case, Settings(slo={"maxDelay": "16h"})), case.jobs
    starts = backtest.starts
    started, ran = np.bincount(starts.job, starts.amount), np.bincount(starts.job, starts.amount * starts.seconds)
    assert (started > jobs.amount).any()
    assert (ran >= jobs.amount * jobs.seconds + (started - jobs.amount) * REDONE_S - 1e-3).all()
    assert backtest.summary.shaped.max_wait_h <= 16 and backtest.summary.saved_pct > 3
    running = [starts.amount @ ((starts.start_s <= at) & (at < starts.ends_s(jobs))) for at in starts.start_s]
    assert max(running) <= case.capacity - 25


@pytest.mark.long
def test_each_step_saves_more_and_the_report_knows_how_much():
    rows = [(at, 2 * length, cores, 0) for at, length, cores, _ in random_rows(3)]
    case = scenario(3, jobs=job_log(*rows), capacity=200.0)
    steps = {step.name: step for step in further_steps(replay(case, Settings())).steps}
    assert list(steps) == ["gate", "lengths", "pausing"] and steps["lengths"].added_pct > 0 < steps["pausing"].added_pct
    told = replay(replace(case, admission=GATE, told_lengths=True), Settings())
    assert told.summary.saved_pct == pytest.approx(steps["lengths"].saved_pct)
    assert [step.name for step in further_steps(told).steps] == ["pausing"]


def test_the_report_draws_the_saving_against_the_jobs_held():
    backtest = replay(scenario(3, admission=GATE, told_lengths=True), Settings())
    steps = further_steps(backtest)
    points = {point.pass_smallest: point for point in steps.trade_offs}
    assert points[Settings().pass_smallest].held_pct == pytest.approx(backtest.summary.held_pct)
    held = [point.held_pct for point in steps.trade_offs]
    assert len(held) > 2 and held == sorted(held, reverse=True) and held[0] > held[-1]
    assert "Carbon saved against jobs held" in backtest_page(backtest, steps=steps)
